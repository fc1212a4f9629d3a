"""The commands that show a model or take it elsewhere. Process 0 does the work."""

import csv
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from mpiparo.api.split_half import split_half
from mpiparo.api.stored import load, load_scan
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import given, keywords_for
from mpiparo.cli.running import check_output
from mpiparo.errors import InputError
from mpiparo.formats.export import export_model, inert
from mpiparo.formats.files import replacing
from mpiparo.results import loadings
from mpiparo.results.origin import Origin
from mpiparo.results.plots import picture_format
from mpiparo.results.record import frame_of
from mpiparo.results.result import Result
from mpiparo.results.result_file import is_result
from mpiparo.results.scan_file import scan_folder


def plot(arguments: Namespace, console: Console) -> Exit:
    def draw() -> None:
        picture_format(arguments.output)
        choices = keywords_for(Result.plot, arguments)
        if scan_folder(arguments.result) is None:
            _result(arguments).plot(arguments.output, **choices)
        elif choices:
            raise InputError(
                f"--{next(iter(choices))} is for results, and this is a scan. Leave it out."
            )
        else:
            load_scan(arguments.result).plot(arguments.output)

    return _convert(arguments, console, draw)


def _result(arguments: Namespace) -> Result:
    result = load(arguments.result)
    return result.aligned(arguments.like) if hasattr(arguments, "like") else result


def top(arguments: Namespace, console: Console) -> Exit:
    def records() -> list[dict[str, Any]]:
        result, mode = _result(arguments), getattr(arguments, "mode", 0)
        errors = result.standard_errors(arguments.data, mode) if hasattr(arguments, "data") else []
        return loadings.top_records(result, arguments.n, errors)

    found = console.world.on_root(records)
    console.answer({"top": found}, loadings.as_text(found))
    return Exit.FINISHED


def report(arguments: Namespace, console: Console) -> Exit:
    def write() -> None:
        choices, folder = given(arguments, "data", "mode"), getattr(arguments, "scan", None)
        if scan_folder(arguments.result) is None:
            result, scan = load(arguments.result), load_scan(folder) if folder else None
        elif (scan := load_scan(arguments.result)).suggested_rank:
            result = scan.results[scan.suggested_rank]
        else:
            raise InputError(f"the scan {arguments.result} has no finished rank. Resume it.")
        if arguments.validate and "data" not in choices:
            raise InputError("--validate fits halves of the model's data. Add --data.")
        if arguments.validate:
            choices["validation"] = split_half(arguments.data, result, choices.get("mode", 0))
        result.report(arguments.output, scan=scan, **choices)

    return _convert(arguments, console, write)


def export(arguments: Namespace, console: Console) -> Exit:
    def write() -> None:
        if (format := getattr(arguments, "format", None)) == "fmax":
            _write_fmax(load(arguments.result), arguments.output, getattr(arguments, "mode", 0))
            return
        if is_result(arguments.result) and (result := load(arguments.result)).profiles:
            result.export(arguments.output, format)
            return
        origin = Origin.of(arguments.result)
        export_model(origin.model, arguments.output, format)
        if origin.frame.preprocessing:
            console.warn(
                "the export is the model of the centred or scaled data. The offsets and scales "
                "are only in the result; `reconstruct` gives the data's own units."
            )

    return _convert(arguments, console, write)


def _write_fmax(result: Result, path: str, key: Any) -> None:
    mode = frame_of(result).number("--mode", key)
    rows = zip(loadings.labels_of(result, mode).tolist(), result.fmax(mode).tolist(), strict=True)
    with replacing(path) as draft, draft.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerow(["sample", *(f"component_{r}" for r in range(result.rank))])
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([inert(label), *row] for label, row in rows)


def _convert(arguments: Namespace, console: Console, write: Callable[[], None]) -> Exit:
    output, world = arguments.output, console.world
    world.on_root(lambda: check_output(arguments))
    world.on_root(write)
    console.say_saved(output)
    console.answer({"output": output})
    return Exit.FINISHED
