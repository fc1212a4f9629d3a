"""The separation of the parts, and the public surface, to which things may only be added."""

import ast
import functools
import graphlib
import importlib
import inspect
import operator
import re
from pathlib import Path

import numpy as np
import pytest

import mpiparo
from mpiparo import defaults
from mpiparo.data.core import Core
from mpiparo.data.dense import Dense
from mpiparo.data.tensor import TensorData
from mpiparo.objective import losses
from mpiparo.objective.datafit import Datafit
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.squares import Loss
from mpiparo.objective.objective import Objective
from mpiparo.objective.penalty import Penalty
from tests.api.common import gaussian, planted

PACKAGE = Path(mpiparo.__file__).parent
# A part may import only from itself and from earlier layers.
LAYERS = [
    {"arrays", "defaults", "errors", "version"},
    {"axes", "checks", "kernels", "model", "rank1"},
    {"naming", "parallel"},
    {"formats"},
    {"data"},
    {"objective", "problems"},
    {"solvers"},
    {"search"},
    {"analysis"},
    {"results"},
    {"schemes"},
    {"fitting"},
    {"api"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text("utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


@functools.cache
def imported_by(module):
    """The dotted names that a module imports anywhere, for annotations too."""
    names = []
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


def imports(part):
    modules = [module for module in SOURCES if [*module.split("."), "__init__"][1] == part]
    return [name for module in modules for name in imported_by(module)]


def having(pattern):
    """The module of each line that matches."""
    lines = ((module, line) for module, text in SOURCES.items() for line in text.splitlines())
    return [module.removeprefix("mpiparo.") for module, line in lines if re.search(pattern, line)]


def descendants(kind):
    for module in SOURCES.keys() - {"mpiparo.__main__"}:
        importlib.import_module(module)
    return {each for child in kind.__subclasses__() for each in (child, *descendants(child))}


def test_every_part_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")} == {
        part if (PACKAGE / part).is_dir() else f"{part}.py" for part in HEIGHT
    }


@pytest.mark.parametrize("part", sorted(HEIGHT))
def test_imports_point_downwards(part):
    paths = [name.split(".") for name in imports(part)]
    used = {p[1] if p[1:] and p[1] in HEIGHT else "__init__" for p in paths if p[0] == "mpiparo"}
    assert {other for other in used - {part} if HEIGHT[other] >= HEIGHT[part]} == set()


@pytest.mark.parametrize(
    ("library", "homes"),
    [
        ("mpi4py", {"parallel"}),
        ("argparse", {"cli"}),
        ("h5py", {"formats", "search", "results", "schemes", "cli"}),
    ],
)
def test_libraries_stay_in_their_layers(library, homes):
    users = {part for part in HEIGHT for name in imports(part) if name.split(".")[0] == library}
    assert set() < users <= homes


def test_there_are_no_import_circles():
    def home(name):
        return name if name in SOURCES else name.rpartition(".")[0]

    graph = {module: set(map(home, imported_by(module))) - {module} for module in SOURCES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= SOURCES.keys()


def test_only_data_asks_for_a_kind_of_data_or_objective():
    kinds = {TensorData, Core, Datafit, Objective, Penalty, Loss}
    names = {each.__name__ for kind in kinds for each in (kind, *descendants(kind))}
    asking = having(rf"isinstance\(.*\b({'|'.join(names)})\b(?<!Smooth \| Sparse)")
    assert 0 < len(asking) <= 5
    assert all(module.startswith("data.") for module in asking)
    # Nor may the property that tells a list from a box take the place of such tests.
    assert not [module for module in having("is_listed") if module.startswith("solvers")]
    assert len(having(r"\.is_listed")) <= 16


def test_nothing_is_a_kind_of_dense_data():
    assert descendants(Dense) == set()


@pytest.mark.parametrize("name", defaults.LOSSES)
def test_a_loss_is_its_file_and_its_name(name):
    assert as_loss(name).name == name
    assert type(as_loss(name)).__module__ == f"mpiparo.objective.losses.{name}"


def test_a_new_loss_needs_no_other_change(tmp_path, monkeypatch):
    """The example of docs/architecture.md, as it stands there."""
    page = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8")
    name, code = re.search(r"# mpiparo/objective/losses/(\w+)\.py\n(.*?)```", page, re.S).groups()
    (tmp_path / f"{name}.py").write_text(code, "utf-8")
    monkeypatch.setattr(losses, "__path__", [*losses.__path__, str(tmp_path)])
    monkeypatch.setattr(defaults, "LOSSES", (*defaults.LOSSES, name))
    exact = planted((9, 8, 7), 2)
    found = mpiparo.decompose(exact + 0.01 * gaussian(exact.shape), 2, loss=name)
    assert np.abs(found.to_array() - exact).max() < 0.05
    assert found.options["loss"] == name


def test_few_files_name_a_per_entry_option():
    assert 0 < len(set(having("entry_weights"))) <= 8


def test_labels_are_matched_in_one_place():
    assert having(r"def \w*(same_labels|are_same|positions_of)\b") == ["axes"] * 3
    assert set(having(r"(isclose|allclose|array_equal)\(.*(\.values|labels|theirs)")) <= {
        # These compare with 0, 1, 2, …, and not with another input's labels.
        "objective.constraints.specs",
    }


def test_api_has_only_public_functions():
    homes = {getattr(getattr(mpiparo, name), "__module__", "") for name in mpiparo.__all__}
    assert {module for module in SOURCES if module.startswith("mpiparo.api.")} <= homes


READING = "dataset modes read_as mask missing_value"
LISTING = "absent duplicates"
GOAL = "nonneg loss entry_weights constraints ridge keep_outliers center scale exclude"
FITTING = f"method {GOAL} rng starts max_iter tol time_limit {READING} {LISTING}"
FITTING += " storage memory dtype layout shared_memory"
# The positional parameters in order, then the keywords.
SIGNATURES = {
    "decompose": (
        "data rank",
        f"{FITTING} init target_error checkpoint checkpoint_every resume force callback comm",
    ),
    "scan": (
        "data ranks",
        f"{FITTING} shifting held_out split_half output resume force callback comm",
    ),
    "split_half": ("data rank mode", f"{FITTING} splits comm"),
    "Result.project": (
        "self new mode",
        f"{READING} {LISTING} entry_weights exclude storage memory comm",
    ),
    "Result.at": ("self indices", ""),
    "Projection.save": ("self path", ""),
    "Validation.plot": ("self path", ""),
    "best_rank1": (
        "data",
        "method init starts nonneg rng max_iter tol dataset modes read_as dtype comm",
    ),
    "epc": ("data model", f"slack max_iter tol {READING} {LISTING} comm"),
    "reconstruct": (
        "model path",
        f"residual fill at exclude {READING} {LISTING} storage memory dtype force comm",
    ),
    "factor_match_score": ("first second", "consider_weights"),
    "read": ("data", "dataset modes read_as missing_value"),
    "load": ("path", ""),
    "load_scan": ("path", ""),
    "Paro": ("", "step rank1 schedule gamma_r period eta residue"),
    "Huber": ("threshold", ""),
    "Smooth": ("strength", ""),
    "Sparse": ("share", ""),
    "Fixed": ("matrix", "units"),
    "find_scheme": (
        "data rank",
        "count init rng time_limit dataset checkpoint checkpoint_every resume force callback comm "
        f"modes read_as {LISTING}",
    ),
    "load_scheme": ("path", ""),
    "Scheme": ("tensor u v w", ""),
    "Scheme.save": ("self path", ""),
    "Als": ("", "extrapolate"),
    "GaussNewton": ("", "linear_solver"),
    "Auto": ("", "paro compress"),
    "Model": ("weights factors", ""),
    "Result.save": ("self path", ""),
    "Result.export": ("self path format", ""),
    "Result.plot": ("self path", "kind modes components data errors condition sample mode"),
    "Result.report": ("self path", "data errors scan validation mode"),
    "Result.standard_errors": ("self data mode", "dataset mask entry_weights comm"),
    "Result.top": ("self n", ""),
    "Result.aligned": ("self other", ""),
    "Result.fmax": ("self mode", ""),
    "compress": (
        "data error",
        f"max_rank ridge nonneg rng starts max_iter tol time_limit {READING} {LISTING} storage "
        "memory dtype callback comm",
    ),
    "correct_eems": (
        "data",
        "blank absorbance path_length raman_units scatter exclude dataset modes read_as "
        "missing_value",
    ),
    "parafac2": (
        "data rank",
        "shifting mode nonneg exclude init rng starts max_iter tol time_limit dataset modes "
        f"read_as missing_value {LISTING} checkpoint checkpoint_every resume force callback comm",
    ),
    "L1": ("strength", ""),
    "Tied": ("mode", ""),
    "CP": (
        "rank",
        "nonneg loss constraints ridge center scale starts max_iter tol sample_shape random_state",
    ),
    "Scan.plot": ("self path", ""),
    "problems.matmul": ("m n p", ""),
    "problems.random": ("shape rank", "snr collinearity nonneg rng"),
    "problems.collinear": ("shape rank", "cosines snr rng"),
    "problems.Problem.tensor": ("self box", ""),
}
ATTRIBUTES = {
    "Model": "weights factors axes shape rank",
    "Result": "weights factors axes shape rank relative_error n_iter stop_reason history starts "
    "diagnostics method layout processes seed seconds options notes warnings to_array to_tensorly "
    "to_pyttb objective leverage slice_errors offsets scales set_aside shared provenance "
    "to_pandas",
    "Parafac2Result": "profiles profile_axes to_slices to_pandas to_tensorly export project",
    "Projection": "scores relative_errors leverage labels notes scales profiles",
    "Validation": "mode congruence match passed verdict result halves stop_reason",
    "Rank1": "weight vectors relative_error result",
    "Scan": "rows results suggested_rank reason stop_reason",
    "RankSummary": "rank relative_error core_consistency stability held_out_error degenerate "
    "mean_loss held_out_loss split_half",
    "Scheme": "tensor u v w shape rank sizes coefficients ternary additions formulas to_python",
    "SchemeSearch": "scheme rank rounds solutions schemes relative_error border_rank stop_reason "
    "seed processes seconds",
    "Axis": "name values calendar",
    "LabelledTensor": "values axes notes shape to_xarray",
    "History": "iteration relative_error seconds stage gamma_r objective",
    "Start": "index relative_error iterations largest_weight stop_reason match objective",
    "Diagnostics": "explained_variance core_consistency core_consistency_note "
    "degenerate_components starts_at_best start_agreement outliers",
    "Progress": "rank iteration relative_error best_error stage gamma_r seconds starts_done starts "
    "objective",
    "StopReason": "CONVERGED TARGET_ERROR STALLED MAX_ITER TIME_LIMIT CALLBACK SIGNAL INTERRUPTED",
    "problems.Problem": "model noise seed shape",
}
BASES = {"InputError": ValueError, "DataWarning": UserWarning, "Interrupted": KeyboardInterrupt}


def test_the_public_names():
    held = {name.split(".")[0] for name in SIGNATURES | ATTRIBUTES | BASES}
    assert set(mpiparo.__all__) == set(dir(mpiparo)) == held | {"__version__"}
    assert all(issubclass(getattr(mpiparo, name), base) for name, base in BASES.items())
    assert all(reason == reason.name.lower() for reason in mpiparo.StopReason)
    assert (PACKAGE / "py.typed").is_file()


@pytest.mark.parametrize("name", SIGNATURES)
def test_calls_that_work_keep_working(name):
    positional, keywords = (names.split() for names in SIGNATURES[name])
    signature = inspect.signature(operator.attrgetter(name)(mpiparo))
    bound = signature.bind(*positional, **{keyword: keyword for keyword in keywords})
    assert list(bound.arguments) == list(bound.arguments.values())


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes_stay(name):
    kind = operator.attrgetter(name)(mpiparo)
    assert set(ATTRIBUTES[name].split()) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
