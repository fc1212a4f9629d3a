"""Where a fit keeps its checkpoint, and what it finds there. Everything here is collective."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mpiparo.checks import as_path
from mpiparo.data.distribution import Distributed
from mpiparo.fitting.options import FitOptions, input_paths
from mpiparo.objective.constraints.specs import smooth_axes
from mpiparo.parallel.team import Team
from mpiparo.search import checkpoint
from mpiparo.search.records import Snapshot


@dataclass(frozen=True)
class Restart:
    """A checkpoint file. `stored` describes the run in it, if that is to be resumed."""

    path: str
    stored: dict[str, Any] | None

    @classmethod
    def find(cls, world: Team, path: object, keywords: Mapping[str, Any]) -> Self:
        """For a run with these keywords."""

        def look() -> Any:
            name, keep = as_path("checkpoint", path), input_paths(keywords)
            read, kind = checkpoint.read_identity, "an mpiparo checkpoint"
            return cls(name, checkpoint.to_resume(name, read, kind, keywords, keep))

        return world.on_root(look)

    @property
    def residue(self) -> str:
        """The form of PARO's residue, which a run keeps wherever it is resumed."""
        return "auto" if self.stored is None else self.stored.get("residue", "dense")

    def check(self, world: Team, identity: dict[str, Any]) -> None:
        with world.together():
            checkpoint.check_identity(self.path, self.stored or {}, identity)

    def recall(self, world: Team, identity: dict[str, Any]) -> Snapshot:
        """The stored search without its residues, or an empty one."""
        if self.stored is None:
            return Snapshot()
        self.check(world, identity)
        return world.on_root(lambda: checkpoint.read_small_parts(self.path))


def predates_safeguards(stored: dict[str, Any] | None) -> bool:
    """Whether a checkpoint was begun by a release that neither shrank nor set outliers aside."""
    return stored is not None and "shrinkage" not in stored


def identity_of(distributed: Distributed, options: FitOptions, restart: Restart) -> dict[str, Any]:
    """What must be the same for a checkpoint to be resumed."""
    tensor, described = distributed.tensor, options.described()
    # What it comes to, `set_aside`, is all that matters.
    del described["keep_outliers"]
    if options.residue == "auto":
        described.pop("residue", None)
    if predates_safeguards(restart.stored):
        del described["shrinkage"], described["set_aside"]
    if options.starts == 1:
        # A lone start is paused at the limit, not finished, so it can be taken further.
        del described["max_iter"]
    return {
        "shape": tensor.shape,
        "dtype": tensor.block.dtype.name,
        "checksum": distributed.checksum(),
        **distributed.hints.described(),
        "smooth_axes": smooth_axes(options.spec.constraint_specs, distributed.frame),
        **distributed.storage(),
        **({"compressed": True} if tensor.is_sketched else {}),
    } | described
