"""The arguments of the scheme command."""

from typing import Any

from mpiparo import defaults
from mpiparo.cli import flags, values
from mpiparo.cli.flags import Group
from mpiparo.cli.parsing import add_command

_EXAMPLES = """
mpiparo scheme 2 2 2 --rank 7 -o strassen.json -o strassen.py
mpiparo scheme quaternions.npy --rank 8 --count 20
mpiparo scheme 3 3 3 --init result.h5 -o exact.json
srun mpiparo scheme 4 4 4 --rank 49 --checkpoint search.h5 --resume -o scheme.json
"""


def add_commands(commands: Any) -> None:
    summary = "find an exact algorithm with few products"
    parser = add_command(commands, "scheme", "scheme.scheme", summary, _EXAMPLES)
    parser.usage = "%(prog)s (M N P | INPUT) --rank R [-o SCHEME.json] [options]"
    parser.epilog = f"{parser.epilog}\n\nThe exit code is 3 if no scheme was found."
    text = "the sizes of an M x N times N x P product, or a file with a small tensor of integers"
    parser.add_argument("input", metavar="M N P | INPUT", nargs="+", help=text)
    parser.add_argument("--rank", metavar="R", type=int, default=None, help="number of products")
    group = Group(parser, "search")
    group.reading()
    group.value("--count", "N", int, "keep the best of N schemes (default 1)")
    group.value("--init", "FILE", str, "make this result exact, and search no further")
    group.seed()
    minutes = defaults.SCHEME_TIME_LIMIT / 60
    text = f"seconds, 90m, 2h or HH:MM:SS (default {minutes:g}m, or what is left of a SLURM job)"
    group.value("--time-limit", "DURATION", values.duration, text)
    flags.add_restart(parser, "store the search here: periodically, and at its end")
    output = flags.add_output(parser)
    text = "the coefficients (.json), a function (.py) or the formulas (.txt); may be repeated"
    output.value("-o --output", "FILE", str, text, action="append", default=[])
    output.switch("--force", "replace existing files", default=False)
