"""The settings of each method."""

import math
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from mpiparo import defaults
from mpiparo.checks import one_of, real_number, whole_number
from mpiparo.errors import InputError

RANK1_METHODS = ("als", "r1lm", "roro")
STEPS = ("paper", "overlap")
_PERIODS = {"paper": 20, "overlap": 7}
_BY_STEP: Any = None
SCHEDULES = ("adaptive", "regular", "fixed")


@dataclass(frozen=True, kw_only=True)
class Paro:
    """The parallel rank-one update of Phan, Tichavský and Cichocki (their Algorithm 1).

    Attributes
    ----------
    step
        "paper" divides the residue by the rank. "overlap" divides it by no more than each term's
        overlap with the others calls for, and adds inertia; it is far quicker at high ranks.
    rank1
        The method of which each subproblem gets one step: "als", "r1lm" or "roro".
    schedule
        How γ changes. "adaptive" raises it after `period` falling steps, and on any rise lowers
        it and restarts the residue. "regular" decides every `period` steps. "fixed" leaves it.
    gamma_r
        γ times the rank, at the beginning.
    period
        By default 20, or 7 with the overlap step.
    eta
        The factor by which γ changes.
    residue
        "dense" keeps it as a tensor, and "factored" as a few past models, with the same iterates.
        "auto" is dense wherever that fits, and no tensor-sized message would cross between nodes.
    """

    step: str = "paper"
    rank1: str = "als"
    schedule: str = "adaptive"
    gamma_r: float = 1.0
    period: int = _BY_STEP
    eta: float = math.sqrt(2)
    residue: str = "auto"

    def __post_init__(self) -> None:
        one_of("step", self.step, STEPS)
        if self.period is _BY_STEP:
            object.__setattr__(self, "period", _PERIODS[self.step])
        one_of("rank1", self.rank1, RANK1_METHODS)
        one_of("schedule", self.schedule, SCHEDULES)
        real_number("gamma_r", self.gamma_r, 0, strict=True)
        whole_number("period", self.period, 1)
        real_number("eta", self.eta, 1)
        one_of("residue", self.residue, ("auto", *defaults.RESIDUES))


@dataclass(frozen=True, kw_only=True)
class Als:
    """Alternating least squares along a dimension tree; HALS in nonnegative modes.

    Attributes
    ----------
    extrapolate
        Carry each factor on past its update, for as long as that lowers the error.
    """

    extrapolate: bool = False


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Damped Gauss-Newton, with a ridge on the weights that decays to nothing.

    Attributes
    ----------
    linear_solver
        "direct", "cg" (preconditioned conjugate gradients), or "auto" for direct on small problems.
    """

    linear_solver: str = "auto"

    def __post_init__(self) -> None:
        one_of("linear_solver", self.linear_solver, ("auto", "direct", "cg"))


@dataclass(frozen=True, kw_only=True)
class Auto:
    """An algebraic start, ALS and Gauss-Newton, again for as long as the fit is in doubt.

    On small tensors of very high rank, as of matrix multiplication, it seeks an exact fit.

    Attributes
    ----------
    paro
        Any settings but the defaults make PARO explore first on those tensors.
    compress
        Begin on a Tucker core where the rank is small beside the dimensions.
    """

    paro: Paro = field(default_factory=Paro)
    compress: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.paro, Paro):
            raise InputError(f"paro is {self.paro!r}. Give mpiparo.Paro(…).")


Method: TypeAlias = Auto | Paro | Als | GaussNewton
METHODS: dict[str, type[Method]] = {"auto": Auto, "paro": Paro, "als": Als, "gn": GaussNewton}


def as_method(method: object) -> Method:
    """The options that a name stands for, or the options themselves."""
    if isinstance(method, Method):
        return method
    return METHODS[one_of("method", method, METHODS)]()


def name_of(method: Method) -> str:
    """The name that `--method` has for these options."""
    return next(name for name, kind in METHODS.items() if isinstance(method, kind))
