"""The folder that a scan writes: a table in JSON, and a result for each rank."""

import dataclasses
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpiparo.formats.files import PathLike, replacing
from mpiparo.formats.hdf5 import check_version
from mpiparo.formats.readers.request import reading
from mpiparo.search.stopping import StopReason

FORMAT_VERSION = 2
TABLE = "scan.json"


def model_path(folder: PathLike, rank: int) -> Path:
    return Path(folder) / f"rank-{rank}.h5"


def scan_folder(path: PathLike) -> Path | None:
    """The folder of a scan, given that or its table; None for anything else."""
    folder = Path(path).parent if Path(path).name == TABLE else Path(path)
    return folder if (folder / TABLE).is_file() else None


def write_table(folder: PathLike, table: dict[str, Any]) -> None:
    """`table` has the keys `rows`, `suggested_rank`, `reason`, `stop_reason` and `split_mode`."""
    rows = [dataclasses.asdict(row) for row in table["rows"]]
    text = json.dumps({"format_version": FORMAT_VERSION, **table, "rows": rows}, indent=1)
    with replacing(Path(folder) / TABLE) as draft:
        draft.write_text(text + "\n")


def read_split_mode(folder: PathLike) -> int | None:
    """None if the table does not say."""
    with reading(name := os.fsdecode(Path(folder) / TABLE)):
        return json.loads(Path(name).read_bytes()).get("split_mode")


def read_table(folder: PathLike, row_type: Callable[..., object]) -> dict[str, Any]:
    """The inverse of `write_table`, given the dataclass of its rows."""
    name = os.fsdecode(Path(folder) / TABLE)
    with reading(name):
        table = json.loads(Path(name).read_bytes())
        check_version(name, table["format_version"], FORMAT_VERSION)
        return {
            "rows": tuple(row_type(**row) for row in table["rows"]),
            "suggested_rank": table["suggested_rank"],
            "reason": table["reason"],
            "stop_reason": table["stop_reason"] and StopReason(table["stop_reason"]),
        }
