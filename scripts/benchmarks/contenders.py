"""Each tool's way to fit a CP model, behind one interface. Only the tool's own call is timed.

`SETTINGS` names how the peers are run under least squares, and each `Case` has their limits.
"""

import contextlib
import io
import math
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from cases import Case

import mpiparo
from mpiparo.arrays import Array

Curve: TypeAlias = list[tuple[float, float]]
Factors: TypeAlias = list[Array]

OURS = "mpiparo"
# Errors this close count as the same, and these as nearly the same.
TIE = 1e-5
NEAR = 0.01
# Above this size TensorLy's full SVDs would cost it dozens of sweeps.
LARGE = 1_000_000
# Its default solves small problems directly, which took up to eight times as long. Its default
# tolerance, 1e-12 of the first objective, is too loose for a trace beside a large component.
NLS = {"large_scale": True, "tol_relfval": 1e-16}

SETTINGS = {
    OURS: "`decompose` with its defaults, and so one start.",
    "TensorLy": (
        "`parafac(linesearch=True, n_iter_max=sweeps, tol=tol)`, with a `mask` for gaps; "
        "`non_negative_parafac_hals` for nonnegative data. The first start is `svd` "
        f"(`randomized_svd` above {LARGE:,} entries), and the others are random."
    ),
    "pyttb": (
        "`cp_als(maxiters=sweeps, stoptol=tol)`. The first start is `nvecs`, and the others are "
        "random. With gaps, `gcp_opt` with a `mask` and `LBFGSB(maxiter=sweeps)`, from random "
        "starts."
    ),
    "pyTensorlab cpd": (
        "one run of `cpd` (compression, a GEVD start where the rank allows, optimisation and "
        f"refinement), with `max_iterations=steps` and {NLS} in each stage."
    ),
    "pyTensorlab cpd_nls": (
        f"`cpd_nls` with `max_iterations=steps` and {NLS}, from random starts scaled to the "
        "tensor's norm. With gaps, on an `IncompleteTensor`."
    ),
}


@dataclass(frozen=True)
class Run:
    """`curve` has (seconds, error) where the tool tells them. Under a loss, errors are objectives.

    `weight` is the largest over ‖Y‖, and `squares` is Σw²/‖Y‖².
    """

    seconds: float
    error: float
    curve: Curve
    weight: float = math.nan
    squares: float = math.nan

    def time_to(self, goal: float) -> float:
        """Without a curve, only the end of the run is known to be there."""
        course = [*self.curve, (self.seconds, self.error)]
        return next((seconds for seconds, error in course if error <= goal), math.inf)


class Stopwatch:
    def __init__(self) -> None:
        self.curve: Curve = []
        self.start()

    def start(self) -> None:
        self._began = time.perf_counter()

    def read(self) -> float:
        return time.perf_counter() - self._began

    def note(self, error: float) -> None:
        self.curve.append((self.read(), float(error)))


class Listener(io.StringIO):
    """Stands in for stdout, and hands on each number that a peer prints after `label`."""

    def __init__(self, label: str, note: Callable[[float], None]) -> None:
        super().__init__()
        self._pattern, self._note = re.compile(label + r" ?([-+.e\d]+)"), note

    def write(self, text: str) -> int:
        if found := self._pattern.search(text):
            self._note(float(found[1]))
        return len(text)


# Given the tensor, the case, a seed and a stopwatch: factors with the weights folded in.
Contender: TypeAlias = Callable[[Array, Case, int, Stopwatch], Factors]


def run(contender: Contender, tensor: Array, case: Case, seed: int) -> Run:
    """Time a fit, and measure its error in the same way for every tool."""
    watch = Stopwatch()
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        factors = contender(tensor, case, seed, watch)
    seconds = watch.read()
    rest = factors[-1]
    for factor in factors[-2:0:-1]:
        rest = (factor[:, None] * rest).reshape(-1, case.rank)
    residual = tensor.reshape(len(tensor), -1) - factors[0] @ rest.T
    norm = np.sqrt(np.nansum(tensor**2))
    weights = np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
    error = float(np.linalg.norm(residual[~np.isnan(tensor.reshape(residual.shape))]) / norm)
    # A tool's own figures may be estimates, so none is credited with more than it delivered.
    curve = [(moment, max(claimed, error)) for moment, claimed in watch.curve]
    return Run(
        seconds, error, curve, float(weights.max() / norm), float(weights @ weights / norm**2)
    )


