"""The plan command: what a job would cost in each layout."""

import dataclasses
import math
from argparse import Namespace
from typing import Any

from mpiparo import defaults
from mpiparo.arrays import format_bytes, format_shape
from mpiparo.checks import real_number, whole_number
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.cli.flags import given
from mpiparo.data.frame import Frame
from mpiparo.data.layouts import (
    NO_GAIN,
    Estimate,
    Job,
    Machine,
    choose,
    estimate,
    gains_from_processes,
)
from mpiparo.data.options import DataOptions
from mpiparo.data.storage import sparse_estimate, sparse_layout
from mpiparo.data.streaming import reads_ahead, streaming
from mpiparo.errors import InputError
from mpiparo.fitting.options import FitOptions
from mpiparo.fitting.plan import Plan
from mpiparo.parallel.resources import STATED, Limit, memory_limit
from mpiparo.solvers.options import Paro, as_method

# The search for a grid of blocks would take for ever on more processes than any machine has.
_MOST_OF_EACH = 10**6
_HEADER = (
    "layout      memory per node  bytes per iteration  seconds per iteration  in messages  repeated"
)


def plan(arguments: Namespace, console: Console) -> Exit:
    method = getattr(arguments, "method", "paro")
    with console.world.together():
        if method != "paro" and hasattr(arguments, "residue"):
            raise InputError(f"--residue is PARO's, not for --method {method}. Leave it out.")
    job, machine = console.world.on_root(lambda: (_job(arguments, method), _machine(arguments)))
    if hasattr(arguments, "entries"):
        return _plan_sparse(arguments, console, machine)
    found, table = _planned(job, machine)
    title, facts = _described(job, machine)
    lines = [title, f"\nWith --method {method}:\n{table}"]
    if not hasattr(arguments, "method"):
        found["default_method"], table = _planned(_job(arguments, "auto"), machine)
        lines.append(f"\nWith the default method, for a step of its last stage:\n{table}")
    console.answer(facts | found, "\n".join(lines))
    return Exit.FINISHED


def _plan_sparse(arguments: Namespace, console: Console, machine: Machine) -> Exit:
    with console.world.together():
        job = _job(arguments, getattr(arguments, "method", "auto"))
        entries = whole_number("entries", arguments.entries, 1, math.prod(job.shape))
    costs = [sparse_estimate(job, entries, machine, layout) for layout in ("slabs", "starts")]
    try:
        layout, reason = sparse_layout(job, entries, machine, "auto"), "The entries are cut evenly."
    except InputError as refusal:
        layout, reason = None, f"This would be refused: {refusal}"
    found = {"layouts": {cost.layout: dataclasses.asdict(cost) for cost in costs}}
    title, facts = _described(job, machine)
    lines = [
        title,
        f"For a sweep over {entries} listed entries:",
        _HEADER,
        *map(_row, costs),
        reason,
    ]
    console.answer(facts | found | {"layout": layout, "reason": reason}, "\n".join(lines))
    return Exit.FINISHED


def _described(job: Job, machine: Machine) -> tuple[str, dict[str, Any]]:
    title = (
        f"A {format_shape(job.shape)} tensor at rank {job.rank}, on {machine.nodes} x "
        f"{machine.processes_per_node} processes with {format_bytes(machine.memory)} a node "
        f"({machine.memory_source})."
    )
    sizes = {"shape": job.shape, "rank": job.rank, "nodes": machine.nodes}
    return title, sizes | {"processes": machine.processes, "memory_limit": machine.memory}


def _planned(job: Job, machine: Machine) -> tuple[dict[str, Any], str]:
    costs = [estimate(job, machine, layout) for layout in defaults.LAYOUTS]
    found: dict[str, Any] = {}
    try:
        layout, reason = choose(job, machine)
        verdict = f"--layout auto takes {layout}: {reason}."
        if machine.processes > 1 and not gains_from_processes(job, machine, layout):
            verdict += f" {NO_GAIN}"
        if (cost := costs[defaults.LAYOUTS.index(layout)]).residue:
            verdict += f"\nIts residue is {cost.residue}: {cost.residue_reason}."
    except InputError as refusal:
        layout, reason, verdict = None, str(refusal), f"This would be refused: {refusal}"
        if "streamed" not in job.obstacles and (stream := streaming(job, machine)).fits:
            found["streamed"] = {"memory_per_node": stream.memory_per_node}
            found["streamed"]["compressed"] = stream.sketch is not None
            verdict = (
                "It does not fit in memory, so a file that can be read in parts would be streamed, "
                f"in {format_bytes(stream.memory_per_node)} a node. "
                f"{reads_ahead(bool(stream.sketch))}"
            )
    layouts = {cost.layout: dataclasses.asdict(cost) for cost in costs}
    table = "\n".join([_HEADER, *map(_row, costs), verdict])
    return {"layouts": layouts, "layout": layout, "reason": reason} | found, table


def _row(cost: Estimate) -> str:
    return (
        f"{cost.layout:<10}{format_bytes(cost.memory_per_node):>17}"
        f"{format_bytes(cost.bytes_per_iteration):>21}{cost.seconds_per_iteration:>23.3g}"
        f"{cost.message_seconds / cost.seconds_per_iteration:>13.0%}"
        f"{cost.repeated_seconds / cost.seconds_per_iteration:>10.0%}"
        f"{f'  {cost.residue} residue' if cost.residue else ''}"
        f"{'' if cost.fits else '  does not fit'}"
    )


def _job(arguments: Namespace, method: str) -> Job:
    shape = tuple(size for part in arguments.shape for size in part)
    if len(shape) < 2:
        raise InputError("--shape has one size. Give at least two, such as 300x300x300.")
    options = FitOptions(
        data=DataOptions(None, **given(arguments, "dtype")),
        rank=whole_number("rank", arguments.rank, 1),
        method=Paro(**given(arguments, "residue")) if method == "paro" else as_method(method),
        starts=whole_number("starts", getattr(arguments, "starts", 1), 1),
    )
    return Plan.bound(options, Frame(shape), arguments.weighted, arguments.missing)


def _machine(arguments: Namespace) -> Machine:
    counts = given(arguments, "nodes", "processes_per_node")
    speeds = given(arguments, "gflops", "bandwidth", "latency")
    for name, count in counts.items():
        whole_number(name, count, 1, _MOST_OF_EACH)
    for name, speed in speeds.items():
        real_number(name, speed, 0, strict=name != "latency")
    limit = memory_limit(counts.get("processes_per_node", 1))
    if hasattr(arguments, "memory"):
        limit = Limit(arguments.memory, STATED)
    sharing = given(arguments, "shared_memory")
    return Machine(**counts, **speeds, **sharing, memory=limit.size, memory_source=limit.source)
