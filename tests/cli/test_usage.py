"""Help, the values of flags, and refusals."""

import argparse
import contextlib
import dataclasses
import inspect
import re
import shlex
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiparo
from mpiparo.cli import values
from mpiparo.cli.parser import build_parser
from tests.api.common import planted

COMMANDS = [
    *("", "decompose", "scan", "rank1", "reconstruct", "info", "plot", "export", "plan", "doctor"),
    *(f"generate {family}" for family in ("", "matmul", "random", "collinear")),
]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(run, command):
    code, out, err = run(f"{command} --help")
    assert (code, err) == (0, "")
    examples = re.findall(r"mpiparo (.+)", out.split("examples:")[1])
    assert examples
    assert all(build_parser().parse_args(shlex.split(example)).handler for example in examples)


def test_every_flag_of_a_fit_reaches_its_function():
    """Flags are handed over by name, so one that is named otherwise would be lost in silence."""
    own = {"help", "input", "result", "output", "force", "json", "quiet"}
    own |= {field.name for field in dataclasses.fields(mpiparo.Paro)}
    (commands,) = (action.choices for action in build_parser()._actions if action.choices)
    functions = {
        "decompose": mpiparo.decompose,
        "scan": mpiparo.scan,
        "validate": mpiparo.split_half,
        "project": mpiparo.Result.project,
        "rank1": mpiparo.best_rank1,
        "reconstruct": mpiparo.reconstruct,
        "scheme": mpiparo.find_scheme,
    }
    for command, function in functions.items():
        flags = {action.dest for action in commands[command]._actions}
        assert flags - own <= set(inspect.signature(function).parameters), command


def test_version(run):
    assert run("--version") == (0, f"mpiparo {mpiparo.__version__}\n", "")


@pytest.mark.parametrize(
    ("parse", "text", "expected"),
    [
        (values.duration, "45", 45),
        (values.duration, "1.5e1s", 15),
        (values.duration, "90m", 5400),
        (values.duration, "2H", 7200),
        (values.duration, "01:30:05", 5405),
        (values.duration, "1-00:00:01", 86401),
        (values.byte_count, "512M", 2**29),
        (values.byte_count, "1.5 GiB", 3 * 2**29),
        (values.integers, "1-3, 8", [1, 2, 3, 8]),
        (values.sizes, "3×4x5", [3, 4, 5]),
    ],
)
def test_values(parse, text, expected):
    assert parse(text) == expected


@given(st.text("0123456789²٣-:.,xemhG ", max_size=12))
def test_any_text_is_read_or_refused(text):
    for parse in values.duration, values.byte_count, values.integers, values.modes, values.sizes:
        with contextlib.suppress(argparse.ArgumentTypeError):
            value = parse(text)
            items = value if isinstance(value, list) else [value]
            assert all(item.strip() if isinstance(item, str) else item >= 0 for item in items)


