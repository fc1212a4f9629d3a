"""The models that starts begin from. Start k depends on the seed and on k alone. Collective."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.core import Core
from mpiparo.data.subspaces import Projection, multiplied, narrow_core_shape, tucker
from mpiparo.data.tensor import TensorData
from mpiparo.kernels.packing import pack_columns, unpack
from mpiparo.model import Model, is_matrix, sign_mode
from mpiparo.objective.constraints import Constraints, are_bounds, one_signed, restricted
from mpiparo.objective.least_squares import least_squares
from mpiparo.objective.objective import Objective
from mpiparo.rank1.vectors import unit
from mpiparo.search.algebraic import groupings, pencil_vectors, truncated
from mpiparo.search.candidates import best_after_sweeps, guided, lifted, swept
from mpiparo.search.leftover import FEW_OBSERVED, is_thin
from mpiparo.solvers.directions import made_feasible, random_vectors
from mpiparo.solvers.state import State

# ‖X‖/‖Y‖ of a random start. PARO solves more hard problems from a small one.
START_SIZE = 0.3
# The entries up to which every process gets the whole tensor; a matrix then has its exact SVD.
LARGEST_GATHERED = 2**18
LARGEST_MATRIX = 2**21
_VERY_FEW_OBSERVED = 0.05
_FIRST_RIDGE, _FIRST_SWEEPS = 0.03, 6


def make_starts(
    objective: Objective, numbers: Sequence[int], rank: int, seed: int, init: str | Model
) -> State:
    """Start 0 follows `init`: "svd", "algebraic" or a model. All else is random."""

    def one(number: int) -> tuple[int, Array, Array]:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        key, model = int(rng.integers(2**63)), random_model(rng, objective, rank)
        if number == 0 and isinstance(init, Model):
            return key, *_given(init, model[1], objective.constraints)
        if number == 0 and init == "algebraic" and has_algebraic_start(objective):
            return key, *algebraic_model(rng, objective, (0 * model[0], model[1]))
        if number == 0 and init == "svd":
            return key, model[0], _singular_vectors(objective, model[1])
        return key, *model

    keys, weights, vectors = zip(*map(one, numbers), strict=True)
    return State.new(np.array(numbers), np.array(keys), np.array(weights), np.array(vectors))


def random_model(rng: np.random.Generator, objective: Objective, rank: int) -> tuple[Array, Array]:
    # Signed terms are nearly orthogonal, and nonnegative ones nearly parallel.
    parallel = len(one_signed(objective.constraints)) == len(objective.shape)
    weights = np.full(rank, START_SIZE * rank ** (-1 if parallel else -0.5))
    vectors = random_vectors(rng, objective.data, rank, objective.constraints)
    few = FEW_OBSERVED if objective.shrinks else _VERY_FEW_OBSERVED
    if objective.observed_share < few and are_bounds(objective.constraints):
        # Signed vectors would crowd onto single readings. Most such data has a mean to begin from.
        weights, vectors = np.full(rank, START_SIZE / rank), np.abs(vectors)
    if not objective.shrinks:
        return guided(objective, weights, vectors)
    # Shrinkage would remove every component of a random model, before it had found its place.
    ridge = _FIRST_RIDGE * objective.observed_share
    ridged = Objective.of(objective.datafit, objective.constraints, ridge)
    weights, vectors, _ = swept(ridged, weights[None], vectors[None], _FIRST_SWEEPS)
    return objective.agree((weights[0], vectors[0]))


def has_algebraic_start(objective: Objective) -> bool:
    """It needs the entries as an array, and most of them known or well guessed."""
    data = objective.data
    return not (data.is_listed or (objective.shrinks and is_thin(data) and not data.is_streamed))


def algebraic_model(
    rng: np.random.Generator, objective: Objective, filling: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The best, after a few sweeps, of the singular vectors and some eigendecompositions.

    Gaps take their values from the model `filling`.
    """
    rank, constraints = len(filling[0]), objective.constraints
    dense = objective.datafit.filled(*filling)
    if (core := _smallest_core(objective, dense, rank, rng)) is None:
        del dense
        weights, spare = random_model(rng, objective, rank)
        return weights, _singular_vectors(objective, spare)
    small, block = Objective.plain(core.shared, core), core.whole.block
    candidates = [random_vectors(rng, small.data, rank, small.constraints)]
    for part in unpack(candidates[0], small.shape):
        part[: part.shape[1]] = np.eye(part.shape[1])
    candidates += [pencil_vectors(block, rank, g, rng) for g in groupings(small.shape, rank)]
    weights, vectors, errors = swept(small, np.zeros((len(candidates), rank)), np.array(candidates))
    ranking = np.argsort(errors)
    weights, vectors = objective.agree((weights[ranking], core.lift(vectors[ranking])))
    if not restricted(constraints):
        return weights[0], vectors[0]
    feasible, judge = made_feasible(weights, vectors, objective.shape, constraints), objective
    if not objective.is_quadratic:
        # Two sweeps under a loss say little, so the candidates compete in least squares.
        judge = Objective(least_squares(dense), constraints)
    weights, vectors, _ = best_after_sweeps(judge, *feasible)
    return guided(objective, weights, lifted(objective, vectors))


def _smallest_core(
    objective: Objective, dense: TensorData, rank: int, rng: np.random.Generator
) -> Core | None:
    """The tensor with at most R indices a mode, if every process can hold it on the way there."""
    core = objective.datafit.core
    largest = LARGEST_MATRIX if is_matrix(dense.shape) else LARGEST_GATHERED
    sizes = narrow_core_shape(dense.shape, rank)
    if dense.bases:
        wide, outer = dense.block, dense.bases
    elif core and dense.shape != objective.shape:
        wide, outer = dense.block, core.bases
    elif core or dense.size <= largest or sizes == dense.shape:
        return Core.of(*truncated(multiplied(dense, {}), rank))
    elif sizes:
        wide, outer = tucker(dense, sizes, int(rng.integers(2**63)))
    else:
        return None
    small, inner = truncated(wide, rank)
    return Core.of(small, [first @ second for first, second in zip(inner, outer, strict=True)])


def _singular_vectors(objective: Objective, spare: Array) -> Array:
    dense, core = objective.datafit.filled(np.zeros(len(spare)), spare), objective.datafit.core
    for mode, part in enumerate(unpack(spare, objective.shape)):
        leading = Projection.of(dense).leading_vectors(mode, len(spare))
        if core and dense.shape != objective.shape:
            leading = leading @ core.bases[mode]
        part[: len(leading)] = leading
        part[...] = unit(objective.constraints[mode].fold(part), part)[1]
    return spare


def _given(model: Model, spare: Array, constraints: Constraints) -> tuple[Array, Array]:
    vectors, rank = pack_columns(model.factors), model.rank
    # Every method treats parallel terms alike for ever, so the first takes over from the rest.
    cosines = np.ones((rank, rank))
    for factor in model.factors:
        cosines *= factor.T @ factor
    first = (np.abs(cosines) > 1 - 1e-14).argmax(axis=0)
    merged = np.bincount(first, model.weights * np.sign(cosines[first, range(rank)]), rank)
    mode = sign_mode(len(model.shape), one_signed(constraints))
    unpack(vectors, model.shape)[mode][merged < 0] *= -1
    vectors[merged == 0] = spare[merged == 0]
    if are_bounds(constraints):
        return np.abs(merged), vectors
    weights, vectors = made_feasible(np.abs(merged)[None], vectors[None], model.shape, constraints)
    return weights[0], vectors[0]
