"""What a result can tell only beside its own data: standard errors, and one sample's residual."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from mpiparo.analysis.projection import fitted_loss
from mpiparo.analysis.standard_errors import MOST_UNKNOWNS, is_too_large, jackknife
from mpiparo.arrays import Array, whole
from mpiparo.checks import listed
from mpiparo.data.distribution import Distributed, distribute
from mpiparo.data.layouts import dense_job
from mpiparo.data.options import DataOptions
from mpiparo.errors import DataWarning, InputError, in_words, quietly
from mpiparo.kernels.rebuild import full_tensor
from mpiparo.model import is_matrix
from mpiparo.objective.spec import was_weighted
from mpiparo.parallel.team import ALONE, Team
from mpiparo.results.record import FitRecord, frame_of
from mpiparo.results.summaries import slice_names
from mpiparo.search.stopping import StopReason

_FEWEST_SAMPLES = 5
_FEW_SAMPLES = 10
_HIGH_LEVERAGE = 0.9


def standard_errors(fit: FitRecord, data: DataOptions, key: object, world: Team) -> list[Array]:
    """Collective."""
    with world.together():
        mode = frame_of(fit).number("--mode", key)
        if reason := without_errors(fit, mode):
            raise InputError(f"this model has no standard errors: {reason}.")
    with _beside(fit, data, world, "standard errors", as_fitted=True) as found:
        tensor = found.tensor
        with world.together():
            if was_weighted(fit.options) and not (tensor.is_weighted or tensor.has_gaps):
                raise InputError("the model was fitted with entry weights. Give them again.")
        loss = fitted_loss(fit.options).for_data_over(tensor.exponent)
        with np.errstate(all="ignore"):
            errors, error, influence = jackknife(tensor, fit, loss, mode, fit.set_aside)
    with world.together():
        if not abs(error - fit.relative_error) <= 1e-3 * fit.relative_error + 1e-5:
            raise InputError(
                f"the model has an error of {error:.4g} on this data, and of "
                f"{fit.relative_error:.4g} on its own. Give its own data, with the same mask."
            )
    doubts = [f"{fit.shape[mode]} samples are few"] * (fit.shape[mode] < _FEW_SAMPLES)
    if len(lone := np.flatnonzero(influence > _HIGH_LEVERAGE)):
        doubts.append(f"a component rests on sample {slice_names(fit, mode, lone.tolist())} alone")
    world.warn(
        [f"the standard errors are rough: {in_words(doubts)}."] if doubts else [], DataWarning
    )
    return world.broadcast(errors)


def errors_from(fit: FitRecord, data: object, given: object, mode: int) -> list[Array]:
    """Those `given`, or else those of any data. Not collective."""
    if given is None:
        return [] if data is None else standard_errors(fit, DataOptions(data), mode, ALONE)
    errors = [np.asarray(own) for own in listed(given) or ()]
    if [own.shape for own in errors] != [factor.shape for factor in fit.factors]:
        raise InputError("the errors are not shaped like the factors. Give its standard_errors.")
    return errors


def without_errors(fit: FitRecord, mode: int) -> str | None:
    """Why a model has no standard errors, and the remedy."""
    options = fit.options
    specs = {s.partition(":")[0] for own in options.get("constraints", {}).values() for s in own}
    biased = [name for name in ("ridge", "shrinkage") if options.get(name)] + sorted(
        specs - {"nonneg"}
    )
    if fit.profiles:
        return "they are for CP, and not for PARAFAC2. Compare fits of parts of the samples"
    if fit.diagnostics.degenerate_components:
        return "its components are degenerate, with no true values to lie near. Try a lower rank"
    if is_matrix(fit.shape) and fit.rank > 1:
        return "the components of a matrix are not unique"
    if not fit.weights.min() > 0:
        return "a component has no weight. Try a lower rank"
    if fit.stop_reason != StopReason.CONVERGED or fit.method == "epc":
        return "its fit did not end at a minimum. Let it converge"
    if biased:
        return f"{in_words(biased)} would bias them. Fit without, or use a split-half analysis"
    if options.get("loss") == "absolute":
        return "--loss absolute has no curvature. Use --loss huber"
    if fit.shape[mode] < max(_FEWEST_SAMPLES, fit.rank + 2):
        return f"mode {mode} has too few samples for them. Give the mode of the samples"
    if is_too_large(fit.shape, fit.rank, mode):
        return (
            f"it is too large, with over {MOST_UNKNOWNS} loadings outside its longest mode, or "
            "over 2²⁸ pairs of loadings. Use a split-half analysis"
        )
    return None


def one_sample(fit: FitRecord, data: object, mode: int, position: int) -> tuple[Array, Array]:
    """The data, and what the model expects of it, in the data's units. Not collective."""
    box = list(whole(fit.shape))
    box[mode] = slice(position, position + 1)
    with _beside(fit, DataOptions(data), ALONE, "a picture of a sample", as_fitted=False) as found:
        measured = found.tensor.values(tuple(box))
    values = frame_of(fit).preprocessing.restore(
        full_tensor(fit.weights, fit.factors, tuple(box)), tuple(box)
    )
    return measured.squeeze(mode), fitted_loss(fit.options).expected(values).squeeze(mode)


@contextlib.contextmanager
def _beside(
    fit: FitRecord, data: DataOptions, world: Team, purpose: str, *, as_fitted: bool
) -> Iterator[Distributed]:
    """The data, read and cut as the fit's own was; and `as_fitted`, preprocessed too."""
    data = dataclasses.replace(data, like=frame_of(fit), layout="slabs")
    if as_fitted:
        data = dataclasses.replace(data, center=list(fit.offsets), scale=list(fit.scales))
    with contextlib.ExitStack() as stack:
        with quietly():
            job = dense_job(fit.shape, fit.rank, purpose, masked=True)
            found = stack.enter_context(distribute(data, world, lambda _: job))
        yield found
