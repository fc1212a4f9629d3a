"""Where a fit keeps its checkpoint, and what it finds there. Everything here is collective."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mpiparo.checks import as_path
from mpiparo.data.distribution import Distributed
from mpiparo.data.hashing import checksum
from mpiparo.data.sparse import Sparse
from mpiparo.fitting.options import FitOptions, input_paths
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

    def recall(self, world: Team, identity: dict[str, Any]) -> Snapshot:
        """The stored search without its residues, or an empty one."""
        if self.stored is None:
            return Snapshot()
        with world.together():
            checkpoint.check_identity(self.path, self.stored, identity)
        return world.on_root(lambda: checkpoint.read_small_parts(self.path))


def predates_safeguards(stored: dict[str, Any] | None) -> bool:
    """Whether a checkpoint was begun by a release that neither shrank nor set outliers aside."""
    return stored is not None and "shrinkage" not in stored


def identity_of(distributed: Distributed, settings: FitOptions, restart: Restart) -> dict[str, Any]:
    """What must be the same for a checkpoint to be resumed."""
    tensor, options = distributed.tensor, settings.described()
    # What it comes to, `set_aside`, is all that matters.
    del options["keep_outliers"]
    if predates_safeguards(restart.stored):
        del options["shrinkage"], options["set_aside"]
    if settings.starts == 1:
        # A lone start is paused at the limit, not finished, so it can be taken further.
        del options["max_iter"]
    fingerprint = distributed.checksum or f"{checksum(tensor)}{distributed.tensor.exponent:+d}"
    if distributed.entry_weights is not None:
        fingerprint += " " + checksum(dataclasses.replace(tensor, block=distributed.entry_weights))
    return {
        "shape": tensor.shape,
        "dtype": tensor.block.dtype.name,
        "checksum": fingerprint,
        **distributed.hints.described(),
        **({"storage": "sparse"} if isinstance(tensor, Sparse) else {}),
    } | options
