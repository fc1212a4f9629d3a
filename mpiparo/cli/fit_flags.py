"""The arguments of the commands that fit models or apply them."""

from typing import Any

from mpiparo import defaults
from mpiparo.cli import flags, values
from mpiparo.cli.flags import Group
from mpiparo.cli.parsing import EXIT_CODES, INPUT, add_command
from mpiparo.solvers.options import RANK1_METHODS

_CHECKPOINT = "store the run here: periodically, on USR1, TERM and INT, and ahead of the time limit"


def add_commands(commands: Any) -> None:
    for add in _decompose, _parafac2, _scan, _compress, _validate, _project, _rank1:
        add(commands)


def _decompose(commands: Any) -> None:
    examples = """
    mpiparo decompose data.h5 --rank 5 -o result.h5
    mpiparo decompose spectra.mat --dataset X --rank 3 --nonneg --starts 8 -o result.h5
    mpiexec -n 4 mpiparo decompose data.h5 --rank 50 --method paro -o result.h5
    srun mpiparo decompose big.h5 --rank 100 --checkpoint state.h5 --resume -o result.h5
    """
    parser = add_command(commands, "decompose", "fit.decompose", "fit a CP model", examples)
    parser.usage = "%(prog)s INPUT... --rank R [-o RESULT.h5] [options]"
    parser.epilog = f"{parser.epilog}\n{EXIT_CODES}"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=INPUT)
    parser.add_argument("--rank", metavar="R", type=int, required=True, help="number of components")
    flags.add_input(parser)
    text = f"the first start: {', '.join(defaults.INITS)}, or a model's file (default auto)"
    flags.add_method(parser, 1).value("--init", "START", str, text)
    text = "stop everything when one start has this relative error"
    flags.add_running(parser).value("--target-error", "E", float, text)
    flags.add_restart(parser, _CHECKPOINT)
    flags.add_output(parser, "RESULT.h5", "where to save the result")


def _parafac2(commands: Any) -> None:
    examples = """
    mpiparo parafac2 runs/ --rank 4 --nonneg -o result.h5
    mpiparo parafac2 table.csv --modes sample,time,mass --shifting time --rank 3 -o result.h5
    """
    summary = "fit a PARAFAC2 model, to samples that shift or differ in length"
    parser = add_command(commands, "parafac2", "fit.parafac2", summary, examples)
    parser.usage = "%(prog)s INPUT... --rank R [-o RESULT.h5] [options]"
    parser.epilog = f"{parser.epilog}\n{EXIT_CODES}"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=INPUT)
    parser.add_argument("--rank", metavar="R", type=int, required=True, help="number of components")
    group = Group(parser, "input")
    group.reading()
    group.missing_value()
    group.exclude()
    group = Group(parser, "model")
    group.value("--shifting", "MODE", values.mode, "the mode that shifts (default 1, the rows)")
    group.value("--mode", "MODE", values.mode, "the mode of the samples (default: the first other)")
    group.nonneg()
    group.seed()
    group.value("--starts", "N", int, "the fewest starts; more are made while in doubt")
    group.value("--init", "RESULT", str, "go on from this result")
    flags.add_stopping(parser, defaults.MAX_ITER, defaults.PARAFAC2_TOL).time_limit()
    flags.add_restart(parser, _CHECKPOINT)
    flags.add_output(parser, "RESULT.h5", "where to save the result")


def _scan(commands: Any) -> None:
    examples = """
    mpiparo scan data.h5 --ranks 1-6
    mpiexec -n 4 mpiparo scan data.h5 --ranks 2-5,8 --starts 8 -o scan --resume
    """
    parser = add_command(commands, "scan", "fit.scan", "compare ranks, and suggest one", examples)
    parser.usage = "%(prog)s INPUT... --ranks LIST [-o FOLDER] [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=INPUT)
    text = "the ranks to fit, as in 1-6 or 2,4,8"
    parser.add_argument("--ranks", metavar="LIST", type=values.integers, required=True, help=text)
    flags.add_input(parser)
    text = f"share of the entries hidden from a second fit (default {defaults.HELD_OUT})"
    group = flags.add_method(parser, defaults.SCAN_STARTS)
    group.value("--held-out", "F", float, text)
    group.value(
        "--shifting", "MODE", values.mode, "scan PARAFAC2 models, in which this mode shifts"
    )
    text = "add each rank's split-half match, for the samples of this mode (default 0)"
    group.value("--split-half", "MODE", values.optional_mode, text, nargs="?", const=0)
    flags.add_running(parser)
    output = flags.add_output(parser, "FOLDER", "where to save the table and every model")
    output.switch("--resume", "go on with the scan in that folder, if any", default=False)


