"""From a numerical solution to fractions.

Solutions come in families with many free parameters, and almost all members are irrational. So the
freedom is spent, first on zeros and then on other simple values, until what is left is determined.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpiparo.arrays import Array
from mpiparo.kernels.packing import unpack
from mpiparo.schemes import newton
from mpiparo.schemes.newton import Unknowns, refit
from mpiparo.schemes.rationals import nearest_scheme
from mpiparo.schemes.scheme import Scheme, better
from mpiparo.schemes.symmetry import sparsest
from mpiparo.schemes.target import Target
from mpiparo.schemes.terms import Steps, balanced

_THRESHOLDS = 0.03, 0.003, 0.0
_MOST_FAILURES = 12
_THINNING = 0.02
_SIMPLE = [0], [1], [1 / 2, 2], [1 / 4, 1 / 3, 2 / 3, 3 / 4, 3 / 2, 3, 4]
_NEAR = 1e-7


@dataclass
class _Draft:
    """Exact terms, of which some entries are fixed."""

    tensor: Array
    terms: Array
    free: Array

    def fix(self, where: Array | tuple[np.intp, ...], values: Array | float) -> Steps[bool]:
        """Give entries these values for good, if the others can make up for it."""
        terms, free = self.terms.copy(), self.free.copy()
        terms[where], free[where] = values, False
        fitted = yield from refit(self.tensor, terms, free)
        if fitted is not None:
            self.terms, self.free = fitted, free
        return fitted is not None

    def pin(self) -> None:
        """Drop vanished terms, and scale the largest entry of each u and v to a fixed 1."""
        parts = unpack(self.terms, self.tensor.shape)
        alive = np.prod([np.abs(part).max(axis=1) for part in parts], axis=0) > _NEAR
        self.terms = self.terms[alive]
        self.free = self.terms != 0
        u, v, w = unpack(self.terms, self.tensor.shape)
        rows = np.arange(len(u))
        for part, free in zip((u, v), unpack(self.free, self.tensor.shape), strict=False):
            places = rows, np.abs(part).argmax(axis=1)
            peaks = part[places][:, None]
            part /= peaks
            w *= peaks
            free[places] = False

    def spend(self, values: Array, allowed: Array | bool) -> Steps[None]:
        """Fix movable entries at the nearest of these values, nearest first."""
        refused, movable = np.zeros_like(self.free), (yield from self._movable(values))
        while refused.sum() < _MOST_FAILURES and (candidates := movable & ~refused & allowed).any():
            goals = _nearest(self.terms, values)
            distance = np.where(candidates, np.abs(self.terms - goals), np.inf)
            place = np.unravel_index(distance.argmin(), goals.shape)
            before = self.terms, self.free
            if (yield from self.fix(place, goals[place])):
                still = yield from self._movable(values)
                # A choice that forces an irrational value on another entry leads nowhere.
                if _are_fractions(self.terms[movable & ~still & allowed]):
                    movable = still
                    continue
            (self.terms, self.free), refused[place] = before, True

    def _movable(self, values: Array) -> Steps[Array]:
        """The entries that can still move, once those that have reached a value are fixed."""
        goals = _nearest(self.terms, values)
        if (arrived := self.free & (np.abs(self.terms - goals) < _NEAR)).any():
            yield from self.fix(arrived, goals[arrived])
        yield
        return Unknowns(self.free, self.tensor.shape).movable(self.terms)

    def simplify(self, allowed: Array | bool) -> Steps[None]:
        """Spend what freedom the allowed entries have on ever less simple values."""
        values: list[float] = []
        for more in _SIMPLE:
            values += [*more, *np.negative(more)]
            yield from self.spend(np.array(values), allowed)

    def attract(self) -> Steps[None]:
        """Draw all free entries towards their signs at once."""
        terms, free = self.terms, self.terms != 0
        unknowns = Unknowns(free, self.tensor.shape)
        for smoothing in np.geomspace(1, 0.05, 14):
            signs = np.sign(terms)
            pull = 0.01 * smoothing / np.hypot(terms - signs, smoothing)
            terms = newton.pulled(self.tensor, terms, unknowns, signs, pull)
            yield
        if (fitted := (yield from refit(self.tensor, terms, free))) is not None:
            self.terms = fitted
            self.pin()


def _nearest(terms: Array, values: Array) -> Array:
    return values[np.abs(terms[..., None] - values).argmin(axis=-1)]


def _are_fractions(numbers: Array) -> bool:
    multiples = numbers[:, None] * np.arange(1, 257)
    return bool((np.abs(multiples - np.rint(multiples)) < 1e-5).any(axis=1).all())


def exact_scheme(target: Target, terms: Array) -> Steps[Scheme | None]:
    """The best scheme that a numerical solution leads to, if any."""
    # A solution that has no freedom, or that is a scheme already, needs only its scale fixed.
    draft = _Draft(target.values, terms.copy(), np.ones(terms.shape, bool))
    draft.pin()
    if (best := nearest_scheme(target, draft.terms)) is not None:
        return best
    for way in _ways(target, terms):
        if (simple := (yield from way)) is not None:
            best = better(best, nearest_scheme(target, simple))
        if best is not None and best.ternary:
            break
    return best


def _ways(target: Target, terms: Array) -> Iterator[Steps[Array | None]]:
    yield _by_symmetry(target, terms)
    # On larger schemes these take long, and seldom succeed.
    if terms.size <= newton.CHEAP_DIRECT:
        yield _by_inputs(target.values, terms)
        yield _by_thinning(target.values, terms)


def _by_symmetry(target: Target, terms: Array) -> Steps[Array | None]:
    """For products of matrices, and others whose solutions are sparse in unknown bases."""
    terms = yield from sparsest(terms, target.shape, target.symmetries)
    return (yield from _simplified(target.values, terms))


def _by_inputs(tensor: Array, terms: Array) -> Steps[Array | None]:
    """For schemes that evaluate and interpolate, whose w follows from a simple u and v."""
    if (draft := (yield from _without_specks(tensor, terms))) is None:
        return None
    yield from draft.simplify(np.arange(terms.shape[1]) < sum(tensor.shape[:2]))
    return draft.terms


def _by_thinning(tensor: Array, terms: Array) -> Steps[Array | None]:
    """Move all entries towards a minimum of Σ(x² + ε²)^¼ first, as ε falls."""
    unknowns = Unknowns(np.ones(terms.shape, bool), tensor.shape)
    for smoothing in np.geomspace(0.3, 0.003, 40):
        pull = _THINNING * (terms**2 + smoothing**2) ** -0.75
        terms = newton.pulled(tensor, terms, unknowns, np.zeros_like(terms), pull)
        yield
    return (yield from _simplified(tensor, terms))


def _simplified(tensor: Array, terms: Array) -> Steps[Array | None]:
    if (draft := (yield from _without_specks(tensor, terms))) is None:
        return None
    # Where a large solution has stayed dense, fixing entries one by one takes long and fails.
    if draft.free.sum() <= np.clip(terms.size // 2, newton.CHEAP_DIRECT, newton.LARGEST_DIRECT):
        yield from draft.spend(np.zeros(1), True)
        draft.pin()
        yield from draft.attract()
        yield from draft.simplify(True)
    return draft.terms


def _without_specks(tensor: Array, terms: Array) -> Steps[_Draft | None]:
    """Exact terms in which small entries are fixed at zero."""
    draft = _Draft(tensor, balanced(terms, tensor.shape), np.ones(terms.shape, bool))
    for threshold in _THRESHOLDS:
        if (yield from draft.fix(np.abs(draft.terms) <= threshold, 0.0)):
            draft.pin()
            return draft
    return None
