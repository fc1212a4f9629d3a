"""Each tool's way to fit a CP model, behind one interface. Only the tool's own call is timed."""

import contextlib
import io
import re
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from cases import Case

import mpiparo
from mpiparo.arrays import Array

Curve: TypeAlias = list[tuple[float, float]]
Factors: TypeAlias = list[Array]


@dataclass(frozen=True)
class Run:
    """`curve` has (seconds, error) where the tool tells them; `weight` is the largest over ‖Y‖."""

    seconds: float
    error: float
    weight: float
    curve: Curve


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
    misfit = tensor.reshape(len(tensor), -1) - factors[0] @ rest.T
    norm = np.sqrt(np.nansum(tensor**2))
    weights = np.prod([np.linalg.norm(factor, axis=0) for factor in factors], axis=0)
    error = np.linalg.norm(misfit[~np.isnan(tensor.reshape(misfit.shape))]) / norm
    return Run(seconds, float(error), float(weights.max() / norm), watch.curve)


def _folded(weights: Array, factors: Factors) -> Factors:
    return [factors[0] * weights, *factors[1:]]


def ours(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
    result = mpiparo.decompose(tensor, case.rank, nonneg=case.nonneg, rng=seed)
    history = result.history
    watch.curve += zip(history.seconds.tolist(), history.relative_error.tolist(), strict=True)
    return _folded(*result)


def tensorly_als(linesearch: bool) -> Contender:
    def fit(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
        from tensorly.decomposition import parafac

        options: dict[str, Any] = {"random_state": seed, "linesearch": linesearch}
        if case.sweeps:
            options |= {"n_iter_max": case.sweeps, "tol": 1e-300, "init": "random"}
        if (gaps := np.isnan(tensor)).any():
            tensor, options["mask"] = np.where(gaps, 0, tensor), ~gaps
        watch.start()
        model, errors = parafac(tensor, case.rank, return_errors=True, **options)
        if options.get("init") == "random":
            # Its callback would cost it a reconstruction, and its sweeps take equally long.
            times = np.linspace(0, watch.read(), len(errors) + 1)[1:]
            watch.curve += zip(times.tolist(), map(float, errors), strict=True)
        return _folded(*model)

    return fit


def tensorly_hals(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
    from tensorly.decomposition import non_negative_parafac_hals

    return _folded(*non_negative_parafac_hals(tensor, case.rank, random_state=seed))


def pyttb_als(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
    import pyttb

    class Listener(io.StringIO):
        def write(self, text: str) -> int:
            if found := re.search(r"Iter +\d+: f = (\S+)", text):
                watch.note(1 - float(found[1]))
            return len(text)

    options = {"maxiters": case.sweeps, "stoptol": 0} if case.sweeps else {}
    rng = np.random.default_rng(seed)
    start = pyttb.ktensor([rng.random((size, case.rank)) for size in tensor.shape])
    data = pyttb.tensor(tensor)
    watch.start()
    with contextlib.redirect_stdout(Listener()):
        model = pyttb.cp_als(data, case.rank, init=start, **options)[0]
    return _folded(model.weights, model.factor_matrices)


def tensorlab_cpd(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
    import pytensorlab

    pytensorlab.random.set_rng(np.random.default_rng(seed))
    return list(pytensorlab.cpd(tensor, case.rank, print_steps=False)[0].factors)


def tensorlab_nls(**options: Any) -> Contender:
    def fit(tensor: Array, case: Case, seed: int, watch: Stopwatch) -> Factors:
        import pytensorlab

        rng = np.random.default_rng(seed)
        factors = [rng.standard_normal((size, case.rank)) for size in tensor.shape]
        start, settings = pytensorlab.PolyadicTensor(factors), pytensorlab.CPDNlsOptions(**options)
        return list(pytensorlab.cpd_nls(tensor, start, settings)[0].factors)

    return fit


def peers_for(tensor: Array, case: Case) -> dict[str, Contender]:
    """The peers that support a case, with their default settings unless it names the sweeps."""
    if case.nonneg:
        return {"TensorLy HALS": tensorly_hals}
    tensorly = {"TensorLy": tensorly_als(False), "TensorLy, line search": tensorly_als(True)}
    if np.isnan(tensor).any():
        return tensorly
    tensorlab = {"pyTensorlab cpd": tensorlab_cpd, "pyTensorlab cpd_nls": tensorlab_nls()}
    return tensorly | {"pyttb": pyttb_als} | tensorlab
