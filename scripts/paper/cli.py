"""Rerun the examples of the PARO paper, on one process or under mpiexec."""

import argparse
import dataclasses
import time
from pathlib import Path

from mpiparo import __version__
from mpiparo.checks import whole_number
from mpiparo.cli.exits import fail
from mpiparo.parallel.launch import launched_world
from mpiparo.parallel.team import Team, private_team
from mpiparo.results.plots import save_figure

from . import collinear, gaussian, multiplication, regularisation, tiny
from .jobs import Row, run, write_json
from .sizes import SIZES, Size
from .tables import markdown

EXAMPLES = {
    1: regularisation.EXAMPLE,
    2: gaussian.STARTS,
    3: tiny.ORDER_3,
    4: tiny.ORDER_4,
    5: gaussian.METHODS,
    6: multiplication.SMALL,
    7: multiplication.LARGE,
    8: collinear.EXAMPLE,
}


def main() -> int:
    arguments, comm = _parser().parse_args(), None
    try:
        comm = launched_world()
        with private_team(comm) as team:
            for number in arguments.examples:
                _rerun(number, arguments, team)
    except (Exception, KeyboardInterrupt) as error:
        return fail(error, comm)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python scripts/paper",
        description=__doc__,
        epilog="examples:\n" + "\n".join(f"  {n}  {e.title}" for n, e in EXAMPLES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--size", choices=SIZES, default="quick", help="default: %(default)s")
    add("--examples", type=int, nargs="+", choices=EXAMPLES, default=list(EXAMPLES), metavar="N")
    add("--runs", type=int, help="runs per setting or shape, instead of the size's")
    add("--iterations", type=int, help="the iteration limit, instead of the size's")
    add("-o", "--output", type=Path, default=Path("out/paper"), help="default: %(default)s")
    add("--resume", action="store_true", help="keep the jobs already in the output folder")
    return parser


def _size(number: int, arguments: argparse.Namespace) -> Size:
    size = SIZES[arguments.size][number]
    if arguments.runs is not None:
        size = dataclasses.replace(size, runs=whole_number("--runs", arguments.runs, 1))
    if arguments.iterations is not None:
        limit = whole_number("--iterations", arguments.iterations, 1)
        size = dataclasses.replace(size, iterations=limit)
    return size


def _rerun(number: int, arguments: argparse.Namespace, team: Team) -> None:
    began = time.monotonic()
    with team.together():
        size = _size(number, arguments)
    folder = arguments.output / "jobs" / str(number)
    rows = run(EXAMPLES[number].jobs(size), team, folder, arguments.resume)
    team.on_root(lambda: _report(number, size, rows, arguments.output, time.monotonic() - began))


def _report(number: int, size: Size, rows: list[Row], output: Path, seconds: float) -> None:
    example, stem = EXAMPLES[number], output / f"example-{number}"
    table = example.tabulate(rows)
    about = {"title": example.title, "version": __version__, "size": dataclasses.asdict(size)}
    write_json(stem.with_suffix(".json"), about | {"table": table, "runs": rows})
    save_figure(example.draw(rows), stem.with_suffix(".png"))
    print(f"Example {number}: {example.title} ({seconds:.0f} s)\n")
    print(markdown(table), end="\n\n", flush=True)
