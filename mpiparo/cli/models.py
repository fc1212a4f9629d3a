"""The commands that take a model elsewhere: plot and export. Process 0 does the work."""

from argparse import Namespace
from collections.abc import Callable

from mpiparo.api.stored import load, load_scan
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import keywords_for
from mpiparo.cli.running import check_output
from mpiparo.errors import InputError
from mpiparo.formats.export import export_model
from mpiparo.results.origin import Origin
from mpiparo.results.plots import picture_format, plot_fit
from mpiparo.results.scan_file import scan_folder


def plot(arguments: Namespace, console: Console) -> Exit:
    def draw() -> None:
        picture_format(arguments.output)
        choices = keywords_for(plot_fit, arguments)
        if scan_folder(arguments.result) is None:
            load(arguments.result).plot(arguments.output, **choices)
        elif choices:
            raise InputError(
                f"--{next(iter(choices))} is for results, and this is a scan. Leave it out."
            )
        else:
            load_scan(arguments.result).plot(arguments.output)

    return _convert(arguments, console, draw)


def export(arguments: Namespace, console: Console) -> Exit:
    def write() -> None:
        origin = Origin.of(arguments.result)
        export_model(origin.model, arguments.output, getattr(arguments, "format", None))
        if origin.frame.preprocessing:
            console.warn(
                "the export is the model of the centred or scaled data. The offsets and scales "
                "are only in the result; `reconstruct` gives the data's own units."
            )

    return _convert(arguments, console, write)


def _convert(arguments: Namespace, console: Console, write: Callable[[], None]) -> Exit:
    output, world = arguments.output, console.world
    world.on_root(lambda: check_output(arguments))
    world.on_root(write)
    console.say_saved(output)
    console.answer({"output": output})
    return Exit.FINISHED
