"""Groups of flags that several commands have. A flag that is not given stays out of the way."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

from mpiparo import defaults
from mpiparo.cli import values
from mpiparo.solvers.options import METHODS, RANK1_METHODS, SCHEDULES, STEPS, Paro

# The keywords of `Group.reading`.
READING = ("dataset", "modes", "read_as", "absent", "duplicates")
# The flags under which a fit lowers something other than the relative error.
OBJECTIVE = ("loss", "entry_weights", "ridge", "keep_outliers")
# The arguments that name one file each, which no output may replace.
KEPT_FILES = (
    "result", "mask", "entry_weights", "checkpoint", "blank", "absorbance", "condition", "like",
    "scan",
)  # fmt: skip


class _ByMode(argparse.Action):
    """Gathers a flag that is repeated with MODE=LIST into a dict of lists."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        mode, words = values
        vars(namespace).setdefault(self.dest, {}).setdefault(mode, []).extend(words)


class Group:
    """A titled group of flags."""

    def __init__(self, parser: argparse.ArgumentParser, title: str) -> None:
        self._group = parser.add_argument_group(title)

    def value(self, name: str, metavar: str, type: Any, help: str, **more: Any) -> None:
        self._group.add_argument(*name.split(), metavar=metavar, type=type, help=help, **more)

    def choice(self, name: str, choices: Any, help: str) -> None:
        self._group.add_argument(name, choices=tuple(choices), help=help)

    def switch(self, name: str, help: str, action: str = "store_true", **more: Any) -> None:
        self._group.add_argument(name, help=help, action=action, **more)

    def sizes(self, name: str, help: str, **more: Any) -> None:
        self.value(name, "IxJxK", values.sizes, help, nargs="+", **more)

    def reading(self, listed: bool = True) -> None:
        self.value("--dataset", "NAME", str, "the array or sheet to take, or the column of values")
        self.value("--modes", "A,B,C", str, "the columns of a table that are its modes, in order")
        text = (
            "settle a doubtful reading: long, wide, matrix, events, samples, day-first, ...; "
            "or state a layout, as in header=1:2,labels=A:B,cells=C4:H20"
        )
        self.value("--read-as", "WORDS", str, text)
        if listed:
            text = "what unlisted entries are (default: by the format)"
            self.choice("--absent", defaults.ABSENT, text)
            text = "merge entries with the same coordinates"
            self.choice("--duplicates", defaults.DUPLICATES, text)

    def storage(self) -> None:
        text = "how the data is held; streamed data stays in its file (default: by cost and memory)"
        self.choice("--storage", defaults.STORAGES, text)
        self.memory()

    def memory(self) -> None:
        text = "of a node, as in 64G (default: this machine's, cgroup's or SLURM job's)"
        self.value("--memory", "SIZE", values.byte_count, text)

    def residue(self) -> None:
        text = (
            "PARO's residue as a tensor, or as past models (default: dense where it costs little)"
        )
        self.choice("--residue", ("auto", *defaults.RESIDUES), text)

    def time_limit(self) -> None:
        text = "seconds, 90m, 2h or HH:MM:SS (default: what is left of the SLURM job)"
        self.value("--time-limit", "DURATION", values.duration, text)

    def dtype(self) -> None:
        self.choice("--dtype", defaults.DTYPES, "precision of the tensor (default float64)")

    def seed(self) -> None:
        self.value("--seed", "N", int, "seed of the random choices (default 0)", dest="rng")

    def nonneg(self) -> None:
        text = "keep factors nonnegative: all, or those of some modes, by name or as in 0,2"
        self.value("--nonneg", "MODES", values.optional_modes, text, nargs="?", const=True)

    def gaps(self) -> None:
        self.value("--mask", "FILE", str, "a tensor that is true or 1 where the data is observed")
        self.missing_value()

    def missing_value(self) -> None:
        self.value(
            "--missing-value", "V", float, "a number that marks missing entries, as NaN does"
        )

    def exclude(self) -> None:
        text = (
            "samples to leave out, as in a,b or '#3'; for another mode, MODE=a,b or MODE=250..260"
        )
        self.value("--exclude", "NAMES", values.names_by_mode, text, action=_ByMode)

    def weights(self) -> None:
        self.value(
            "--entry-weights",
            "FILE",
            str,
            "weights that broadcast to the data, or a table's column",
        )

    def no_shared_memory(self) -> None:
        text = "make every process a node of its own"
        self.switch("--no-shared-memory", text, action="store_false", dest="shared_memory")


