"""The doctor command: what this installation has, and whether it works."""

import functools
import math
import platform
from argparse import Namespace
from typing import Any

import h5py
import numpy as np

from mpiparo.arrays import format_bytes
from mpiparo.cli import selftest
from mpiparo.cli.console import Console
from mpiparo.cli.exits import Exit
from mpiparo.data.distribution import surroundings
from mpiparo.errors import InputError
from mpiparo.formats.hdf5 import has_parallel_hdf5
from mpiparo.parallel.launch import library_name, srun_plugin
from mpiparo.parallel.resources import blas_threads
from mpiparo.results import summaries
from mpiparo.version import VERSION


def doctor(arguments: Namespace, console: Console) -> Exit:
    world = console.world
    with surroundings(world) as (nodes, machine):
        facts: dict[str, Any] = {
            "version": VERSION,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "hdf5": h5py.version.hdf5_version,
            "parallel_hdf5": has_parallel_hdf5(),
            "mpi": library_name(),
            "srun_mpi": srun_plugin(library_name()),
            "processes": world.size,
            "nodes": machine.nodes,
            "threads": sorted(set(world.gather(blas_threads())) - {0}),
            "memory_limit": machine.memory,
            "checks": {},
        }
        checks = {
            "collectives": functools.partial(selftest.check_collectives, world),
            "shared_memory": functools.partial(selftest.check_shared_memory, nodes),
            "files": functools.partial(selftest.check_files, world, arguments.folder),
        }
        for name, check in checks.items():
            try:
                check()
                facts["checks"][name] = "ok"
            except InputError as error:
                facts["checks"][name] = f"failed: {error}"
    facts["ok"] = set(facts["checks"].values()) == {"ok"}
    console.answer(facts, _text(facts, machine.memory_source))
    return Exit.FINISHED if facts["ok"] else Exit.BAD_INPUT


def _text(facts: dict[str, Any], memory_source: str) -> str:
    plain = "no mpio driver, so hyperslab reads and MPI-IO writes"
    threads = "unknown: this BLAS cannot be asked or limited, so set its own variable"
    if facts["threads"]:
        threads = f"{' or '.join(map(str, facts['threads']))} a process"
    memory = "unknown, so no job is refused for its size"
    if math.isfinite(facts["memory_limit"]):
        memory = f"{format_bytes(facts['memory_limit'])} a node ({memory_source})"
    rows = {
        "MPI": facts["mpi"] or 'none; for several processes, `pip install ".[mpich]"`',
        "under SLURM": f"srun --mpi={facts['srun_mpi']}" if facts["srun_mpi"] else "srun",
        "processes": f"{facts['processes']}, on {facts['nodes']} node(s)",
        "BLAS threads": threads,
        "memory": memory,
        "HDF5": f"{facts['hdf5']}, {'parallel (mpio)' if facts['parallel_hdf5'] else plain}",
    }
    rows |= {name.replace("_", " "): outcome for name, outcome in facts["checks"].items()}
    title = f"mpiparo {facts['version']}, Python {facts['python']}, NumPy {facts['numpy']}"
    return summaries.aligned(title, rows)
