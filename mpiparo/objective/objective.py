"""What solvers minimise, and all that they may ask of it. Methods are collective."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Self, TypeVar

from mpiparo.arrays import Array, Shape
from mpiparo.data.core import Core
from mpiparo.data.tensor import TensorData
from mpiparo.objective.constraints import Constraints, by_mode, restricted
from mpiparo.objective.datafit import Datafit, FactorUpdate, Remarks
from mpiparo.objective.least_squares import least_squares
from mpiparo.objective.penalty import Penalty
from mpiparo.objective.shrinkage import Shrinkage
from mpiparo.objective.ties import Sweep, Ties

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Objective:
    """Data under a loss, plus any penalty, over the models that meet the constraints.

    Its errors are those of `Datafit` with the penalty added, and so rise with the objective.
    `at_noise` gathers the errors of the models whose residuals were found to be noise.
    """

    datafit: Datafit
    constraints: Constraints
    penalty: Penalty | None = None
    at_noise: list[float] = field(default_factory=list)

    @classmethod
    def of(
        cls, datafit: Datafit, constraints: Constraints, ridge: float, shrinks: bool = False
    ) -> Self:
        """With the penalty that a ridge, smooth modes and shrinkage call for."""
        if shrinks:
            return cls(datafit, constraints, Shrinkage.of(datafit, constraints, ridge))
        if ridge or any(rule.penalised for rule in constraints):
            return cls(datafit, constraints, Penalty(datafit, constraints, ridge))
        return cls(datafit, constraints)

    @classmethod
    def plain(cls, data: TensorData, core: Core | None = None) -> Self:
        """Least squares over all models."""
        return cls(least_squares(data, core), by_mode(len(data.shape)))

    def under(self, datafit: Datafit) -> Self:
        penalty = self.penalty and dataclasses.replace(self.penalty, datafit=datafit)
        return dataclasses.replace(self, datafit=datafit, penalty=penalty)

    def on(self, data: TensorData) -> Self:
        """For the same data, arranged differently among the processes."""
        if data is self.data:
            return self
        return self.under(dataclasses.replace(self.datafit, data=data))

    def on_core(self, core: Core) -> Self:
        """For a stand-in, with errors as models have them on the data once they are lifted."""
        data = core.approximation() if restricted(self.constraints) else core.shared
        return self.under(least_squares(data, core))

    @property
    def data(self) -> TensorData:
        return self.datafit.data

    @property
    def shape(self) -> Shape:
        return self.datafit.data.shape

    @property
    def precision(self) -> float:
        return self.datafit.data.precision

    @property
    def observed_share(self) -> float:
        return self.datafit.data.observed_share

    @property
    def ridge(self) -> float:
        return self.penalty.ridge if self.penalty else 0.0

    @property
    def shrinks(self) -> bool:
        return self.penalty is not None and self.penalty.shrinks

    @property
    def is_quadratic(self) -> bool:
        """Whether each mode's equations are the objective itself, and not its local parabola."""
        datafit = self.datafit
        return datafit.is_quadratic and not (
            datafit.judges_before_sweeps or self.shrinks or self._ties
        )

    @property
    def is_relative_error(self) -> bool:
        """Whether its errors are ‖Y − X‖/‖Y‖."""
        return self.datafit.is_quadratic and self.penalty is None

    @property
    def needs_positive_model(self) -> bool:
        return self.datafit.loss.needs_positive_model

    def agree(self, value: T) -> T:
        return self.datafit.data.agree(value)

    def tied(self, vectors: Array) -> Array:
        """What some vectors stand for, if modes are tied."""
        return self._ties.applied(vectors, self.shape) if self._ties else vectors

    def errors(self, weights: Array, vectors: Array) -> Array:
        vectors = self.tied(vectors)
        return self.penalised(weights, vectors, self.datafit.errors(weights, vectors))

    def errors_to_sweep(self, weights: Array, vectors: Array) -> Array:
        vectors = self.tied(vectors)
        return self.penalised(weights, vectors, self.datafit.errors_to_sweep(weights, vectors))

    def penalised(self, weights: Array, vectors: Array, errors: Array) -> Array:
        """The datafit's errors, with the penalty."""
        return self.penalty.added(weights, vectors, errors) if self.penalty else errors

    def relative_errors(self, weights: Array, vectors: Array, errors: Array) -> Array:
        """‖Y − X‖/‖Y‖, of models that have these `errors`."""
        if self.penalty and self.datafit.is_quadratic:
            return self.penalty.removed(weights, vectors, errors)
        return self.datafit.relative_errors(weights, vectors, errors)

    def negative_gradient(
        self, weights: Array, vectors: Array, expected: Array
    ) -> tuple[Array, Array]:
        """The datafit's, with the ridge's. Gauss-Newton takes no other penalty."""
        errors, descent = self.datafit.negative_gradient(weights, vectors, expected)
        if self.penalty:
            descent -= self.ridge * weights[..., None] * vectors
        return self.penalised(weights, vectors, errors), descent

    def sweep(
        self, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, Array, Array]:
        """The datafit's, with the penalty in each mode's equations."""
        weights, vectors, errors = self._through(self.datafit.sweep, weights, vectors, update)
        return weights, vectors, self.penalised(weights, vectors, errors)

    def swept(self, weights: Array, vectors: Array, update: FactorUpdate) -> tuple[Array, Array]:
        weights, vectors = self._through(self.datafit.swept, weights, vectors, update)
        return weights, vectors

    def _through(
        self, sweep: Sweep, weights: Array, vectors: Array, update: FactorUpdate
    ) -> tuple[Array, ...]:
        def penalised(weights: Array, vectors: Array, update: FactorUpdate) -> tuple[Array, ...]:
            if self.penalty:
                update = self.penalty.within(update, weights, vectors)
            return sweep(weights, vectors, update)

        if self._ties:
            return self._ties.swept(penalised, weights, vectors, self.shape, update)
        return penalised(weights, vectors, update)

    @functools.cached_property
    def _ties(self) -> Ties | None:
        return Ties.of(self.constraints)

    def remarks(self, weights: Array, vectors: Array) -> Remarks:
        """On one fitted model."""
        curvature = self.datafit.remark(weights, vectors, found := Remarks())
        if self.penalty:
            self.penalty.remark(weights, vectors, found, curvature)
        return found
