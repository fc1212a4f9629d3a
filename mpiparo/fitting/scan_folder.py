"""Where a scan keeps its table, its models and its checkpoints."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpiparo.analysis.ranks import RankSummary
from mpiparo.errors import InputError
from mpiparo.fitting.options import input_paths
from mpiparo.fitting.restart import Restart, predates_safeguards
from mpiparo.formats.files import cannot_write, check_writable, same_file
from mpiparo.parallel.team import Team
from mpiparo.results.result import Result
from mpiparo.results.result_file import read_result
from mpiparo.results.scan_file import TABLE, model_path, read_split_mode, read_table
from mpiparo.search.checkpoint import read_identity


@dataclass(frozen=True)
class Folder:
    """A folder, and the keywords of the scan that is to use it."""

    path: Path
    keywords: Mapping[str, Any]

    @contextlib.contextmanager
    def prepared(self, world: Team, ranks: Sequence[int]) -> Iterator[None]:
        """Make the folder, and refuse now what would fail later. If it stays empty, it goes."""
        inner = self.path / "checkpoints"
        new = world.on_root(lambda: [p for p in (inner, *inner.parents) if not os.path.lexists(p)])
        try:
            world.on_root(lambda: self._prepare(ranks))
            yield
        finally:
            for path in new if world.is_root else ():
                with contextlib.suppress(OSError):
                    path.rmdir()

    def _prepare(self, ranks: Sequence[int]) -> None:
        checkpoints = self.path / "checkpoints"
        resume, force = self.keywords["resume"], self.keywords["force"]
        if not (resume or force) and any(checkpoints.glob("*.h5")):
            raise InputError(
                f"{self.path} holds a scan already. Add --resume to go on with it, or --force."
            )
        try:
            checkpoints.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(self.path, error) from error
        replace = force or (resume and any(checkpoints.glob("*.h5")))
        for path in (self.path / TABLE, *(model_path(self.path, rank) for rank in ranks)):
            check_writable(path, replace=replace, keep=input_paths(self.keywords))

    def stored(self) -> dict[str, Any] | None:
        """What one of the checkpoints belongs to, if they are to be resumed."""
        return next(self._identities(), None)

    def finished(self) -> tuple[dict[int, RankSummary], dict[int, Result], int | None]:
        """The rows and the models of a scan that is resumed, and the mode that it split."""
        if not (self.keywords["resume"] and (self.path / TABLE).is_file()):
            return {}, {}, None
        kept = [
            row
            for row in read_table(self.path, RankSummary)["rows"]
            if model_path(self.path, row.rank).is_file()
            and model_path(self.path / "checkpoints", row.rank).is_file()
        ]
        models = {row.rank: Result(**read_result(model_path(self.path, row.rank))) for row in kept}
        return {row.rank: row for row in kept}, models, read_split_mode(self.path)

    def is_older(self) -> bool:
        return any(map(predates_safeguards, self._identities()))

    def _identities(self) -> Iterator[dict[str, Any] | None]:
        paths = (
            sorted((self.path / "checkpoints").glob("rank-*.h5")) if self.keywords["resume"] else []
        )
        return map(read_identity, paths)

    def clear(self) -> None:
        """With `force`, remove an earlier scan, whose other ranks would pass for this one's."""
        if self.keywords["resume"] or not self.keywords["force"]:
            return
        stored = list((self.path / "checkpoints").glob("rank-*.h5"))
        for path in (self.path / TABLE, *(self.path / each.name for each in stored), *stored):
            if not any(same_file(path, other) for other in input_paths(self.keywords)):
                try:
                    path.unlink(missing_ok=True)
                except OSError as error:
                    raise cannot_write(path, error) from error

    def restart(self, world: Team, name: str) -> Restart:
        return Restart.find(world, self.path / "checkpoints" / f"{name}.h5", self.keywords)
