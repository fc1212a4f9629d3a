"""Examples as lists of serial jobs, and how processes share those.

A job's arguments decide all its random numbers and its batch, so its result is the same whichever
process runs it, and however many there are.
"""

import hashlib
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from matplotlib.figure import Figure

from mpiparo.formats.files import cannot_write, replacing
from mpiparo.parallel.team import Team

from .sizes import Size

Row: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """A call that gives rows of numbers. The `repr` of its arguments must identify them."""

    label: str
    work: Callable[..., list[Row]]
    arguments: tuple[object, ...]

    @property
    def file_name(self) -> str:
        digest = hashlib.sha256(repr((self.work.__name__, self.arguments)).encode()).hexdigest()
        return f"{re.sub('[^a-z0-9]+', '-', self.label.lower()).strip('-')}-{digest[:12]}.json"


@dataclass(frozen=True)
class Example:
    """`tabulate` and `draw` take the rows of all the `jobs`, in order."""

    title: str
    jobs: Callable[[Size], list[Job]]
    tabulate: Callable[[list[Row]], list[Row]]
    draw: Callable[[list[Row]], Figure]


def run(jobs: Sequence[Job], team: Team, folder: Path, resume: bool) -> list[Row]:
    """Do the jobs, keeping each one's rows in `folder`. Collective; process 0 gets all rows."""
    paths = [folder / job.file_name for job in jobs]
    pending = team.on_root(
        lambda: [index for index, path in enumerate(paths) if not (resume and path.exists())]
    )
    done = {}
    with team.together():
        _make_folder(folder)
        for index in pending[team.index :: team.size]:
            done[index] = jobs[index].work(*jobs[index].arguments)
            write_json(paths[index], done[index])
    for part in team.collect(done):
        done |= part
    rows: list[Row] = []
    with team.together():
        for index, path in enumerate(paths if team.is_root else []):
            rows += done[index] if index in done else json.loads(path.read_text())
    return rows


def write_json(path: Path, value: object) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(value) + "\n")


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from error
