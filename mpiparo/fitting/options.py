"""What a run is asked for, checked."""

import dataclasses
import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np

from mpiparo import defaults
from mpiparo.checks import as_seed, listed, real_number, whole_number
from mpiparo.data.frame import Frame
from mpiparo.data.options import DataOptions
from mpiparo.errors import InputError
from mpiparo.fitting.given_start import GivenStart
from mpiparo.model import Model, normalized
from mpiparo.naming import Mode, as_modes
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.constraints.specs import kind_of, resolved
from mpiparo.objective.spec import ObjectiveSpec, fixed_paths
from mpiparo.parallel.team import Team, check_same_everywhere
from mpiparo.results.origin import Origin
from mpiparo.search import refusals
from mpiparo.search.stopping import Limits
from mpiparo.solvers.options import Auto, Method, Paro, as_method, name_of

Rng: TypeAlias = int | np.random.Generator | None
Modes: TypeAlias = bool | str | Iterable[Mode]


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """All that decides a fit's answer. `nonneg` is True for all modes."""

    rank: int
    method: Method
    data: DataOptions = field(default_factory=lambda: DataOptions(None))
    spec: ObjectiveSpec = field(default_factory=ObjectiveSpec)
    nonneg: bool | tuple[Mode, ...] = False
    init: str | GivenStart = "auto"
    seed: int = 0
    starts: int = 1
    limits: Limits = field(default_factory=lambda: Limits(defaults.MAX_ITER, defaults.TOL))
    # Whether further fits will be made with some entries held out.
    hides_entries: bool = False

    @classmethod
    def check(
        cls, world: Team, keywords: Mapping[str, Any], stored: Mapping[str, Any] | None = None
    ) -> Self:
        """From a public function's arguments, and what a checkpoint has `stored`. Collective."""
        data, rng = DataOptions.among(keywords, keywords["data"]), keywords["rng"]
        if stored and data.storage == "auto":
            # The checkpoint's checksum and residue depend on the storage.
            data = dataclasses.replace(data, storage=stored.get("storage", "dense"))
        seed = world.on_root(lambda: as_seed(stored["seed"] if stored and rng is None else rng))
        init = world.on_root(lambda: _as_init(keywords.get("init", "auto")))
        spec = world.on_root(lambda: ObjectiveSpec.among(keywords))
        with world.together():
            options = cls(
                rank=whole_number("rank", keywords["rank"], 1),
                method=as_method(keywords["method"]),
                data=data.checked(),
                spec=spec,
                nonneg=as_nonneg(keywords["nonneg"]),
                init=init,
                seed=seed,
                starts=whole_number("starts", keywords["starts"], 1),
                limits=as_limits(*map(keywords.get, ("max_iter", "tol", "target_error"))),
                hides_entries=bool(keywords.get("held_out")),
            )
        check_same_everywhere(world, options.described())
        return options

    def __post_init__(self) -> None:
        if isinstance(self.init, GivenStart) and self.init.model.rank != self.rank:
            raise InputError(
                f"the start has rank {self.init.model.rank}, but rank {self.rank} is asked for. "
                "Give a start with as many components as the rank."
            )
        if self.hides_entries and self.residue == "factored":
            raise InputError(
                "--residue factored does not support the entries that a scan holds out. Add "
                "--held-out 0, or leave out --residue."
            )
        refusals.check_together(self.features())

    def with_spec(self, **changes: Any) -> Self:
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, **changes))

    @property
    def residue(self) -> str:
        paro = self.method.paro if isinstance(self.method, Auto) else self.method
        return paro.residue if isinstance(paro, Paro) else "auto"

    def features(self) -> set[str]:
        """What is asked for, in the words of the table of refusals."""
        spec, method = self.spec, self.method
        paro = method.paro if isinstance(method, Auto) else method
        present = {
            f"--method {name_of(method)}": True,
            f"--loss {spec.loss.name}": True,
            f"--init {self.init}": isinstance(self.init, str),
            f"--rank1 {getattr(paro, 'rank1', '')}": isinstance(paro, Paro),
            f"--residue {self.residue}": self.residue != "auto",
            refusals.GAPS: self.hides_entries,
            refusals.DIRECT: getattr(method, "linear_solver", "") == "direct",
            "nonneg": self.nonneg,
            "--entry-weights": spec.weighted,
            "--ridge": spec.ridge,
            "--target-error": self.limits.target_error is not None,
            **{f"--{step}": getattr(self.data, step) for step in defaults.PREPROCESSING},
        }
        return {name for name in present if present[name]} | spec.kinds

    def numbered(self, frame: Frame) -> Self:
        """With numbers for the modes that were named. What does not suit the data is refused."""
        modes = nonneg_modes(self.nonneg, frame)
        spec = self.spec.numbered(frame, modes)
        steps = {
            f"--{step}": frame.numbers(f"--{step}", getattr(self.data, step) or ())
            for step in defaults.PREPROCESSING
        }
        refusals.check_modes(
            [*map(kind_of, spec.constraint_specs.get(n, ())), *["nonneg"] * (n in modes)]
            + [step for step in steps if n in steps[step]]
            for n in range(len(frame.shape))
        )
        if isinstance(self.init, GivenStart):
            self.init.rows(frame)
        nonneg = self.nonneg if isinstance(self.nonneg, bool) else modes
        return dataclasses.replace(self, spec=spec, nonneg=nonneg)

    def constraints_for(self, frame: Frame, share: float = 1.0) -> Constraints:
        """Each mode's constraint, once the modes are `numbered`."""
        nonneg = nonneg_modes(self.spec.loss.needs_positive_model or self.nonneg, frame)
        return resolved(self.spec.constraint_specs, nonneg, frame, self.rank, share)

    def described(self) -> dict[str, Any]:
        """The settings as plain data, for files and for comparing runs."""
        own = dataclasses.asdict(self.method)
        own |= own.pop("paro", {})
        init = self.init if isinstance(self.init, str) else f"given ({_digest(self.init.model)})"
        return {
            "rank": self.rank,
            "method": name_of(self.method),
            **{name: np.asarray(value).item() for name, value in own.items()},
            "nonneg": self.nonneg if isinstance(self.nonneg, bool) else list(self.nonneg),
            **self.spec.described(),
            "init": init,
            "seed": self.seed,
            "starts": self.starts,
            **dataclasses.asdict(self.limits),
        }


