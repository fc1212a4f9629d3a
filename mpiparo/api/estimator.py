"""CP as a scikit-learn transformer."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from mpiparo import defaults
from mpiparo.api.decompose import decompose
from mpiparo.arrays import Array
from mpiparo.errors import InputError, extra
from mpiparo.fitting.options import Modes
from mpiparo.kernels.rebuild import full_tensor
from mpiparo.objective.losses import as_loss
from mpiparo.results.record import frame_of
from mpiparo.results.result import Result

try:
    from sklearn.base import BaseEstimator, TransformerMixin

    _BASES: Any = TransformerMixin, BaseEstimator
except ImportError:
    # `from mpiparo import *` must work without it.
    _BASES = ()


class CP(*_BASES):  # type: ignore[misc]
    """Turns each sample along the first mode into its `rank` scores.

    Parameters
    ----------
    sample_shape
        That of one sample, if an earlier step of a pipeline hands the samples on as rows.
    random_state
        As `rng` of `decompose`, whose other arguments these are.

    Attributes
    ----------
    result_
        The fitted `Result`.
    """

    def __init__(
        self,
        rank: int = 2,
        *,
        nonneg: Modes = False,
        loss: Any = "squares",
        constraints: Mapping[Any, object] | None = None,
        ridge: float | None = None,
        center: Any = None,
        scale: Any = None,
        starts: int = 1,
        max_iter: int = defaults.MAX_ITER,
        tol: float = defaults.TOL,
        sample_shape: Sequence[int] | None = None,
        random_state: Any = 0,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        extra("sklearn", "sklearn", "mpiparo.CP")
        for name, value in given.items():
            setattr(self, name, value)

    def fit(self, X: Any, y: Any = None) -> Self:
        keywords = self.get_params(deep=False)
        del keywords["sample_shape"]
        rng = keywords.pop("random_state")
        # NumPy's older generator is scikit-learn's own.
        rng = int(rng.randint(2**31)) if isinstance(rng, np.random.RandomState) else rng
        self.result_ = decompose(self._samples(X), **keywords, rng=rng)
        self.n_iter_ = self.result_.n_iter
        return self

    def transform(self, X: Any) -> Array:
        """The scores, as `Result.project` gives them."""
        return self._fitted.project(self._samples(X)).scores

    def inverse_transform(self, X: Any) -> Array:
        """The samples that some scores stand for."""
        fit = self._fitted
        if 0 in fit.scales or set(fit.offsets) - {0}:
            raise InputError("scores cannot undo a centring or scaling within each sample.")
        values = full_tensor(np.ones(fit.rank), [np.asarray(X, float), *fit.factors[1:]])
        frame_of(fit).preprocessing.restore(values, (slice(None),) * values.ndim)
        values = as_loss(self.loss).expected(values)
        return values if self.sample_shape is None else values.reshape(len(values), -1)

    def score(self, X: Any, y: Any = None) -> float:
        """1 less the samples' mean squared relative error. It never falls as the rank grows."""
        return float(1 - np.nanmean(self._fitted.project(self._samples(X)).relative_errors ** 2))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        return np.array([f"component_{r}" for r in range(self._fitted.rank)], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    @property
    def _fitted(self) -> Result:
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(self, "result_")
        return self.result_

    def _samples(self, X: Any) -> Any:
        if self.sample_shape is None:
            return X
        try:
            return np.asarray(X, float).reshape(len(X), *self.sample_shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the samples do not have the shape {self.sample_shape} ({error}). Correct "
                "sample_shape."
            ) from error