def add_input(parser: argparse.ArgumentParser) -> Group:
    group = Group(parser, "input")
    group.reading()
    group.gaps()
    group.dtype()
    return group


def add_method(parser: argparse.ArgumentParser, starts: int) -> Group:
    group = Group(parser, "method")
    group.choice("--method", METHODS, "default auto: ALS and Gauss-Newton, with further attempts")
    group.nonneg()
    group.seed()
    group.value("--starts", "N", int, f"keep the best of N starts (default {starts})")
    preprocessing = Group(parser, "preprocessing")
    preprocessing.exclude()
    text = "subtract the mean across these modes"
    preprocessing.value("--center", "MODES", values.modes, text)
    preprocessing.value("--scale", "MODES", values.modes, "give their slices a mean square of 1")
    objective = Group(parser, "loss and constraints")
    text = f"{', '.join(defaults.LOSSES)} (default squares); or huber:THRESHOLD, negbin:DISPERSION"
    objective.value("--loss", "LOSS", str, text)
    objective.weights()
    text = (
        "as in 1=unimodal,nonneg; also orthogonal, smooth:STRENGTH, sparse:SHARE, l1:STRENGTH, "
        "tied:MODE and fixed:FILE, "
        "with units:data if that is to be centred and scaled. "
        "Repeat it for further modes"
    )
    objective.value(
        "--constrain", "MODE=LIST", values.constraint, text, action=_ByMode, dest="constraints"
    )
    text = "a penalty that keeps the weights small, as in 1e-3; 0 turns off shrinkage"
    objective.value("--ridge", "R", float, text)
    objective.switch(
        "--keep-outliers", "minimise a robust loss over all entries, setting none aside"
    )
    paro = Group(parser, "PARO, for the method paro, or to add it to auto on hard tensors")
    paro.choice("--step", STEPS, f"overlap is far quicker at high rank (default {Paro.step})")
    paro.choice("--rank1", RANK1_METHODS, f"solver of the subproblems (default {Paro.rank1})")
    paro.choice("--schedule", SCHEDULES, f"how gamma changes (default {Paro.schedule})")
    paro.value("--gamma-r", "G", float, f"first gamma, times the rank (default {Paro.gamma_r:g})")
    paro.value("--period", "K", int, "steps between changes of gamma (default 20; overlap 7)")
    paro.value("--eta", "F", float, f"factor of each change (default {Paro.eta:.4g})")
    paro.residue()
    return group


def add_stopping(parser: argparse.ArgumentParser, max_iter: int, tol: float) -> Group:
    group = Group(parser, "stopping")
    group.value("--max-iter", "N", int, f"iterations of one start (default {max_iter})")
    group.value("--tol", "T", float, f"least relative gain; 0 turns the test off (default {tol:g})")
    return group


def add_running(parser: argparse.ArgumentParser) -> Group:
    """The stopping and placing flags of the commands that fit CP models."""
    stopping = add_stopping(parser, defaults.MAX_ITER, defaults.TOL)
    stopping.time_limit()
    placing = Group(parser, "placing")
    placing.choice("--layout", ("auto", *defaults.LAYOUTS), "how the processes share the work")
    placing.storage()
    placing.no_shared_memory()
    return stopping


def add_restart(parser: argparse.ArgumentParser, help: str) -> None:
    group, minutes = Group(parser, "restart"), defaults.CHECKPOINT_EVERY / 60
    group.value("--checkpoint", "FILE", str, help)
    group.value("--checkpoint-every", "DURATION", values.duration, f"default {minutes:g}m")
    group.switch("--resume", "go on from the checkpoint, if there is one", default=False)


def add_output(
    parser: argparse.ArgumentParser, metavar: str = "", help: str = "", required: bool = False
) -> Group:
    group = Group(parser, "output")
    if metavar:
        group.value("-o --output", metavar, str, help, required=required, default=None)
        group.switch("--force", "replace existing files", default=False)
    group.switch("--json", "print one JSON object on standard output", default=False)
    group.switch("--quiet", "print only warnings and errors on standard error", default=False)
    return group


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named flags that the user gave, as keywords."""
    return {name: getattr(arguments, name) for name in names if hasattr(arguments, name)}


def keywords_for(function: Callable[..., Any], arguments: argparse.Namespace) -> dict[str, Any]:
    """The given flags that are named like a library function's parameters.

    So a new option needs only its flag and its parameter, under one name.
    """
    return given(arguments, *inspect.signature(function).parameters)
