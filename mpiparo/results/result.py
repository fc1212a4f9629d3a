"""What the library returns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from mpiparo.analysis.diagnostics import Diagnostics, Start
from mpiparo.analysis.ranks import RankSummary
from mpiparo.arrays import Array
from mpiparo.checks import as_path
from mpiparo.formats.export import export_model
from mpiparo.formats.files import PathLike
from mpiparo.kernels.rebuild import full_tensor
from mpiparo.model import Model
from mpiparo.results import plots, summaries
from mpiparo.results.result_file import write_result
from mpiparo.search.records import History
from mpiparo.search.stopping import StopReason

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Model):
    """A fitted CP model and the record of its run. It unpacks as `weights, factors`.

    Attributes
    ----------
    weights, factors
        (R,), nonnegative and descending; and one (I_n, R) matrix of unit columns per mode. In every
        mode but the last unconstrained one, a column's entry of largest magnitude is positive.
        Fixed columns keep their places and directions.
    relative_error
        ‖Y − X‖/‖Y‖ over the observed entries, for this very model.
    objective
        What was minimised: Σ w ℓ(y, x) over the observed entries, plus any penalty.
    n_iter, history
        The iterations and the course of the best start.
    starts
        The outcome of every start.
    """

    relative_error: float
    objective: float = math.nan
    n_iter: int
    stop_reason: StopReason
    history: History
    starts: tuple[Start, ...]
    diagnostics: Diagnostics
    method: str
    layout: str
    processes: int
    seed: int
    seconds: float
    options: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Any:
        """Tools made for TensorLy's models take the weights as item 0 and the factors as item 1."""
        return (self.weights, self.factors)[index]

    def __repr__(self) -> str:
        return summaries.with_remarks(summaries.of_fit(self), self)

    def save(self, path: PathLike) -> None:
        """Write the result as HDF5, replacing any such file. Under MPI, call it on one process."""
        write_result(self, path)

    def export(self, path: PathLike, format: str | None = None) -> None:
        """Write the model as "npz", "mat", "ktensor" or "csv"; by default as the suffix says."""
        export_model(self, as_path("the output", path), format)

    def plot(self, path: PathLike | None = None, *, kind: str = "summary") -> "Figure":
        """Draw the "summary", "factors" or "convergence", and save it if given a path."""
        return _saved(plots.plot_fit(self, kind), path)

    def to_array(self) -> Array:
        """The model as a full tensor, which has values in the data's gaps too.

        Under the Bernoulli loss they are logits.
        """
        return full_tensor(self.weights, self.factors)

    def to_tensorly(self) -> Any:
        """A TensorLy `CPTensor`. The weights go into the first factor, as its solvers expect."""
        import tensorly

        factors = [self.factors[0] * self.weights, *self.factors[1:]]
        return tensorly.cp_tensor.CPTensor((None, [tensorly.tensor(f) for f in factors]))

    def to_pyttb(self) -> Any:
        """A pyttb `ktensor`."""
        import pyttb

        return pyttb.ktensor(self.factors, self.weights)


@dataclass(frozen=True, eq=False, repr=False)
class Rank1:
    """A rank-1 approximation, which unpacks as `weight, vectors`. `result` has it as a CP model."""

    result: Result

    @property
    def weight(self) -> float:
        """σ, which at the global optimum is the tensor's spectral norm."""
        return float(self.result.weights[0])

    @property
    def vectors(self) -> list[Array]:
        return [factor[:, 0] for factor in self.result.factors]

    @property
    def relative_error(self) -> float:
        return self.result.relative_error

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weight, self.vectors))

    def __repr__(self) -> str:
        return summaries.with_remarks(summaries.of_single_term(self.result), self.result)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan:
    """Fits at several ranks, and the rank that they support best.

    Attributes
    ----------
    results
        The best model of each rank.
    suggested_rank
        None only if the scan was stopped before its first row.
    stop_reason
        Why the scan was cut short; None if it is complete.
    """

    rows: tuple[RankSummary, ...]
    results: Mapping[int, Result]
    suggested_rank: int | None
    reason: str
    stop_reason: StopReason | None

    def __repr__(self) -> str:
        return summaries.of_scan(self.rows, self.suggested_rank, self.reason)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the table; save it too, given a .png, .svg or .pdf."""
        return _saved(plots.plot_scan(self.rows, self.suggested_rank or 0, self.reason), path)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `result` has the best model so far, or the rows of a scan so far."""

    def __init__(self, result: Result | Scan) -> None:
        super().__init__("interrupted; the best so far is this exception's `result`")
        self.result = result


def _saved(figure: "Figure", path: PathLike | None) -> "Figure":
    if path is not None:
        plots.save_figure(figure, as_path("the output", path))
    return figure
