"""The commands and their arguments."""

import argparse
from typing import Any

from mpiparo import defaults
from mpiparo.cli import fit_flags, flags, model_flags, scheme_flags, values
from mpiparo.cli.flags import Group
from mpiparo.cli.parsing import EXIT_CODES, INPUT, Parser, add_command
from mpiparo.solvers.options import METHODS
from mpiparo.version import VERSION


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="mpiparo",
        description="CP decomposition of tensors, alone or under mpiexec or srun.",
        examples="""
        mpiparo generate random --shape 30x40x50 --rank 4 --snr 20 -o data.h5
        mpiparo scan data.h5 --ranks 1-6
        mpiexec -n 2 mpiparo decompose data.h5 --rank 4 -o result.h5
        mpiparo plot result.h5 -o result.png
        """,
    )
    parser.epilog = f"{parser.epilog}\n{EXIT_CODES}"
    parser.add_argument("--version", action="version", version=f"mpiparo {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    fit_flags.add_commands(commands)
    model_flags.add_commands(commands)
    for add in _convert, _eem, _generate, _reconstruct, _info, _plan, _doctor:
        add(commands)
    scheme_flags.add_commands(commands)
    return parser


def _convert(commands: Any) -> None:
    examples = """
    mpiparo convert eems/ -o data.h5
    mpiparo convert table.csv --modes sample,ex,em --dataset intensity -o data.h5
    """
    summary = "save any input as a file that every process can read in parts"
    parser = add_command(commands, "convert", "convert.convert", summary, examples)
    parser.usage = "%(prog)s INPUT... -o FILE [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=INPUT)
    flags.add_input(parser).storage()
    flags.add_output(parser, "FILE", "HDF5, or .npy if named so", required=True)


def _eem(commands: Any) -> None:
    examples = """
    mpiparo eem eems/ --scatter 15 -o data.h5
    mpiparo eem eems/ --blank water.csv --absorbance uv.csv --raman-units --scatter 15 -o data.h5
    """
    summary = "correct excitation-emission matrices, and save them for a fit"
    parser = add_command(commands, "eem", "convert.eem", summary, examples)
    parser.usage = "%(prog)s INPUT... -o FILE [options]"
    parser.add_argument("input", metavar="INPUT", nargs="+", help=INPUT)
    group = Group(parser, "input")
    group.reading(listed=False)
    group.missing_value()
    group.exclude()
    group = Group(parser, "corrections, in their order")
    group.value("--blank", "FILE", str, "subtract this matrix, or the sample of this label")
    text = "correct the inner-filter effect, from a table with a column for each sample"
    group.value("--absorbance", "FILE", str, text)
    group.value("--path-length", "CM", float, "of the absorbance's cuvette (default 1)")
    group.switch("--raman-units", "divide by the area of the blank's Raman peak")
    text = "hide so many nm around all scatter, or as in rayleigh1=20,rayleigh2=15,raman1=10"
    group.value("--scatter", "NM", values.widths, text)
    flags.add_output(parser, "FILE", "HDF5", required=True)


def _generate(commands: Any) -> None:
    examples = {
        "matmul": "mpiparo generate matmul 2 2 2 -o strassen.h5",
        "random": "mpiparo generate random --shape 30x40x50 --rank 4 --snr 20 -o data.h5",
        "collinear": "mpiparo generate collinear --seed 1 -o swamp.h5",
    }
    parser = add_command(
        commands, "generate", "", "make a test tensor", "\n".join(examples.values())
    )
    families = parser.add_subparsers(title="families", dest="family", required=True)

    def family(name: str, summary: str) -> Group:
        parser = add_command(families, name, "tensors.generate", summary, examples[name])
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
    parser = add_command(commands, "reconstruct", "tensors.reconstruct", summary, examples)
    parser.usage = (
        "%(prog)s RESULT [--residual DATA... | --fill DATA... | --at FILE] -o FILE [options]"
    )
    # A result that follows the data is among that flag's values.
    parser.add_argument("result", metavar="RESULT", nargs="?", help="a result or an export")
    text = "write this data less the model"
    parser.add_argument("--residual", metavar="DATA", nargs="+", help=text)
    text = "write this data, with missing entries imputed"
    parser.add_argument("--fill", metavar="DATA", nargs="+", help=text)
    text = "write only the entries that this file lists, in its order, as CSV or .npy"
    parser.add_argument("--at", metavar="FILE", help=text)
    group = flags.add_input(parser)
    group.exclude()
    group.storage()
    flags.add_output(parser, "FILE", "HDF5, or .npy if named so", required=True)


def _info(commands: Any) -> None:
    examples = "mpiparo info data.mat\nmpiparo info result.h5 --json"
    summary = "describe a tensor, a result, an export, a scan or a checkpoint"
    parser = add_command(commands, "info", "info.info", summary, examples)
    parser.add_argument("file", metavar="FILE", nargs="+")
    Group(parser, "input").reading()
    flags.add_output(parser)


def _plan(commands: Any) -> None:
    examples = """
    mpiparo plan --shape 300x300x300 --rank 64
    mpiparo plan --shape 4000x4000x4000 --rank 200 --nodes 16 --processes-per-node 64 --memory 256G
    """
    summary = "estimate each layout's memory, messages and time"
    parser = add_command(commands, "plan", "plan.plan", summary, examples)
    job = Group(parser, "job")
    job.sizes("--shape", "the size of each mode", required=True)
    job.value("--rank", "R", int, "number of components", required=True)
    job.choice("--method", METHODS, "default paro")
    job.residue()
    job.value("--starts", "N", int, "default 1")
    job.switch("--missing", "some entries are missing", default=False)
    text = "the fit has entry weights, or a loss other than least squares"
    job.switch("--weighted", text, default=False)
    job.value("--entries", "N", int, "for sparse data, its count of entries")
    job.dtype()
    group = Group(parser, "machine")
    group.value("--nodes", "N", int, "default 1")
    group.value("--processes-per-node", "N", int, "default 1")
    group.no_shared_memory()
    group.memory()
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
    parser = add_command(commands, "doctor", "doctor.doctor", summary, examples)
    text = "where to try writing, which all nodes must see (default: the present folder)"
    parser.add_argument("--folder", metavar="FOLDER", default=".", help=text)
    flags.add_output(parser)
