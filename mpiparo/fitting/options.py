"""What a run is asked for, checked."""

import dataclasses
import hashlib
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np

from mpiparo import defaults
from mpiparo.arrays import Shape, format_shape
from mpiparo.checks import as_seed, listed, real_number, whole_number
from mpiparo.data.options import DataOptions
from mpiparo.data.preprocessing import Preprocessing
from mpiparo.errors import InputError
from mpiparo.formats.models import read_model
from mpiparo.model import Axis, Model, normalized
from mpiparo.objective.constraints import Constraints
from mpiparo.objective.constraints.specs import resolved
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.objective.spec import ObjectiveSpec, fixed_paths
from mpiparo.parallel.team import Team, check_same_everywhere
from mpiparo.search.stopping import Limits
from mpiparo.solvers.options import Auto, GaussNewton, Method, Paro, as_method, name_of

Rng: TypeAlias = int | np.random.Generator | None
Modes: TypeAlias = bool | Iterable[int]


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """All that decides a fit's answer. `nonneg` is True for all modes."""

    rank: int
    method: Method
    data: DataOptions = field(default_factory=lambda: DataOptions(None))
    spec: ObjectiveSpec = field(default_factory=ObjectiveSpec)
    nonneg: bool | tuple[int, ...] = False
    init: str | Model = "auto"
    seed: int = 0
    starts: int = 1
    limits: Limits = field(default_factory=lambda: Limits(defaults.MAX_ITER, defaults.TOL))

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
            )
        check_same_everywhere(world, options.described())
        return options

    def __post_init__(self) -> None:
        if isinstance(self.init, Model) and self.init.rank != self.rank:
            raise InputError(
                f"the start has rank {self.init.rank}, but rank {self.rank} is asked for. "
                "Give a start with as many components as the rank."
            )
        self._check_combination()

    def with_spec(self, **changes: Any) -> Self:
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, **changes))

    def _check_combination(self) -> None:
        """Refuse, by their names, options that do not go together."""
        spec, paro = self.spec, self.method.paro if isinstance(self.method, Auto) else self.method
        counts = ["--loss poisson"] * spec.loss.needs_positive_model
        limited = ["--nonneg"] * bool(self.nonneg) + [
            f"--constrain {k}" for k in sorted(spec.kinds)
        ]
        changed = [f"--loss {spec.loss.name}"] * (spec.loss != SQUARES)
        changed += ["--entry-weights"] * spec.weighted + ["--ridge"] * bool(spec.ridge)
        changed += ["--constrain smooth"] * ("smooth" in spec.kinds)
        coupled = ["--constrain orthogonal"] * ("orthogonal" in spec.kinds)
        other_step = isinstance(paro, Paro) and paro.rank1 != "als"
        for name, present, obstacles in (
            ("--method gn", isinstance(self.method, GaussNewton), limited + counts),
            ("--method paro", isinstance(self.method, Paro), coupled),
            ("--loss poisson", bool(counts), coupled),
            ("--init epc", self.init == "epc", limited + changed),
            (f"--rank1 {getattr(paro, 'rank1', '')}", other_step, limited + counts),
            ("--target-error", self.limits.target_error is not None, changed),
        ):
            if present and obstacles:
                raise InputError(
                    f"{name} does not support {obstacles[0]}. Leave one of the two out."
                )

    def needs_dense(self) -> dict[str, str]:
        """For each meaning of absent entries, an option that sparse storage does not support."""
        method, loss = self.method, self.spec.loss
        either = [f"--init {self.init}"] * (self.init in ("svd", "epc"))
        if isinstance(method, Paro) and method.rank1 != "als":
            either.append(f"--rank1 {method.rank1}")
        if isinstance(method, GaussNewton) and method.linear_solver == "direct":
            either.append("the direct linear solver")
        among_zeros = ["--method paro, among zeros,"] * isinstance(method, Paro)
        if loss != SQUARES and not loss.needs_positive_model:
            among_zeros.append(f"--loss {loss.name}, among zeros,")
        found = {"zero": either + among_zeros, "missing": either}
        return {absent: names[0] for absent, names in found.items() if names}

    def check_preprocessing(self, preprocessing: Preprocessing) -> None:
        loss = self.spec.loss
        if math.isfinite(loss.lowest) and (preprocessing.offsets or preprocessing.scales):
            raise InputError(
                f"{'--center' if preprocessing.offsets else '--scale'} has no meaning under --loss "
                f"{loss}, which takes {loss.takes}. Leave one of the two out."
            )
        for mode, offsets in preprocessing.offsets.items():
            named = "nonneg" in self.spec.constraint_specs.get(mode, ())
            if named or mode in nonneg_modes(self.nonneg, offsets.ndim):
                raise InputError(
                    f"mode {mode} cannot be nonnegative, since centring across it makes its "
                    "loadings sum to zero. Give --nonneg only the other modes."
                )

    def constraints_for(
        self, shape: Shape, axes: Sequence[Axis] = (), share: float = 1.0
    ) -> Constraints:
        """Each mode's constraint. FitOptions that do not suit this shape are refused."""
        if isinstance(self.init, Model):
            check_model_shape(self.init, shape, "the start")
        nonneg = nonneg_modes(self.nonneg, len(shape))
        if self.spec.loss.needs_positive_model:
            nonneg = nonneg_modes(True, len(shape))
        return resolved(self.spec.constraint_specs, nonneg, shape, self.rank, axes, share)

    def described(self) -> dict[str, Any]:
        """The settings as plain data, for files and for comparing runs."""
        own = dataclasses.asdict(self.method)
        own |= own.pop("paro", {})
        init = self.init if isinstance(self.init, str) else f"given ({_digest(self.init)})"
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


def as_nonneg(nonneg: object) -> bool | tuple[int, ...]:
    if isinstance(nonneg, bool | np.bool_ | None):
        return bool(nonneg)
    if (modes := listed(nonneg)) is None:
        raise InputError(f"nonneg is {nonneg!r}. Give True, or a list of modes counted from 0.")
    return tuple(sorted({whole_number("a nonnegative mode", mode, 0) for mode in modes})) or False


def nonneg_modes(nonneg: bool | tuple[int, ...], order: int) -> tuple[int, ...]:
    modes = tuple(range(order * nonneg)) if isinstance(nonneg, bool) else nonneg
    if modes and modes[-1] >= order:
        raise InputError(
            f"--nonneg names mode {modes[-1]}, which a tensor of {order} modes does not have. "
            f"Count the modes from 0 to {order - 1}."
        )
    return modes


def _as_init(init: object) -> str | Model:
    if isinstance(init, str) and init in defaults.INITS:
        return init
    if isinstance(init, str) and not os.path.lexists(init):
        raise InputError(
            f"init is {init!r}, and there is no such file. "
            f"Give a model's file, or one of {', '.join(defaults.INITS)}."
        )
    return read_model(init)


def check_model_shape(model: Model, shape: Shape, role: str) -> None:
    if model.shape != shape:
        raise InputError(
            f"{role} is a model of shape {format_shape(model.shape)}, but the tensor is "
            f"{format_shape(shape)}. Give factors with one row for each index of their mode."
        )


def feasible(model: Model, nonneg: tuple[int, ...]) -> Model:
    """The model, normalised, with what is left negative in nonnegative modes set to zero."""
    weights, factors = normalized(model.weights, model.factors, nonneg)
    clipped = [np.maximum(f, 0) if mode in nonneg else f for mode, f in enumerate(factors)]
    return Model(*normalized(weights, clipped, nonneg))
