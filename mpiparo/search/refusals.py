"""The one table of options that do not go together. docs/losses.md shows it to users."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from mpiparo import defaults
from mpiparo.errors import InputError
from mpiparo.objective.constraints.specs import PENALTIES
from mpiparo.objective.evaluation import AMONG_ZEROS
from mpiparo.objective.losses import as_loss
from mpiparo.objective.losses.squares import SQUARES
from mpiparo.solvers.options import RANK1_METHODS

SPARSE, SPARSE_AMONG_ZEROS = "--storage sparse", "--storage sparse --absent zero"
STREAMED, GAPS = "--storage streamed", "missing entries"
DENSE_RESIDUE, FACTORED_RESIDUE = "--residue dense", "--residue factored"
DIRECT = 'linear_solver="direct"'


class Refusal(NamedTuple):
    """Each of `these` with each of `others`, anywhere or only `in_one_mode`.

    Options are written as on the command line, and constraints by their kind alone.
    """

    these: Sequence[str]
    others: Sequence[str]
    reason: str
    remedy: str = "Leave one of the two out."
    in_one_mode: bool = False
    verb: str = "does not support"


def _uneven() -> list[str]:
    """The options under which entries no longer count alike."""
    losses = [f"--loss {name}" for name in defaults.LOSSES if as_loss(name) != SQUARES]
    return [*losses, "--entry-weights"]


def refusals() -> list[Refusal]:
    losses = {f"--loss {name}": as_loss(name) for name in defaults.LOSSES}
    positive = [name for name, loss in losses.items() if loss.needs_positive_model]
    bounded = [name for name, loss in losses.items() if loss.lowest > float("-inf")]
    changed = [*_uneven(), "--ridge"]
    steps = [f"--rank1 {name}" for name in RANK1_METHODS if name != "als"]
    constraints = list(defaults.CONSTRAINTS)
    return [
        Refusal(
            ["orthogonal"],
            ["nonneg"],
            "Nonnegative columns are orthogonal only if they do not overlap, which would put each "
            "index into a single component.",
            "Give --nonneg only the other modes; or use sparse with nonneg for little overlap.",
            in_one_mode=True,
        ),
        Refusal(
            ["orthogonal"],
            [kind for kind in constraints if kind not in ("orthogonal", "nonneg", "tied")],
            "Few factors or none could meet both.",
            in_one_mode=True,
        ),
        Refusal(["orthogonal"], positive, "That loss keeps every factor nonnegative."),
        Refusal(["--method paro"], ["orthogonal", "tied"], "PARO updates each vector by itself."),
        Refusal(
            ["l1"],
            ["unimodal", "smooth", "sparse"],
            "No exact step meets both.",
            in_one_mode=True,
        ),
        Refusal(
            [f"--{step}" for step in defaults.PREPROCESSING],
            ["tied"],
            "The modes would no longer be alike.",
            "Centre or scale both beforehand.",
            in_one_mode=True,
        ),
        Refusal(
            ["unimodal"],
            ["sparse"],
            "The zeros could break the peak apart.",
            "Use unimodal with nonneg, whose tails can be zero.",
            in_one_mode=True,
        ),
        Refusal(["--method gn", *steps], constraints + positive, "Its steps are unconstrained."),
        Refusal(
            ["--init epc"], constraints + changed, "The correction is for plain least squares."
        ),
        Refusal(
            ["--target-error"],
            [*changed, *PENALTIES],
            "The relative error is not what is minimised.",
        ),
        Refusal(
            [f"--{step}" for step in defaults.PREPROCESSING],
            bounded,
            "The data would no longer be counts or proportions.",
            verb="has no meaning under",
        ),
        Refusal(
            ["--center"],
            ["nonneg"],
            "Centring across a mode makes its loadings sum to zero.",
            "Give --nonneg only the other modes.",
            in_one_mode=True,
        ),
        Refusal(
            ["--center", "--init svd", "--init epc", DIRECT],
            [SPARSE],
            "They need the dense tensor.",
        ),
        Refusal(
            [DENSE_RESIDUE, *(name for name, loss in losses.items() if loss not in AMONG_ZEROS)],
            [SPARSE_AMONG_ZEROS],
            "They must visit every zero.",
        ),
        Refusal(
            ["--method paro", "--method gn", "--init svd", "--init epc"],
            [STREAMED],
            "They need the tensor in memory.",
        ),
        Refusal(
            [FACTORED_RESIDUE],
            [*_uneven(), GAPS],
            "Only under plain least squares is the residue a sum of past misfits.",
            "Use --residue dense.",
        ),
    ]


def clashes(features: Collection[str], in_one_mode: bool) -> Iterator[tuple[str, str, Refusal]]:
    if "--method paro" in features and {*_uneven(), GAPS} & {*features}:
        features = [*features, DENSE_RESIDUE]
    for refusal in refusals():
        if refusal.in_one_mode == in_one_mode:
            these, others = ([f for f in side if f in features] for side in refusal[:2])
            yield from ((this, other, refusal) for this in these for other in others)


def check_together(features: Collection[str]) -> None:
    for this, other, refusal in clashes(features, False):
        raise InputError(
            f"{_as_flag(this)} {refusal.verb} {_as_flag(other)}. {refusal.reason} {refusal.remedy}"
        )


def check_modes(features: Iterable[Collection[str]]) -> None:
    """Given those of each mode."""
    for mode, own in enumerate(features):
        for this, other, refusal in clashes(own, True):
            both = " and ".join(
                sorted([this.replace("--center", "centred").replace("--scale", "scaled"), other])
            )
            raise InputError(
                f"mode {mode} cannot be both {both}. {refusal.reason} {refusal.remedy}"
            )


def obstacles(features: Collection[str]) -> dict[str, str]:
    """An option that sparse storage does not support, for each meaning of absent entries; and one
    that "streamed" storage does not."""
    found: dict[str, str] = {}
    for this, storage, _ in clashes([*features, SPARSE, SPARSE_AMONG_ZEROS, STREAMED], False):
        if this not in features:
            this = "--method paro with gaps, weights or a loss"
        if storage == SPARSE:
            this += ", which fills in every entry," * (this == "--center")
            found = dict.fromkeys(defaults.ABSENT, this) | found
        elif storage == SPARSE_AMONG_ZEROS:
            found.setdefault("zero", f"{this}, among zeros,")
        elif storage == STREAMED:
            found.setdefault("streamed", this)
    return found


def _as_flag(feature: str) -> str:
    if feature == "nonneg":
        return "--nonneg"
    return f"--constrain {feature}" if feature in defaults.CONSTRAINTS else feature
