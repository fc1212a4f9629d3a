"""A parser with examples and helpful errors, and what the commands' help shares."""

import argparse
import difflib
import re
import textwrap
from typing import Any, NoReturn

from mpiparo.errors import InputError
from mpiparo.parallel.launch import launched_index

INPUT = (
    "a tensor or a table (HDF5, netCDF, NumPy, MATLAB, R, CSV, Excel, Parquet, FROSTT, ...); "
    "or one matrix per sample, as a folder or as several files"
)
EXIT_CODES = """
exit codes:
  0 finished, 1 unexpected failure, 2 bad usage or input, 3 no scheme found,
  75 checkpointed and resumable, 130 interrupted"""


class Parser(argparse.ArgumentParser):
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


def add_command(commands: Any, name: str, handler: str, summary: str, examples: str) -> Parser:
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=description, examples=examples)
    parser.set_defaults(handler=handler)
    return parser
