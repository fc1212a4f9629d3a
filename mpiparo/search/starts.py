"""The models that starts begin from. Start k depends on the seed and on k alone. Collective."""

from collections.abc import Sequence

import numpy as np

from mpiparo.arrays import Array
from mpiparo.data.core import Core
from mpiparo.data.sparse import Sparse
from mpiparo.data.subspaces import Projection, multiplied, narrow_core_shape, tucker
from mpiparo.data.tensor import Tensor
from mpiparo.kernels.packing import pack, unpack
from mpiparo.model import Model, is_matrix, sign_mode
from mpiparo.objective.constraints import Constraints, are_bounds, by_mode, one_signed, restricted
from mpiparo.objective.lossy import Lossy
from mpiparo.objective.penalty import penalised, unpenalised
from mpiparo.objective.shrinkage import Shrunk
from mpiparo.rank1.vectors import unit
from mpiparo.search.algebraic import groupings, pencil_vectors, truncated
from mpiparo.search.candidates import best_after_sweeps, is_least_squares, lifted, swept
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
    tensor: Tensor,
    numbers: Sequence[int],
    rank: int,
    seed: int,
    init: str | Model,
    constraints: Constraints,
) -> State:
    """Start 0 follows `init`: "svd", "algebraic" or a model. All else is random."""

    def one(number: int) -> tuple[int, Array, Array]:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))
        key, model = int(rng.integers(2**63)), random_model(rng, tensor, rank, constraints)
        if number == 0 and isinstance(init, Model):
            return key, *_given(init, model[1], constraints)
        if number == 0 and init == "algebraic" and has_algebraic_start(tensor):
            return key, *algebraic_model(rng, tensor, (0 * model[0], model[1]), constraints)
        if number == 0 and init == "svd":
            return key, model[0], _singular_vectors(tensor, model[1], constraints)
        return key, *model

    keys, weights, vectors = zip(*map(one, numbers), strict=True)
    return State.new(np.array(numbers), np.array(keys), np.array(weights), np.array(vectors))


def random_model(
    rng: np.random.Generator, tensor: Tensor, rank: int, constraints: Constraints
) -> tuple[Array, Array]:
    # Signed terms are nearly orthogonal, and nonnegative ones nearly parallel.
    parallel = len(one_signed(constraints)) == len(tensor.shape)
    weights = np.full(rank, START_SIZE * rank ** (-1 if parallel else -0.5))
    vectors = random_vectors(rng, tensor, rank, constraints)
    is_shrunk = isinstance(tensor, Shrunk)
    few = FEW_OBSERVED if is_shrunk else _VERY_FEW_OBSERVED
    if tensor.coverage.mean() < few and are_bounds(constraints):
        # Signed vectors would crowd onto single readings. Most such data has a mean to begin from.
        weights, vectors = np.full(rank, START_SIZE / rank), np.abs(vectors)
    if not is_shrunk:
        return weights, vectors
    # Shrinkage would remove every component of a random model, before it had found its place.
    ridged = penalised(unpenalised(tensor), _FIRST_RIDGE * tensor.coverage.mean(), constraints)
    weights, vectors, _ = swept(ridged, weights[None], vectors[None], constraints, _FIRST_SWEEPS)
    return tensor.agree((weights[0], vectors[0]))


def has_algebraic_start(tensor: Tensor) -> bool:
    """It needs the entries as an array, and most of them known or well guessed."""
    data = unpenalised(tensor)
    listed = isinstance(data.plain if isinstance(data, Lossy) else data, Sparse)
    return not (listed or (isinstance(tensor, Shrunk) and is_thin(tensor)))


def algebraic_model(
    rng: np.random.Generator, tensor: Tensor, filling: tuple[Array, Array], constraints: Constraints
) -> tuple[Array, Array]:
    """The best, after a few sweeps, of the singular vectors and some eigendecompositions.

    Gaps take their values from the model `filling`.
    """
    rank, free = len(filling[0]), by_mode(len(tensor.shape))
    small = _smallest_core(tensor, filling, rng)
    if small is None:
        weights, spare = random_model(rng, tensor, rank, constraints)
        return weights, _singular_vectors(tensor, spare, constraints)
    candidates = [random_vectors(rng, small, rank, free)]
    for part in unpack(candidates[0], small.shape):
        part[: part.shape[1]] = np.eye(part.shape[1])
    candidates += [pencil_vectors(small.block, rank, g, rng) for g in groupings(small.shape, rank)]
    weightless = np.zeros((len(candidates), rank))
    weights, vectors, errors = swept(small, weightless, np.array(candidates), free)
    ranking = np.argsort(errors)
    weights, vectors = tensor.agree((weights[ranking], small.lift(vectors[ranking])))
    if not restricted(constraints):
        return weights[0], vectors[0]
    feasible = made_feasible(weights, vectors, tensor.shape, constraints)
    # Two sweeps under a loss say little, so the candidates compete in least squares.
    judge = tensor if is_least_squares(tensor) else tensor.filled(*filling)
    weights, vectors, _ = best_after_sweeps(judge, *feasible, constraints)
    return weights, lifted(tensor, vectors, constraints)


def _smallest_core(
    tensor: Tensor, filling: tuple[Array, Array], rng: np.random.Generator
) -> Core | None:
    """The tensor with at most R indices a mode, if every process can hold it on the way there."""
    dense, rank = tensor.filled(*filling), len(filling[0])
    largest = LARGEST_MATRIX if is_matrix(dense.shape) else LARGEST_GATHERED
    sizes = narrow_core_shape(dense.shape, rank)
    if isinstance(dense, Core) and dense.shape != tensor.shape:
        wide, outer = dense.block, dense.bases
    elif isinstance(dense, Core) or dense.size <= largest or sizes == dense.shape:
        return Core.of(*truncated(multiplied(dense, {}), rank))
    elif sizes:
        wide, outer = tucker(dense, sizes, int(rng.integers(2**63)))
    else:
        return None
    core, inner = truncated(wide, rank)
    return Core.of(core, [first @ second for first, second in zip(inner, outer, strict=True)])


def _singular_vectors(tensor: Tensor, spare: Array, constraints: Constraints) -> Array:
    dense = tensor.filled(np.zeros(len(spare)), spare)
    for mode, part in enumerate(unpack(spare, tensor.shape)):
        leading = Projection.of(dense).leading_vectors(mode, len(spare))
        if isinstance(dense, Core) and dense.shape != tensor.shape:
            leading = leading @ dense.bases[mode]
        part[: len(leading)] = leading
        part[...] = unit(constraints[mode].fold(part), part)[1]
    return spare


def _given(model: Model, spare: Array, constraints: Constraints) -> tuple[Array, Array]:
    vectors, rank = pack([factor.T for factor in model.factors]), model.rank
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
