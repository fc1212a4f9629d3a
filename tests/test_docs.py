"""The examples in docstrings and in the manual work.

On a page, blocks fenced as `sh` or `python` are run in order, in one empty folder. A `python` block
that begins with `# name.py` is saved under that name instead. Fence any other as `bash` or `text`.
"""

import doctest
import importlib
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
PAGES = "usage", "tutorial", "losses", "sparse", "schemes"
RUNNERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": ["python", "-c"]}


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert failed == 0 < attempted


@pytest.mark.parametrize(
    "page",
    ["README.md", *(pytest.param(f"docs/{name}.md", marks=pytest.mark.manual) for name in PAGES)],
)
def test_examples(page, with_mpiexec, tmp_path):
    blocks = re.findall(
        r"^```(sh|python)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S
    )
    assert blocks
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


@pytest.mark.parametrize("name", mpiparo.__all__)
def test_the_reference_has_every_public_name(name):
    assert re.search(rf"\b{name}\b", (ROOT / "docs/python.md").read_text("utf-8"))
