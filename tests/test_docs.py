"""The examples in docstrings and in the manual work, and its links and reference are complete.

On a page, blocks fenced as `sh` or `python` are run in order, in one empty folder. A `python` block
that begins with `# name.py` is saved under that name instead. Fence any other as `bash` or `text`.
"""

import doctest
import importlib
import inspect
import re
import subprocess
from pathlib import Path

import pytest

import mpiparo

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "mpiparo").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]
PAGES = (
    "usage", "tutorial", "losses", "sparse", "study", "python", "formats", "methods", "schemes",
    "paper", "clusters", "findings", "fluorescence", "events", "compression", "parafac2",
)  # fmt: skip
DOCUMENTS = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]
RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": ["python", "-c"]}
# What a page's prose says that its examples print.
PRINTED = {
    "docs/tutorial.md": [r"outliers in sample +k07, k15\n", "Suggested rank: 3", "Validated"],
    "docs/study.md": [re.escape("((4,), (), ())"), "Validated"],
    "docs/fluorescence.md": [r"emission +0 +35\d", r"emission +1 +30\d", r"emission +2 +28\d"],
    "docs/events.md": [r"dest +\d +ATL", r"carrier +\d +DL +0\.9", r"carrier +\d +B6 +0\.9"],
    "docs/losses.md": [r"\nTrue\n"],
    "docs/parafac2.md": ["Suggested rank: 3"],
    "docs/compression.md": [r"rank (4[89]|5[012]) ", r"sum to 1\.\d+ times"],
}
FUNCTIONS = [name for name in mpiparo.__all__ if inspect.isfunction(getattr(mpiparo, name))]
PROBLEMS = "matmul", "random", "collinear"
# The field's words for our features, by the page that a search should lead to.
SEARCH_TERMS = {
    "usage": [
        "CANDECOMP", "PARAFAC", "CORCONDIA", "cross-validation", "imputation", "missing entries",
        "nonnegative", "NTF", "spectral norm",
    ],
    "tutorial": ["EEM", "excitation-emission", "Rayleigh scatter"],
    "losses": [
        "GCP", "Kullback-Leibler", "L1", "robust", "weighted least squares", "missing data",
        "unimodal", "negative binomial", "lasso", "INDSCAL", "symmetric", "CMTF",
    ],
    "parafac2": ["ragged", "retention time", "GC-MS"],
    "sparse": ["tensor completion", "sptensor", "FROSTT"],
    "findings": ["confidence intervals", "DataFrame", "jackknife", "Jupyter", "scikit-learn"],
    "fluorescence": ["Fmax", "inner-filter", "OpenFluor", "Raman units", "staRdom"],
    "study": ["split-half analysis", "Tucker congruence", "preprocessing", "leverage"],
    "methods": [
        "ADMM", "CORCONDIA", "dimension tree", "factor match score", "FMS", "GEVD", "HALS",
        "Levenberg-Marquardt", "MTTKRP", "NLS", "two-factor degeneracy",
    ],
}  # fmt: skip


def prose(page):
    """A page without its fenced blocks."""
    return re.sub(r"^```.*?^```", "", (ROOT / page).read_text("utf-8"), flags=re.M | re.S)


def sections(page):
    """Each heading, with the text up to the next one."""
    return re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#+ |\Z)", prose(page), re.M | re.S)


def anchor(heading):
    """As GitHub makes it."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def code_words(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))


def entry(name):
    """The section of the reference that a name heads, or the table row that begins with it."""
    named = re.compile(rf"`{name}[`(]")
    for heading, text in sections("docs/python.md"):
        if named.search(heading):
            return text
    rows = re.findall(r"^\|([^|]*)\|(.*)", prose("docs/python.md"), re.M)
    return next((first + rest for first, rest in rows if named.search(first)), "")


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert failed == 0 < attempted


@pytest.mark.parametrize(
    "page",
    ["README.md", *(pytest.param(f"docs/{name}.md", marks=pytest.mark.manual) for name in PAGES)],
)
def test_examples(page, with_mpiexec, tmp_path, request):
    if page == "docs/fluorescence.md":
        (tmp_path / "claus.mat").symlink_to(request.getfixturevalue("samples") / "nway/claus.mat")
    blocks = re.findall(
        r"^```(sh|python)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S
    )
    assert blocks
    printed = ""
    for language, code in blocks:
        if named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code, "utf-8")
            continue
        done = subprocess.run(
            [*RUNNERS[language], code],
            cwd=tmp_path,
            env=with_mpiexec,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{code}\n{done.stderr}"
        printed += done.stdout + done.stderr
    assert not [claim for claim in PRINTED.get(page, ()) if not re.search(claim, printed)], printed


@pytest.mark.parametrize("name", mpiparo.__all__)
def test_the_reference_has_every_public_name(name):
    assert entry(name).strip()


@pytest.mark.parametrize("name", [*FUNCTIONS, *PROBLEMS])
def test_the_reference_has_every_parameter(name):
    function = getattr(mpiparo.problems if name in PROBLEMS else mpiparo, name)
    described = code_words(entry(name))
    if "(#shared-keywords)" in entry(name):
        table = dict(sections("docs/python.md"))["Shared keywords"]
        described |= code_words(" ".join(re.findall(r"^\|([^|]*)", table, re.M)))
    assert not inspect.signature(function).parameters.keys() - described


@pytest.mark.parametrize("page", DOCUMENTS)
def test_links_resolve(page):
    def resolves(link):
        file, _, place = link.partition("#")
        target = (ROOT / page).parent / file if file else ROOT / page
        if not (place and target.exists()):
            return target.exists()
        return place in [anchor(heading) for heading, _ in sections(target)]

    links = re.findall(r'(?:\]\(|<img src=")([^)"\s]+)', prose(page))
    assert not [link for link in links if "://" not in link and not resolves(link)]


@pytest.mark.parametrize("page", SEARCH_TERMS)
def test_a_search_finds_the_usual_terms(page):
    """Within one line, as grep would."""
    text = prose(f"docs/{page}.md")
    assert not [term for term in SEARCH_TERMS[page] if not re.search(rf"\b{term}\b", text, re.I)]
