"""The direction of imports, and the public surface, to which things may only be added."""

import ast
import inspect
import operator
from pathlib import Path

import pytest

import mpiparo

PACKAGE = Path(mpiparo.__file__).parent
# A part may import only from itself and from earlier layers.
LAYERS = [
    {"arrays", "defaults", "errors", "version"},
    {"axes", "checks", "kernels", "model", "rank1"},
    {"parallel"},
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


def imports(part):
    """The dotted names that a part imports, anywhere in its files."""
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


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


READING = "dataset modes read_as mask missing_value"
LISTING = "absent duplicates"
GOAL = "nonneg loss entry_weights constraints ridge keep_outliers center scale exclude"
FITTING = f"method {GOAL} rng starts max_iter tol time_limit {READING} {LISTING}"
FITTING += " storage dtype layout shared_memory"
# The positional parameters in order, then the keywords.
SIGNATURES = {
    "decompose": (
        "data rank",
        f"{FITTING} init target_error checkpoint checkpoint_every resume force callback comm",
    ),
    "scan": ("data ranks", f"{FITTING} held_out split_half output resume force callback comm"),
    "split_half": ("data rank mode", f"{FITTING} splits comm"),
    "Result.project": ("self new mode", f"{READING} entry_weights comm"),
    "Result.at": ("self indices", ""),
    "Projection.save": ("self path", ""),
    "Validation.plot": ("self path", ""),
    "best_rank1": (
        "data",
        "method init starts nonneg rng max_iter tol dataset modes read_as dtype comm",
    ),
    "epc": ("data model", f"slack max_iter tol {READING} comm"),
    "reconstruct": ("model path", f"residual fill at exclude {READING} {LISTING} dtype force comm"),
    "factor_match_score": ("first second", "consider_weights"),
    "read": ("data", "dataset modes read_as missing_value"),
    "load": ("path", ""),
    "load_scan": ("path", ""),
    "Paro": ("", "step rank1 schedule gamma_r period eta"),
    "Huber": ("threshold", ""),
    "Smooth": ("strength", ""),
    "Sparse": ("share", ""),
    "Fixed": ("matrix", ""),
    "find_scheme": (
        "data rank",
        "count init rng time_limit dataset checkpoint checkpoint_every resume force callback comm",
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
    "Result.plot": ("self path", "kind modes components"),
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
    "to_pyttb objective leverage slice_errors offsets scales",
    "Projection": "scores relative_errors leverage labels notes",
    "Validation": "mode congruence match passed verdict result halves",
    "Rank1": "weight vectors relative_error result",
    "Scan": "rows results suggested_rank reason stop_reason",
    "RankSummary": "rank relative_error core_consistency stability held_out_error degenerate "
    "mean_loss held_out_loss split_half",
    "Scheme": "tensor u v w shape rank sizes coefficients ternary additions formulas to_python",
    "SchemeSearch": "scheme rank rounds solutions schemes relative_error border_rank stop_reason "
    "seed processes seconds",
    "Axis": "name values",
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
