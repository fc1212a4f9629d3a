"""The checkpoint of a search. See docs/schemes.md. The file calls a worker's state a station."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from mpiparo.formats.files import replacing
from mpiparo.formats.hdf5 import check_version, hdf5_image
from mpiparo.formats.readers.detect import marked_hdf5
from mpiparo.schemes.chains import Chains
from mpiparo.schemes.findings import Findings
from mpiparo.schemes.scheme_file import from_json
from mpiparo.schemes.worker import WorkerState
from mpiparo.schemes.writing import json_text

FORMAT_VERSION = 1
_MARK = "mpiparo_scheme_checkpoint"
_CHAINS = [field.name for field in dataclasses.fields(Chains)]
_NUMBERS, _LISTS = ("stream", "turn", "record"), ("solved", "unprobed")


@dataclass(frozen=True)
class Stored:
    """`identity` must be the same for a search to be resumed. `streams` counts those ever used."""

    identity: dict[str, Any]
    findings: Findings
    states: Sequence[WorkerState] = ()
    streams: int = 0
    seconds: float = 0.0


def write_checkpoint(path: str, stored: Stored) -> None:
    best = stored.findings.best

    def fill(file: h5py.File) -> None:
        file.attrs.update({_MARK: True, "format_version": FORMAT_VERSION})
        file.attrs.update(streams=stored.streams, seconds=stored.seconds)
        file.attrs["identity"] = json.dumps(stored.identity)
        file.attrs["findings"] = json.dumps(vars(stored.findings) | {"best": None})
        if best is not None:
            file["scheme"] = json_text(best)
        for index, state in enumerate(stored.states):
            group = file.create_group(f"stations/{index}")
            group.attrs.update({name: getattr(state, name) for name in _NUMBERS})
            group.update({name: np.array(getattr(state, name)) for name in _LISTS})
            group.update(vars(state.chains))

    with replacing(path) as draft:
        draft.write_bytes(hdf5_image(fill))


def read_checkpoint(path: str) -> Stored | None:
    """None if the file is something else. A stored scheme is verified again."""
    with marked_hdf5(path, _MARK) as file:
        if file is None:
            return None
        check_version(path, file.attrs["format_version"], FORMAT_VERSION)
        best = from_json(file["scheme"][()], path) if "scheme" in file else None
        return Stored(
            identity=json.loads(file.attrs["identity"]),
            findings=Findings(**json.loads(file.attrs["findings"]) | {"best": best}),
            states=[_state(file[f"stations/{i}"]) for i in range(len(file["stations"]))],
            streams=int(file.attrs["streams"]),
            seconds=float(file.attrs["seconds"]),
        )


def _state(group: h5py.Group) -> WorkerState:
    fields = {name: group.attrs[name].item() for name in _NUMBERS}
    fields |= {name: list(group[name][()]) for name in _LISTS}
    return WorkerState(chains=Chains(*(group[name][()] for name in _CHAINS)), **fields)