def best_of(runs: Iterable[Run]) -> Run:
    """Starts made one after another, as one run that keeps the best."""
    curve: Curve = []
    seconds, ends = 0.0, []
    for r in runs:
        curve += [(seconds + moment, error) for moment, error in [*r.curve, (r.seconds, r.error)]]
        seconds += r.seconds
        ends.append(r.error)
    return Run(seconds, float(np.nanmin(ends)), curve)


def run_starts(starts: Sequence[Contender], tensor: Array, case: Case, seed: int) -> Run:
    return best_of(run(c, tensor, case, seed * len(starts) + k) for k, c in enumerate(starts))


def _folded(weights: Array, factors: Factors) -> Factors:
    return [factors[0] * weights, *factors[1:]]


def mpiparo_with(**options: Any) -> Contender:
    def fit(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
        result = mpiparo.decompose(tensor, case.rank, nonneg=case.nonneg, rng=seed, **options)
        history = result.history
        watch.curve += zip(history.seconds.tolist(), history.relative_error.tolist(), strict=True)
        return _folded(*result)

    return fit


def tensorly_fit(function: str, init: str, **settings: Any) -> Contender:
    def fit(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
        from tensorly import cp_to_tensor, decomposition

        options = {"init": init, "n_iter_max": case.sweeps, "random_state": seed} | settings
        options["tol_outer" if function == "constrained_parafac" else "tol"] = case.tol
        if tensor.size > LARGE:
            options["svd"] = "randomized_svd"
        if (gaps := np.isnan(tensor)).any():
            tensor, options["mask"] = np.where(gaps, 0, tensor), 1.0 - gaps
        call = getattr(decomposition, function)
        listener = Listener("reconstruction error[:=]", watch.note)
        watch.start()
        with contextlib.redirect_stdout(listener):
            model = call(tensor, case.rank, verbose=1, return_errors=True, **options)[0]
        if "mask" in options:
            # It divides by the norm of the imputed tensor, and we by that of the observed entries.
            scale = np.linalg.norm(np.where(gaps, cp_to_tensor(model), tensor))
            scale /= np.linalg.norm(tensor)
            watch.curve = [(seconds, error * scale) for seconds, error in watch.curve]
        return _folded(*model)

    return fit


def tensorly_als(linesearch: bool, init: str = "random", **settings: Any) -> Contender:
    return tensorly_fit("parafac", init, linesearch=linesearch, **settings)


def tensorly_starts(case: Case) -> list[Contender]:
    inits = ["svd"] + ["random"] * (case.starts - 1)
    if case.nonneg:
        return [tensorly_fit("non_negative_parafac_hals", init) for init in inits]
    return [tensorly_als(True, init) for init in inits]


def pyttb_als(
    tensor: Array, case: Case, seed: int, watch: Stopwatch, init: str = "random"
) -> Factors:
    import pyttb

    np.random.seed(seed)  # noqa: NPY002
    data = pyttb.tensor(tensor)
    listener = Listener(r"Iter +\d+: f =", lambda fit: watch.note(1 - fit))
    watch.start()
    with contextlib.redirect_stdout(listener):
        model = pyttb.cp_als(data, case.rank, init=init, maxiters=case.sweeps, stoptol=case.tol)[0]
    return _folded(model.weights, model.factor_matrices)


def pyttb_masked(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
    import pyttb
    from pyttb.gcp.handles import gaussian, gaussian_grad
    from pyttb.gcp.optimizers import LBFGSB

    np.random.seed(seed)  # noqa: NPY002
    data, mask = pyttb.tensor(np.nan_to_num(tensor)), pyttb.tensor(1.0 - np.isnan(tensor))
    norm, observed = data.norm(), mask.data.ravel("F")

    def loss(y: Array, x: Array) -> Array:
        entries = gaussian(y, x)
        watch.note(np.sqrt(entries.ravel("F") @ observed) / norm)
        return entries

    objective, optimizer = (loss, gaussian_grad, -np.inf), LBFGSB(maxiter=case.sweeps)
    watch.start()
    model = pyttb.gcp_opt(data, case.rank, objective, optimizer, mask=mask)[0]
    return _folded(model.weights, model.factor_matrices)


def _timed_nls(tensor: Array, watch: Stopwatch, options: dict[str, Any]) -> Callable[..., Any]:
    """`cpd_nls`, for the tensor or its core. Its log has no times, so steps count as equal."""
    import pytensorlab

    total = np.nansum(tensor**2)

    def cpd_nls(data: Any, start: Any, _: object = None) -> Any:
        began = watch.read()
        model, log = pytensorlab.cpd_nls(
            data, start, pytensorlab.CPDNlsOptions(display=0, **options)
        )
        times = np.linspace(began, watch.read(), len(log.fval))
        outside = 0 if data.shape == tensor.shape else max(total - np.vdot(data, data), 0)
        errors = np.sqrt((2 * np.abs(log.fval) + outside) / total)
        watch.curve += zip(times[1:].tolist(), errors[1:].tolist(), strict=True)
        return model, log

    return cpd_nls


def tensorlab_cpd(**options: Any) -> Contender:
    def fit(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
        import pytensorlab

        pytensorlab.random.set_rng(np.random.default_rng(seed))
        solver = _timed_nls(tensor, watch, {"max_iterations": case.steps} | options)
        watch.start()
        model, _ = pytensorlab.cpd(
            tensor,
            case.rank,
            optimization=solver,
            optimization_options=pytensorlab.CPDNlsOptions(),
            print_steps=False,
        )
        return list(model.factors)

    return fit


def tensorlab_nls(**options: Any) -> Contender:
    def fit(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
        import pytensorlab

        rng = np.random.default_rng(seed)
        factors = [rng.standard_normal((size, case.rank)) for size in tensor.shape]
        norm = np.sqrt(tensor.size * np.nanmean(tensor**2))
        scale = norm / pytensorlab.frob(pytensorlab.PolyadicTensor(factors))
        start = pytensorlab.PolyadicTensor([f * scale ** (1 / tensor.ndim) for f in factors])
        solver = _timed_nls(tensor, watch, {"max_iterations": case.steps} | options)
        data = pytensorlab.IncompleteTensor.from_dense(tensor) if np.isnan(tensor).any() else tensor
        watch.start()
        return list(solver(data, start)[0].factors)

    return fit


def peers_for(tensor: Array, case: Case) -> dict[str, list[Contender]]:
    """The starts of each peer that suits a case."""
    tensorly = {"TensorLy": tensorly_starts(case)}
    nls = {"pyTensorlab cpd_nls": [tensorlab_nls(**NLS)] * case.starts}
    if np.isnan(tensor).any():
        return tensorly | {"pyttb": [pyttb_masked] * case.starts} | nls
    pyttb = [partial(pyttb_als, init="nvecs")] + [pyttb_als] * (case.starts - 1)
    return tensorly | {"pyttb": pyttb, "pyTensorlab cpd": [tensorlab_cpd(**NLS)]} | nls


def print_settings(settings: dict[str, str]) -> None:
    print("".join(f"- {name}: {text}\n" for name, text in settings.items()))


def print_cells(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(measure: str, seeds: int) -> None:
    print(f"Medians of {seeds} seeds. Times are in seconds, and several starts count as one run.\n")
    near = f"Within {NEAR:.0%} of the best"
    there = f"At its final {measure}", "mpiparo there", "Ratio"
    print_cells("Case", "Tool", f"Final {measure}", "Whole run", near, *there)
    print("|---" * 8 + "|")


def print_rows(title: str, runs: dict[str, list[Run]], style: str = ".6f") -> None:
    """Each tool has a run for each seed. The ratio leaves out a peer's time after it is there."""

    def median(times: Iterable[float]) -> str:
        seconds = np.median(list(times))
        return f"{seconds:.3g}" if np.isfinite(seconds) else "never"

    best = min(r.error for tool in runs.values() for r in tool)
    for name, tool in runs.items():
        own = np.array([r.time_to(r.error * (1 + TIE)) for r in tool])
        ours = [our.time_to(r.error * (1 + TIE)) for r, our in zip(tool, runs[OURS], strict=True)]
        print_cells(
            title if name == OURS else "",
            name,
            format(np.median([r.error for r in tool]), style),
            median(r.seconds for r in tool),
            median(r.time_to(best * (1 + NEAR)) for r in tool),
            median(own),
            *(("", "") if name == OURS else (median(ours), median(own / ours))),
        )