def _compress(commands: Any) -> None:
    examples = "mpiparo compress kernel.npy --error 0.4 -o result.h5"
    summary = "find the smallest stable model that meets an error"
    parser = add_command(commands, "compress", "fit.compress", summary, examples)
    parser.usage = "%(prog)s INPUT... --error E [-o RESULT.h5] [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=INPUT)
    flags.add_input(parser).storage()
    group = Group(parser, "model")
    group.value("--error", "E", float, "the largest relative error", required=True)
    group.value("--max-rank", "R", int, "default: while the model is smaller than the tensor")
    group.value("--ridge", "R", float, "default: a hundredth of the squared error")
    group.nonneg()
    group.seed()
    group.value("--starts", "N", int, "for each rank (default 1)")
    flags.add_stopping(parser, defaults.MAX_ITER, defaults.COMPRESS_TOL).time_limit()
    flags.add_output(parser, "RESULT.h5", "where to save the result")


def _validate(commands: Any) -> None:
    examples = """
    mpiparo validate eems/ --rank 4 --nonneg -o halves.png
    mpiexec -n 6 mpiparo validate data.h5 --rank 5 --mode 2
    """
    summary = "see whether halves of the samples give the same components"
    parser = add_command(commands, "validate", "study.validate", summary, examples)
    parser.usage = "%(prog)s INPUT... (--rank R | --model RESULT) [-o PICTURE] [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=INPUT)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--rank", metavar="R", type=int, help="number of components")
    text = "validate this result of that input, with its own reading, loss and constraints"
    what.add_argument("--model", metavar="RESULT", dest="result", help=text)
    group = Group(parser, "splitting")
    group.value("--mode", "MODE", values.mode, "the mode of the samples (default 0)")
    group.value("--splits", "N", int, f"how many times to split them (default {defaults.SPLITS})")
    flags.add_input(parser)
    flags.add_method(parser, 1)
    flags.add_running(parser)
    flags.add_output(parser, "PICTURE", "where to draw the halves: .png, .svg or .pdf")


def _project(commands: Any) -> None:
    examples = "mpiparo project result.h5 new_eems/ -o scores.csv"
    parser = add_command(
        commands, "project", "study.project", "find scores for new samples", examples
    )
    parser.usage = "%(prog)s RESULT NEW... [-o SCORES.csv] [options]"
    parser.add_argument("result", metavar="RESULT", help="the model")
    parser.add_argument("input", metavar="NEW", nargs="+", help="the new samples, or just one")
    group = Group(parser, "input")
    group.value("--mode", "MODE", values.mode, "the model's mode of the samples (default 0)")
    group.reading()
    group.gaps()
    group.weights()
    group.exclude()
    group.storage()
    flags.add_output(parser, "SCORES.csv", "where to save scores, errors and leverage")


def _rank1(commands: Any) -> None:
    examples = """
    mpiparo rank1 data.h5
    mpiparo rank1 data.h5 --method roro --init sequential --json
    """
    summary = "find the best rank-1 approximation, and so the spectral norm"
    parser = add_command(commands, "rank1", "fit.rank1", summary, examples)
    parser.usage = "%(prog)s INPUT... [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=INPUT)
    group = Group(parser, "input and method")
    group.reading()
    group.dtype()
    group.choice("--method", ("auto", *RANK1_METHODS), "default auto: seek the global optimum")
    text = f"{', '.join(defaults.RANK1_INITS)}, or an order of the modes such as 2,0,1"
    group.value(
        "--init", "START", lambda s: values.modes(s) if s[:1].isdigit() or "," in s else s, text
    )
    group.value("--starts", "N", int, "random starts to add (default: by the method and shape)")
    group.nonneg()
    group.seed()
    flags.add_stopping(parser, defaults.RANK1_MAX_ITER, defaults.RANK1_TOL)
    flags.add_output(parser, "RESULT.h5", "where to save it, as a result of rank 1")
