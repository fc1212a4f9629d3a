"""What the library returns."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpiparo.analysis.projection import Projection, project
from mpiparo.analysis.ranks import RankSummary
from mpiparo.arrays import Array, format_bytes, format_shape, whole
from mpiparo.checks import as_path
from mpiparo.data.options import DataOptions
from mpiparo.data.preprocessing import Preprocessing
from mpiparo.errors import InputError, extra
from mpiparo.formats.export import export_model
from mpiparo.formats.files import PathLike
from mpiparo.formats.hints import Words
from mpiparo.kernels.rebuild import full_tensor
from mpiparo.model import Model
from mpiparo.naming import Mode
from mpiparo.parallel.resources import memory_limit
from mpiparo.parallel.team import private_team
from mpiparo.results import loadings, plots, summaries
from mpiparo.results.origin import Origin
from mpiparo.results.own_data import standard_errors
from mpiparo.results.pages import notebook
from mpiparo.results.pages.report import write_report
from mpiparo.results.places import places_of
from mpiparo.results.record import FitRecord, frame_of
from mpiparo.results.result_file import write_result
from mpiparo.search.stopping import StopReason

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURELY_FITS = 2**26


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(FitRecord):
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
        What was minimised: Σ w ℓ(y, x) over the observed entries, plus any penalty or shrinkage.
    n_iter, history
        The iterations and the course of the best start.
    starts
        The outcome of every start.
    slice_errors
        For each mode, each slice's share of the squared error, or of the loss.
    offsets, scales
        By mode, what `center` subtracted and what `scale` divided by. The weights, factors and
        errors are then those of the preprocessed data.
    set_aside
        The (n, N) indices of the outliers that a robust fit left out of its objective. None if it
        sought none.
    provenance
        The "versions" that made it, and the "paths" of its inputs.
    shared
        The fit's "mask" and "weights", if they were the same along some modes, whose sizes are 1.
    """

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

    def _repr_html_(self) -> str:
        return notebook.of_fit(self)

    def export(self, path: PathLike, format: str | None = None) -> None:
        """Write "npz", "mat", "ktensor", "csv" or "openfluor"; by default as the suffix says."""
        export_model(self, as_path("the output", path), format)

    def to_pandas(self) -> dict[str, Any]:
        """For each mode's name, a DataFrame of its labels by the components."""
        return loadings.as_frames(self, self.factors)

    def top(self, n: int = 5) -> Any:
        """A DataFrame of each component's `n` loadings of largest magnitude in each mode."""
        return extra("pandas", "tables", "a table").DataFrame(loadings.top_records(self, n))

    def fmax(self, mode: Mode = 0) -> Array:
        """(samples, R): each component's value at its peak, such as its greatest fluorescence."""
        return loadings.fmax(self, frame_of(self).number("--mode", mode))

    def aligned(self, other: object) -> "Result":
        """The same model, with its components in the order and signs of another model's.

        They are compared in the modes that have the same size and labels in both.
        """
        return dataclasses.replace(self, **loadings.aligned(self, Origin.of(other).model))

    def standard_errors(
        self,
        data: object,
        mode: Mode = 0,
        *,
        dataset: str | None = None,
        mask: object = None,
        entry_weights: object = None,
        comm: Any = None,
    ) -> list[Array]:
        """An array like each of the `factors`, from a jackknife over the samples along a mode.

        `data` is the model's own. A mask or weights are needed only if the result does not
        remember them. A model that has no such errors, such as a degenerate one, is refused.
        """
        options = DataOptions.among(locals(), data)
        with private_team(comm) as world:
            return standard_errors(self, options, mode, world)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        kind: str = "summary",
        modes: Sequence[Mode] | None = None,
        components: Sequence[int] | None = None,
        data: object = None,
        errors: Sequence[Array] | None = None,
        condition: object = None,
        sample: object = None,
        mode: Mode | None = None,
    ) -> "Figure":
        """Draw a picture, and save it if given a path.

        Parameters
        ----------
        kind
            "summary", "factors" or "convergence"; "grid", with a row for each component; "top"
            labels; the samples' "scores"; one "sample" beside its model; "outliers"; or a
            "landscape" or an "image" over two modes.
        data, errors
            The model's own data, or its `standard_errors`. Either adds 95% intervals.
        condition
            A group or a number to colour each sample by: in order, or by label in a dict, a
            Series or a file of two columns.
        sample, mode
            The label or position of the one to show, by default the worst fitted; and their mode.
        """
        choices = {k: v for k, v in locals().items() if k not in ("self", "path")}
        return _saved(plots.plot_fit(self, **choices), path)

    def report(
        self,
        path: PathLike,
        *,
        data: object = None,
        errors: Sequence[Array] | None = None,
        scan: "Scan | None" = None,
        validation: "Validation | None" = None,
        mode: Mode = 0,
    ) -> None:
        """Write one HTML file to read offline, replacing any such file. See `plot` for the rest."""
        write_report(self, path, mode, data, errors, scan, validation)

    def to_array(self) -> Array:
        """The model as a full tensor in the data's units, with values in the data's gaps too.

        Under the Bernoulli loss they are logits.
        """
        size = 8 * math.prod(self.shape)
        if size > _SURELY_FITS and size > (room := memory_limit().size):
            raise InputError(
                f"the full {format_shape(self.shape)} tensor would take "
                f"{format_bytes(min(size, 2**1000))}, more than the {format_bytes(room)} of "
                "memory. Ask for the entries that you need, with `at`."
            )
        values = full_tensor(self.weights, self.factors)
        return Preprocessing(self.offsets, self.scales).restore(values, whole(self.shape))

    def at(self, indices: object) -> Array:
        """The values of `to_array` at some entries, without the full tensor.

        Give a row for each entry, of positions (whole numbers) or labels. Or give labels under the
        modes' names, as a dict or a data frame. An unknown label gets NaN, with a warning.
        """
        frame = frame_of(self)
        return places_of(indices, frame).values(self, frame)

    def project(
        self,
        new: object,
        mode: Mode = 0,
        *,
        dataset: str | None = None,
        modes: Words = None,
        read_as: Words = None,
        absent: str | None = None,
        duplicates: str | None = None,
        mask: object = None,
        missing_value: float | None = None,
        entry_weights: object = None,
        exclude: object = None,
        storage: str = "auto",
        memory: float | str | None = None,
        comm: Any = None,
    ) -> Projection:
        """Scores for new samples along a mode, with the other factors as they are.

        `new` is any input of `decompose`, or one sample without that mode. It is read,
        preprocessed and judged as the model's own data was. The keywords are those of `decompose`,
        and replace what the result remembers.
        """
        data = DataOptions.among(locals(), new)
        with private_team(comm) as world:
            return project(self, frame_of(self), self.options, data, mode, world)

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

    def _repr_html_(self) -> str:
        return notebook.of_scan(self.rows, self.suggested_rank, self.reason)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the table; save it too, given a .png, .svg or .pdf."""
        return _saved(plots.plot_scan(self.rows, self.suggested_rank or 0, self.reason), path)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation:
    """How far the models of halves of the samples agree.

    Attributes
    ----------
    congruence
        (splits, modes, R): the cosine between the two halves' vectors, NaN in the split mode. The
        components are in the order of `result`.
    match
        The mean, over splits and components, of the product of those cosines.
    passed, verdict
        Whether the components are reproduced, and a sentence that says why.
    result, halves
        The model of all samples; and for each split two models, ordered and signed like it.
    stop_reason
        Why only some of the splits were made; None if all were.
    """

    mode: int
    congruence: Array
    match: float
    passed: bool
    verdict: str
    result: Result
    halves: tuple[tuple[Model, Model], ...]
    stop_reason: StopReason | None = None

    def __repr__(self) -> str:
        return summaries.of_validation(
            self.result, self.mode, self.congruence, self.match, self.verdict
        )

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the halves' factors over one another; save it too, given a .png, .svg or .pdf."""
        figure = plots.plot_halves(
            self.result, self.mode, self.congruence, self.halves, self.verdict
        )
        return _saved(figure, path)


def _saved(figure: "Figure", path: PathLike | None) -> "Figure":
    if path is not None:
        plots.save_figure(figure, as_path("the output", path))
    return figure
