"""The info command: what a file holds. Process 0 does the work."""

import math
from argparse import Namespace
from typing import Any, TypeAlias

import numpy as np

from mpiparo.api.stored import load, load_scan
from mpiparo.arrays import chunks, format_bytes, format_shape, whole
from mpiparo.cli import facts, scheme
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import READING, given
from mpiparo.errors import InputError
from mpiparo.formats import preview
from mpiparo.formats.hints import Hints
from mpiparo.formats.models import read_model
from mpiparo.formats.readers import open_tensor
from mpiparo.formats.source import Source
from mpiparo.model import Model, normalized
from mpiparo.parallel.resources import largest_whole_read, memory_limit
from mpiparo.results import summaries
from mpiparo.results.result_file import is_result
from mpiparo.results.scan_file import scan_folder
from mpiparo.search.checkpoint import read_identity, read_small_parts

_Description: TypeAlias = tuple[dict[str, Any], str]
# Above this many entries, reading every value would keep the user waiting.
_LARGEST_SURVEY = 2**27


def info(arguments: Namespace, console: Console) -> Exit:
    reading = given(arguments, *READING)
    known, text = console.world.on_root(lambda: _describe(arguments.file, reading))
    console.answer(known, text)
    if known["kind"] == "tensor":
        console.warn(*known["warnings"])
    return Exit.FINISHED


def _describe(paths: list[str], reading: dict[str, str]) -> _Description:
    path, several = paths[0], len(paths) > 1
    if not several and (own := _own_file(path)) is not None:
        for name in reading:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} is for tensors, and {path} holds none. Leave it out.")
        return own
    dataset, *words = map(reading.get, READING)
    hints = Hints.of(*words)
    limit = largest_whole_read(memory_limit().size)
    try:
        with open_tensor(paths, dataset=dataset, hints=hints, memory_limit=limit) as source:
            return _tensor(source)
    except InputError as refusal:
        # A file may hold a model beside its tensors, and then the tensors are what is asked for.
        if several or "is a CP model" not in str(refusal):
            raise
    return _model(read_model(path))


def _model(model: Model) -> _Description:
    model = Model(*normalized(model.weights, model.factors))
    known = {"shape": model.shape, "rank": model.rank, "weights": model.weights.tolist()}
    return {"kind": "model"} | known, summaries.of_model(model)


def _own_file(path: str) -> _Description | None:
    if scan_folder(path) is not None:
        scan = load_scan(path)
        return {"kind": "scan"} | facts.of_scan(scan), repr(scan)
    if is_result(path):
        result = load(path)
        return {"kind": "result"} | facts.of_fit(result), repr(result)
    if (identity := read_identity(path)) is not None:
        return _checkpoint(path, identity)
    return scheme.describe(path)


def _checkpoint(path: str, identity: dict[str, Any]) -> _Description:
    snapshot = read_small_parts(path)
    starts = [(start.error, start.iterations, snapshot.trace) for start in snapshot.finished]
    starts += [(p.error, p.iterations, p.trace) for p in snapshot.paused]
    error, iterations, trace = min(starts, key=lambda start: start[:2])
    if not np.array_equal(trace[:, 0], trace[:, -1], equal_nan=True):
        # Under a loss or a penalty, the error that solvers lower is not the relative one.
        error = float(trace[np.argsort(trace[:, -1])[0], 0])
    done = len(snapshot.finished)
    progress = {"relative_error": error, "iterations": iterations, "starts_done": done}
    rows = {
        "run": f"{identity['method']}, seed {identity['seed']}, {snapshot.seconds:.3g} s so far",
        "best error": f"{error:.6g} after {iterations} iterations",
        "starts": f"{done} of {identity['starts']} done",
    }
    rules = identity.get("constraints", {}).items()
    objective = {
        "loss": identity.get("loss", "squares").removeprefix("squares"),
        "constraints": "; ".join(f"{mode}={','.join(own)}" for mode, own in rules),
        "ridge": identity.get("ridge"),
    }
    rows |= {name: str(value) for name, value in objective.items() if value}
    title = f"Checkpoint of rank {identity['rank']} for a {format_shape(identity['shape'])} tensor"
    known = {"kind": "checkpoint", "seconds": snapshot.seconds} | identity | progress
    return known, summaries.aligned(title, rows)


def _tensor(source: Source) -> _Description:
    size = math.prod(source.shape)
    count = source.listing.count if source.listing else size
    survey = _survey(source) if count <= _LARGEST_SURVEY else {}
    rows = {"format": source.format} | ({"dataset": source.dataset} if source.dataset else {})
    rows["values"] = f"{source.dtype}; {format_bytes(8 * size)} in double precision"
    if source.listing:
        rows["listed"] = f"{count} entries ({100 * count / size:.3g}%)"
    if survey:
        rows["range"] = f"{survey['minimum']:.6g} to {survey['maximum']:.6g}"
        rows["missing"] = f"{survey['missing']} ({100 * survey['missing'] / size:.3g}%)"
    examples = preview.examples(source)
    rows |= preview.mode_rows(source) | (
        {"entries": preview.in_words(examples)} if examples else {}
    )
    names = "shape", "format", "dataset", "dtype", "notes", "warnings"
    known = {name: getattr(source, name) for name in names}
    known["mode_names"] = [axis.name for axis in source.axes] or [None] * len(source.shape)
    known["examples"] = [{"at": at, "value": value} for at, value in examples]
    known["labels"] = [
        None if axis.values is None else axis.values[[0, -1]].tolist() for axis in source.axes
    ] or [None] * len(source.shape)
    if source.listing:
        known |= {"entries": count, "absent": source.listing.absent}
    text = summaries.aligned(f"Tensor of shape {format_shape(source.shape)}", rows)
    return {"kind": "tensor"} | known | survey, "\n".join([text, *source.notes])


def _survey(source: Source) -> dict[str, Any]:
    low, high, missing = math.nan, math.nan, 0
    if listing := source.listing:
        pieces = (listing.read(run)[1] for run in chunks(listing.count, 2**20))
        absent = math.prod(source.shape) - listing.count
        if absent and listing.absent == "zero":
            low = high = 0.0
        missing = absent * (listing.absent == "missing")
    else:
        pieces = (source.read(box) for box in source.pieces(whole(source.shape), 2**20))
    for values in (piece.astype(float) for piece in pieces):
        missing += int(np.isnan(values).sum())
        low = float(np.fmin.reduce(values, axis=None, initial=low))
        high = float(np.fmax.reduce(values, axis=None, initial=high))
    return {"minimum": low, "maximum": high, "missing": missing}
