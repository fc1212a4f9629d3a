"""The arguments of the commands that show a model or take it elsewhere."""

from typing import Any

from mpiparo import defaults
from mpiparo.cli import flags, values
from mpiparo.cli.flags import Group
from mpiparo.cli.parsing import add_command


def add_commands(commands: Any) -> None:
    for add in _top, _plot, _report, _export:
        add(commands)


def _samples(group: Group, purpose: str = "") -> None:
    if purpose:
        group.value("--data", "DATA", str, f"the model's own data, for {purpose}", nargs="+")
    group.value("--mode", "MODE", values.mode, "the mode of the samples (default 0)")


def _like(group: Group) -> None:
    group.value("--like", "MODEL", str, "take the order and signs of this model's components")


def _top(commands: Any) -> None:
    examples = "mpiparo top result.h5\nmpiparo top result.h5 -n 10 --data data.h5 --json"
    summary = "list each component's largest loadings, under their labels"
    parser = add_command(commands, "top", "models.top", summary, examples)
    parser.add_argument("result", metavar="RESULT")
    output = flags.add_output(parser)
    output.value("-n", "N", int, "how many of each mode (default 5)", default=5)
    _like(output)
    _samples(output, "standard errors")


def _plot(commands: Any) -> None:
    examples = """
    mpiparo plot result.h5 -o result.png
    mpiparo plot result.h5 --kind grid --data data.h5 --condition groups.csv -o grid.png
    mpiparo plot scan -o ranks.pdf
    """
    parser = add_command(commands, "plot", "models.plot", "draw a result or a scan", examples)
    parser.add_argument("result", metavar="RESULT", help="a result, or the folder of a scan")
    output = flags.add_output(parser, "PICTURE", ".png, .svg or .pdf", required=True)
    output.choice("--kind", defaults.PLOT_KINDS, "what to draw of a result (default summary)")
    output.value("--modes", "LIST", values.modes, "the modes to show")
    output.value("--components", "LIST", values.integers, "those to show (default: the first 12)")
    text = "a table of the samples' labels and their groups or numbers, to colour them by"
    output.value("--condition", "FILE", str, text)
    output.value("--sample", "LABEL", str, "the one to show (default: the worst fitted)")
    _like(output)
    _samples(output, "95%% intervals, or for a sample")


def _report(commands: Any) -> None:
    examples = """
    mpiparo report result.h5 -o report.html
    mpiparo report result.h5 --scan scan --data data.h5 --validate -o report.html
    """
    summary = "write one HTML file about a result, to read offline or send on"
    parser = add_command(commands, "report", "models.report", summary, examples)
    parser.add_argument(
        "result", metavar="RESULT", help="a result, or a scan for its suggested rank"
    )
    output = flags.add_output(parser, "REPORT.html", "where to write it", required=True)
    output.value("--scan", "FOLDER", str, "add this scan of ranks")
    output.switch("--validate", "add a split-half validation, with --data", default=False)
    _samples(output, "95%% intervals")


def _export(commands: Any) -> None:
    examples = "mpiparo export result.h5 -o model.mat\nmpiparo export result.h5 -o loadings.csv"
    summary = "write a model for other tools"
    parser = add_command(commands, "export", "models.export", summary, examples)
    parser.add_argument("result", metavar="RESULT", help="a result, or another export")
    output = flags.add_output(parser, "FILE", ".npz, .mat, .csv or .tns", required=True)
    text = "npz, mat, csv, ktensor, openfluor or fmax (default: by the name)"
    output.value("--format", "FORMAT", str, text)
    _samples(output)