def input_paths(keywords: Mapping[str, Any]) -> list[str]:
    """The files that a fit with these keywords reads, which no output may replace."""
    data = DataOptions.among(keywords, keywords["data"])
    return data.paths + fixed_paths(keywords.get("constraints"))


def _digest(model: Model) -> str:
    data = b"".join(array.astype("<f8").tobytes() for array in (model.weights, *model.factors))
    return hashlib.sha256(data).hexdigest()[:12]


def as_limits(max_iter: object, tol: object, target_error: object = None) -> Limits:
    target = None if target_error is None else real_number("target_error", target_error, 0)
    return Limits(whole_number("max_iter", max_iter, 0), real_number("tol", tol, 0), target)


def as_nonneg(nonneg: object) -> bool | tuple[Mode, ...]:
    if isinstance(nonneg, bool | np.bool_ | None):
        return bool(nonneg)
    if listed(nonneg) is None and not isinstance(nonneg, str):
        raise InputError(
            f"nonneg is {nonneg!r}. Give True, or a list of modes, by name or counted from 0."
        )
    return tuple(as_modes("a nonnegative mode", nonneg)) or False


def nonneg_modes(nonneg: bool | tuple[Mode, ...], frame: Frame) -> tuple[int, ...]:
    if isinstance(nonneg, bool):
        return tuple(range(len(frame.shape) * nonneg))
    return tuple(frame.numbers("--nonneg", nonneg))


def _as_init(init: object) -> str | GivenStart:
    if isinstance(init, str) and init in defaults.INITS:
        return init
    if isinstance(init, str) and not os.path.lexists(init):
        raise InputError(
            f"init is {init!r}, and there is no such file. "
            f"Give a model's file, or one of {', '.join(defaults.INITS)}."
        )
    origin = Origin.of(init)
    return GivenStart(origin.model, origin.frame, has_units=bool(origin.options))


def feasible(model: Model, nonneg: tuple[int, ...]) -> Model:
    """The model, normalised, with what is left negative in nonnegative modes set to zero."""
    weights, factors = normalized(model.weights, model.factors, nonneg)
    clipped = [np.maximum(f, 0) if mode in nonneg else f for mode, f in enumerate(factors)]
    return Model(*normalized(weights, clipped, nonneg))
