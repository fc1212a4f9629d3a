"""The commands and their arguments."""

import argparse
import difflib
import re
import textwrap
from typing import Any, NoReturn

from mpiparo import defaults
from mpiparo.cli import flags, scheme_flags, values
from mpiparo.cli.flags import Group
from mpiparo.errors import InputError
from mpiparo.parallel.launch import launched_index
from mpiparo.solvers.options import METHODS, RANK1_METHODS
from mpiparo.version import VERSION

_INPUT = (
    "a tensor or a table (HDF5, netCDF, NumPy, MATLAB, R, CSV, Excel, Parquet, FROSTT, ...); "
    "or one matrix per sample, as a folder or as several files"
)
_EXIT_CODES = """
exit codes:
  0 finished, 1 unexpected failure, 2 bad usage or input,
  75 checkpointed and resumable, 130 interrupted"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, examples: str = "", **settings: Any) -> None:
        super().__init__(
            epilog="examples:\n" + textwrap.indent(textwrap.dedent(examples).strip(), "  "),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            # An abbreviation that works today would break when a flag is added.
            allow_abbrev=False,
            **settings,
        )
        # Otherwise `--missing-value -1e30` would look like a flag without its value.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # Left to argparse, the main parser would complain, which knows no command's flags.
        arguments, unknown = super().parse_known_args(args, namespace)
        if unknown:
            like = difflib.get_close_matches(unknown[0].split("=")[0], self._option_string_actions)
            hint = f" (did you mean {like[0]}?)" if like and unknown[0].startswith("-") else ""
            self.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
        return arguments, unknown

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if launched_index() == 0:
            super()._print_message(message, file)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mpiparo",
        description="CP decomposition of tensors, alone or under mpiexec or srun.",
        examples="""
        mpiparo generate random --shape 30x40x50 --rank 4 --snr 20 -o data.h5
        mpiparo scan data.h5 --ranks 1-6
        mpiexec -n 2 mpiparo decompose data.h5 --rank 4 -o result.h5
        mpiparo plot result.h5 -o result.png
        """,
    )
    parser.epilog = f"{parser.epilog}\n{_EXIT_CODES}"
    parser.add_argument("--version", action="version", version=f"mpiparo {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add in (
        _decompose,
        _scan,
        _validate,
        _project,
        _rank1,
        _convert,
        _generate,
        _reconstruct,
        _looking,
        _plan,
        _doctor,
    ):
        add(commands)
    scheme_flags.add_arguments(_command(commands, *scheme_flags.COMMAND))
    return parser


def _command(commands: Any, name: str, handler: str, summary: str, examples: str) -> _Parser:
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=description, examples=examples)
    parser.set_defaults(handler=handler)
    return parser


def _decompose(commands: Any) -> None:
    examples = """
    mpiparo decompose data.h5 --rank 5 -o result.h5
    mpiparo decompose spectra.mat --dataset X --rank 3 --nonneg --starts 8 -o result.h5
    mpiexec -n 4 mpiparo decompose data.h5 --rank 50 --method paro -o result.h5
    srun mpiparo decompose big.h5 --rank 100 --checkpoint state.h5 --resume -o result.h5
    """
    parser = _command(commands, "decompose", "fit.decompose", "fit a CP model", examples)
    parser.usage = "%(prog)s INPUT... --rank R [-o RESULT.h5] [options]"
    parser.epilog = f"{parser.epilog}\n{_EXIT_CODES}"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=_INPUT)
    parser.add_argument("--rank", metavar="R", type=int, required=True, help="number of components")
    flags.add_input(parser)
    text = f"the first start: {', '.join(defaults.INITS)}, or a model's file (default auto)"
    flags.add_method(parser, 1).value("--init", "START", str, text)
    text = "stop everything when one start has this relative error"
    flags.add_running(parser).value("--target-error", "E", float, text)
    group = Group(parser, "restart")
    text = "store the run here: periodically, on USR1, TERM and INT, and ahead of the time limit"
    group.value("--checkpoint", "FILE", str, text)
    text = f"default {defaults.CHECKPOINT_EVERY / 60:g}m"
    group.value("--checkpoint-every", "DURATION", values.duration, text)
    group.switch("--resume", "go on from the checkpoint, if there is one", default=False)
    flags.add_output(parser, "RESULT.h5", "where to save the result")


def _scan(commands: Any) -> None:
    examples = """
    mpiparo scan data.h5 --ranks 1-6
    mpiexec -n 4 mpiparo scan data.h5 --ranks 2-5,8 --starts 8 -o scan --resume
    """
    parser = _command(commands, "scan", "fit.scan", "compare ranks, and suggest one", examples)
    parser.usage = "%(prog)s INPUT... --ranks LIST [-o FOLDER] [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=_INPUT)
    text = "the ranks to fit, as in 1-6 or 2,4,8"
    parser.add_argument("--ranks", metavar="LIST", type=values.integers, required=True, help=text)
    flags.add_input(parser)
    text = f"share of the entries hidden from a second fit (default {defaults.HELD_OUT})"
    group = flags.add_method(parser, defaults.SCAN_STARTS)
    group.value("--held-out", "F", float, text)
    text = "add each rank's split-half match, for the samples of this mode (default 0)"
    group.value("--split-half", "MODE", int, text, nargs="?", const=0)
    flags.add_running(parser)
    output = flags.add_output(parser, "FOLDER", "where to save the table and every model")
    output.switch("--resume", "go on with the scan in that folder, if any", default=False)


def _validate(commands: Any) -> None:
    examples = """
    mpiparo validate eems/ --rank 4 --nonneg -o halves.png
    mpiexec -n 6 mpiparo validate data.h5 --rank 5 --mode 2
    """
    summary = "see whether halves of the samples give the same components"
    parser = _command(commands, "validate", "study.validate", summary, examples)
    parser.usage = "%(prog)s INPUT... --rank R [-o PICTURE] [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=_INPUT)
    parser.add_argument("--rank", metavar="R", type=int, required=True, help="number of components")
    group = Group(parser, "splitting")
    group.value("--mode", "N", int, "the mode of the samples (default 0)")
    group.value("--splits", "N", int, f"how many times to split them (default {defaults.SPLITS})")
    flags.add_input(parser)
    flags.add_method(parser, 1)
    flags.add_running(parser)
    flags.add_output(parser, "PICTURE", "where to draw the halves: .png, .svg or .pdf")


def _project(commands: Any) -> None:
    examples = "mpiparo project result.h5 new_eems/ -o scores.csv"
    parser = _command(commands, "project", "study.project", "find scores for new samples", examples)
    parser.usage = "%(prog)s RESULT NEW... [-o SCORES.csv] [options]"
    parser.add_argument("result", metavar="RESULT", help="the model")
    parser.add_argument("input", metavar="NEW", nargs="+", help="the new samples, or just one")
    group = Group(parser, "input")
    group.value("--mode", "N", int, "the model's mode of the samples (default 0)")
    group.reading()
    group.gaps()
    group.entry_weights()
    flags.add_output(parser, "SCORES.csv", "where to save scores, errors and leverage")


def _rank1(commands: Any) -> None:
    examples = """
    mpiparo rank1 data.h5
    mpiparo rank1 data.h5 --method roro --init sequential --json
    """
    summary = "find the best rank-1 approximation, and so the spectral norm"
    parser = _command(commands, "rank1", "fit.rank1", summary, examples)
    parser.usage = "%(prog)s INPUT... [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=_INPUT)
    group = Group(parser, "input and method")
    group.reading()
    group.dtype()
    group.choice("--method", ("auto", *RANK1_METHODS), "default auto: seek the global optimum")
    text = f"{', '.join(defaults.RANK1_INITS)}, or an order of the modes such as 2,0,1"
    group.value("--init", "START", lambda s: values.integers(s) if s[:1].isdigit() else s, text)
    group.value("--starts", "N", int, "random starts to add (default: by the method and shape)")
    group.nonneg()
    group.seed()
    flags.add_stopping(parser, defaults.RANK1_MAX_ITER, defaults.RANK1_TOL)
    flags.add_output(parser, "RESULT.h5", "where to save it, as a result of rank 1")


def _convert(commands: Any) -> None:
    examples = """
    mpiparo convert eems/ -o data.h5
    mpiparo convert table.csv --modes sample,ex,em --dataset intensity -o data.h5
    """
    summary = "save any input as a file that every process can read in parts"
    parser = _command(commands, "convert", "convert.convert", summary, examples)
    parser.usage = "%(prog)s INPUT... -o FILE [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=_INPUT)
    flags.add_input(parser).storage()
    flags.add_output(parser, "FILE", "HDF5, or .npy if named so", required=True)


def _generate(commands: Any) -> None:
    examples = {
        "matmul": "mpiparo generate matmul 2 2 2 -o strassen.h5",
        "random": "mpiparo generate random --shape 30x40x50 --rank 4 --snr 20 -o data.h5",
        "collinear": "mpiparo generate collinear --seed 1 -o swamp.h5",
    }
    parser = _command(commands, "generate", "", "make a test tensor", "\n".join(examples.values()))
    families = parser.add_subparsers(title="families", dest="family", required=True)

    def family(name: str, summary: str) -> Group:
        parser = _command(families, name, "tensors.generate", summary, examples[name])
        group = Group(parser, "tensor")
        group.dtype()
        output = flags.add_output(parser, "FILE", "HDF5, or .npy if named so", required=True)
        output.value("--truth", "FILE", str, "also export the planted model (.npz, .mat, .csv)")
        return group

    group = family("matmul", "the product of an m x n and an n x p matrix")
    group.value("sizes", "MxNxP", values.sizes, "the three sizes", nargs="+")
    random = family("random", "a model with Gaussian factors, and noise")
    random.sizes("--shape", "the size of each mode", required=True)
    random.value("--rank", "R", int, "number of components", required=True)
    random.value("--collinearity", "C", float, "the cosine between any two columns of a factor")
    random.switch("--nonneg", "draw the factors uniformly from 0 to 1")
    blocks = family("collinear", "two blocks of nearly parallel components, as in the paper")
    blocks.sizes("--shape", "the size of each mode (default 5x5x5)")
    blocks.value("--rank", "R", int, "components in both blocks (default 8)")
    blocks.value("--cosines", "C", float, "their range (default 0.95 0.999)", nargs=2)
    for group in random, blocks:
        group.value("--snr", "DB", float, "signal to noise in decibels (default: no noise)")
        group.seed()


def _reconstruct(commands: Any) -> None:
    examples = """
    mpiparo reconstruct result.h5 -o model.h5
    mpiparo reconstruct result.h5 --fill data.h5 -o complete.h5
    mpiexec -n 4 mpiparo reconstruct result.h5 --residual data.h5 -o residual.h5
    """
    summary = "write a model, or its residual, as a full tensor"
    parser = _command(commands, "reconstruct", "tensors.reconstruct", summary, examples)
    parser.usage = (
        "%(prog)s RESULT [--residual DATA... | --fill DATA... | --at FILE] -o FILE [options]"
    )
    # A result that follows the data is among that flag's values.
    parser.add_argument("result", metavar="RESULT", nargs="?", help="a result or an export")
    text = "write this data less the model"
    parser.add_argument("--residual", metavar="DATA", nargs="+", help=text)
    text = "write this data, the model in its gaps"
    parser.add_argument("--fill", metavar="DATA", nargs="+", help=text)
    text = "write only the entries that this file lists, in its order, as CSV or .npy"
    parser.add_argument("--at", metavar="FILE", help=text)
    flags.add_input(parser).exclude()
    flags.add_output(parser, "FILE", "HDF5, or .npy if named so", required=True)


def _looking(commands: Any) -> None:
    examples = "mpiparo info data.mat\nmpiparo info result.h5 --json"
    summary = "describe a tensor, a result, an export, a scan or a checkpoint"
    parser = _command(commands, "info", "info.info", summary, examples)
    parser.add_argument("file", metavar="FILE", nargs="+")
    Group(parser, "input").reading()
    flags.add_output(parser)

    examples = "mpiparo plot result.h5 -o result.png\nmpiparo plot scan -o ranks.pdf"
    parser = _command(commands, "plot", "models.plot", "draw a result or a scan", examples)
    parser.add_argument("result", metavar="RESULT", help="a result, or the folder of a scan")
    output = flags.add_output(parser, "PICTURE", ".png, .svg or .pdf", required=True)
    output.choice("--kind", defaults.PLOT_KINDS, "what to draw of a result (default summary)")
    text = "for outliers, the modes to show; for a landscape or an image, its two modes"
    output.value("--modes", "LIST", values.integers, text)
    output.value("--components", "LIST", values.integers, "those of a landscape or an image")

    examples = "mpiparo export result.h5 -o model.mat\nmpiparo export result.h5 -o loadings.csv"
    parser = _command(
        commands, "export", "models.export", "write a model for other tools", examples
    )
    parser.add_argument("result", metavar="RESULT", help="a result, or another export")
    output = flags.add_output(parser, "FILE", ".npz, .mat, .csv or .tns", required=True)
    output.value("--format", "FORMAT", str, "npz, mat, csv or ktensor (default: by the name)")


def _plan(commands: Any) -> None:
    examples = """
    mpiparo plan --shape 300x300x300 --rank 64
    mpiparo plan --shape 4000x4000x4000 --rank 200 --nodes 16 --processes-per-node 64 --memory 256G
    """
    summary = "estimate each layout's memory, messages and time"
    parser = _command(commands, "plan", "plan.plan", summary, examples)
    job = Group(parser, "job")
    job.sizes("--shape", "the size of each mode", required=True)
    job.value("--rank", "R", int, "number of components", required=True)
    job.choice("--method", METHODS, "default paro")
    job.value("--starts", "N", int, "default 1")
    job.switch("--missing", "some entries are missing", default=False)
    job.value("--entries", "N", int, "for sparse data, its count of entries")
    job.dtype()
    group = Group(parser, "machine")
    group.value("--nodes", "N", int, "default 1")
    group.value("--processes-per-node", "N", int, "default 1")
    group.no_shared_memory()
    text = "of a node, as in 64G (default: this machine's, cgroup's or SLURM job's)"
    group.value("--memory", "SIZE", values.byte_count, text)
    text = f"a process's matrix products (default {defaults.GFLOPS:g})"
    group.value("--gflops", "F", float, text)
    text = f"of a node's link, in GB/s (default {defaults.BANDWIDTH_GB:g})"
    group.value("--bandwidth", "F", float, text)
    text = f"in microseconds (default {defaults.LATENCY_MICROSECONDS:g})"
    group.value("--latency", "F", float, text)
    flags.add_output(parser)


def _doctor(commands: Any) -> None:
    examples = "mpiexec -n 2 mpiparo doctor\nsrun mpiparo doctor --folder $SCRATCH"
    summary = "check MPI, threads and parallel file access"
    parser = _command(commands, "doctor", "doctor.doctor", summary, examples)
    text = "where to try writing, which all nodes must see (default: the present folder)"
    parser.add_argument("--folder", metavar="FOLDER", default=".", help=text)
    flags.add_output(parser)