FIT = "decompose data.npy --rank 2"
REFUSALS = {
    "": "required: COMMAND",
    "fit data.npy": "invalid choice: 'fit'",
    "decompose data.npy": "required: --rank",
    "decompose data.npy --rank 0": "rank is 0",
    "decompose data.npy --rank 1000000000": "of memory per node",
    "decompose absent.h5 --rank 2": "cannot read absent.h5",
    "decompose empty.h5 --rank 2": "empty",
    "decompose result.h5 --rank 2": "not a tensor",
    "decompose --nonneg data.npy --rank 2": "put the input before this flag",
    f"{FIT} --max-itr 3": "(did you mean --max-iter?). See `mpiparo decompose --help`",
    f"{FIT} --max 3": "unrecognized arguments: --max 3",
    f"{FIT} --method svd": "invalid choice",
    f"{FIT} --method als --gamma-r 2": "--gamma-r is PARO's",
    f"{FIT} --method gn --nonneg": "--method gn does not support --nonneg",
    f"{FIT} --nonneg 3": "mode 3",
    f"{FIT} --eta 0.5": "eta is 0.5",
    f"{FIT} --seed -1": "seed is -1",
    f"{FIT} --starts {10**20}": "at most",
    f"{FIT} --tol nan": "tol is nan",
    f"{FIT} --time-limit 1:30": "01:30:00",
    f"{FIT} --init best": "no such file",
    f"{FIT} --dataset X": "--dataset",
    f"{FIT} --mask data.npy": "other than 0 and 1",
    f"{FIT} --resume": "--checkpoint",
    f"{FIT} --checkpoint-every 1m": "--checkpoint FILE",
    f"{FIT} --checkpoint same.h5 -o same.h5": "would be lost",
    f"{FIT} --checkpoint data.npy --force": "would be lost",
    f"{FIT} -o result.h5": "--force",
    f"{FIT} -o nowhere/result.h5": "cannot write",
    f"{FIT} -o .": "folder",
    f"{FIT} -o ''": "Give a path",
    f"{FIT} -o model.mat": "would be HDF5, not .mat",
    "decompose empty.h5 --rank 2 -o ./empty.h5 --force": "would be lost",
    "decompose data.npy --rank 3 --init result.h5": "start has rank 2",
    "scan data.npy --ranks 3-1": "ascending",
    "scan data.npy --ranks 0-2": "rank is 0",
    "scan data.npy --ranks 1 --held-out 1": "below 1",
    "scan data.npy --ranks 1 --resume": "-o FOLDER",
    "scan data.npy --ranks 1 -o data.npy": "cannot write",
    "scan data.npy --ranks 1 -o ''": "Give a path",
    "rank1 data.npy --init 0,1": "no order of the modes",
    "rank1 data.npy -o result.h5": "--force",
    "generate matmul 2 2 -o new.h5": "Give three",
    "generate matmul 2 2 2 -o new.mat": "would be HDF5",
    "generate matmul 2 2 2 -o data.npy": "--force",
    "generate matmul 2 2 2 -o new.h5 --truth truth.xyz": "does not tell the format",
    "generate random --shape 5 --rank 2 -o new.h5": "the shape is [5]",
    "generate random --shape 5x0 --rank 2 -o new.h5": "positive sizes",
    "reconstruct result.h5 -o result.h5 --force": "would be lost",
    "reconstruct result.h5 --fill data.npy -o data.npy --force": "would be lost",
    "reconstruct data.npy -o new.h5": "holds no CP model",
    "info absent.h5": "cannot read",
    "info result.h5 --dataset weights": "--dataset is for tensors",
    "plot result.h5 -o picture.gif": ".png",
    "plot data.npy -o picture.png": "not an mpiparo result",
    "export result.h5 -o model.xyz": "does not tell the format",
    "export result.h5 -o model.npz --format xls": "no export format",
    "export result.h5 -o data.npy --format npz": "--force",
    "plan --shape 5 --rank 2": "at least two",
    "plan --shape 5x5 --rank 2 --nodes 0": "nodes is 0",
    f"plan --shape 5x5 --rank 2 --nodes {10**18}": "at most",
    "plan --shape 5x5 --rank 2 --gflops 0": "gflops is 0",
    "plan --shape 5x5 --rank 2 --memory lots": "512M",
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("refusals") / "result.h5"
    mpiparo.decompose(planted((6, 5, 7), 2, 0.05), 2, max_iter=0).save(path)
    return path.read_bytes()


@pytest.mark.parametrize(("command", "message"), REFUSALS.items(), ids=list(REFUSALS))
def test_a_refusal_is_one_line_and_changes_no_file(run, stored, command, message):
    def files():
        return {path: path.is_dir() or path.read_bytes() for path in Path().rglob("*")}

    Path("result.h5").write_bytes(stored)
    Path("empty.h5").touch()
    before = files()
    code, out, err = run(command and f"{command} --quiet --json")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("mpiparo: error: ")
    assert message in err
    assert files() == before


def test_the_output_is_checked_before_the_input_is_read(run):
    assert "Reading" not in run(f"{FIT} -o nowhere/result.h5").err
