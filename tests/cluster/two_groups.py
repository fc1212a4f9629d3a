"""Two communicators of one launch fit a tensor each, at once. Prints how each of them fared."""

import json
import logging
import sys

import numpy as np
from mpi4py import MPI

import mpiparo

world = MPI.COMM_WORLD
group, peers = world.Split(world.rank // 2), world.Split(world.rank % 2)


class Meeting(logging.Handler):
    """Holds each group back until both have seen how much shared memory is free."""

    def emit(self, record):
        if record.getMessage().startswith("Reading"):
            peers.Barrier()


logging.getLogger("mpiparo").addHandler(Meeting())
logging.getLogger("mpiparo").setLevel(logging.INFO)
# PARO's two arrays take 42 MiB.
data = np.random.default_rng(0).random((140, 140, 140))
options = {"method": "paro", "layout": sys.argv[1], "comm": group}
try:
    # Neither group lets go of its memory until the other has had its turn.
    outcome = mpiparo.decompose(data, 2, **options, callback=lambda _: not peers.Barrier()).layout
except mpiparo.InputError as error:
    peers.Barrier()
    outcome = str(error)
outcomes = world.gather(outcome)
if world.rank == 0:
    print(json.dumps(outcomes))
