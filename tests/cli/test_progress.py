import io
import itertools
import os
import pty
import re
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import mpiparo
from mpiparo.cli import main
from mpiparo.search import progress

COMMAND = "decompose data.npy --rank 2 --method als --max-iter 200 --tol 0"


@pytest.fixture(autouse=True)
def _clock(monkeypatch):
    """A second passes whenever the meter looks at the clock."""
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count().__next__))


def on_a_terminal(command):
    screen, (master, slave) = bytearray(), pty.openpty()

    def read():
        while not screen.endswith(b"\0"):
            screen.extend(os.read(master, 4096))

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    with os.fdopen(slave, "w") as terminal, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        assert main(command.split()) == 0
        print(end="\0", file=terminal, flush=True)
        reader.join()
    os.close(master)
    return screen.decode()[:-1].replace("\r\n", "\n")


@pytest.mark.parametrize("columns", [40, 100])
def test_a_terminal_has_a_bar_that_fills_and_vanishes(monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    opening, *bars, blank, summary = on_a_terminal(COMMAND).split("\r")
    assert opening.startswith("Reading")
    assert all(re.match(r"\[#*-*\] .* s  best error", bar) for bar in bars)
    assert (bars[0].count("#"), bars[-1].split()[0].count("-")) == (0, 0)
    assert len(bars[-1].rstrip()) <= len(blank) <= max(map(len, bars)) < columns
    assert blank.isspace()
    assert summary.startswith("CP model")


def test_the_bar_counts_several_starts():
    assert "2 of 3 starts done" in on_a_terminal(
        f"{COMMAND} --starts 3 --layout slabs --max-iter 10"
    )


def test_a_quiet_terminal_stays_blank():
    assert on_a_terminal("decompose data.npy --rank 2 --quiet") == ""


def test_a_log_has_whole_lines_ever_further_apart(run):
    err = run(COMMAND).err
    iterations = [
        int(n) for n in re.findall(r"best error \S+  iteration (\d+)  als  rank 2\n", err)
    ]
    assert "\r" not in err
    assert 4 < len(iterations) < 12
    assert (np.diff(iterations, 2) >= 0).all()


def test_a_full_log_does_not_cost_the_result(monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError("no space left")

    monkeypatch.setattr(sys, "stderr", Full())
    assert main([*COMMAND.split(), "-o", "result.h5"]) == 0
    assert mpiparo.load("result.h5").n_iter == 200
