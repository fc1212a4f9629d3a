"""generate, reconstruct, info, export, plot and plan."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import mpiparo
from mpiparo import problems
from tests.api.common import error_of, random_mask


@pytest.fixture
def result(data):
    found = mpiparo.decompose(data, 2)
    found.save("result.h5")
    return found


def read(name):
    if name.endswith(".npy"):
        return np.load(name)
    with h5py.File(name) as file:
        return file["tensor"][()]


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("matmul 2 3 2", problems.matmul(2, 3, 2)),
        ("matmul 2x3x2", problems.matmul(2, 3, 2)),
        ("random --shape 4x5 --rank 2", problems.random((4, 5), 2)),
        (
            "random --shape 4 5 3 --rank 2 --snr -3 --nonneg --seed 4",
            problems.random((4, 5, 3), 2, snr=-3, nonneg=True, rng=4),
        ),
        (
            "random --shape 4,5,3 --rank 2 --collinearity 0.9",
            problems.random((4, 5, 3), 2, collinearity=0.9),
        ),
        ("collinear", problems.collinear()),
        (
            "collinear --shape 4x4x3 --rank 5 --cosines 0.5 0.6 --snr 20",
            problems.collinear((4, 4, 3), 5, cosines=(0.5, 0.6), snr=20),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize(("name", "dtype"), [("out.h5", "float64"), ("out.npy", "float32")])
def test_generate(facts, words, problem, name, dtype):
    told = facts(f"generate {words} --dtype {dtype} -o {name} --truth truth.npz")
    np.testing.assert_array_equal(read(name), problem.tensor().astype(dtype), strict=True)
    np.testing.assert_array_equal(np.load("truth.npz")["factor_1"], problem.model.factors[1])
    expected = {"shape": [*problem.shape], "rank": problem.model.rank, "seed": problem.seed}
    assert told.items() >= (expected | {"output": name}).items()


@pytest.mark.parametrize("gaps", ["--mask mask.npy", "--missing-value -1"])
def test_reconstruct(facts, data, result, gaps):
    mask, model = random_mask(data.shape, 0.3), result.to_array()
    np.save("mask.npy", mask)
    np.savez("holed.npz", holed=np.where(mask, data, -1), other=data)
    expected = {
        "--dtype float32": model,
        f"--fill holed.npz --dataset holed {gaps}": np.where(mask, data, model),
        f"--residual holed.npz --dataset holed {gaps}": np.where(mask, data - model, np.nan),
    }
    for flags, tensor in expected.items():
        assert facts(f"reconstruct result.h5 {flags} -o out.h5 --force") == {"output": "out.h5"}
        np.testing.assert_allclose(read("out.h5"), tensor, atol=1e-6)


def test_info_on_a_tensor(run, facts, data):
    data[0, 0] = np.nan
    np.savez("two.npz", first=data, second=data[:2])
    told = facts("info two.npz --dataset first")
    expected = {"kind": "tensor", "shape": [6, 5, 7], "dataset": "first", "dtype": "float64"}
    expected |= {"minimum": np.nanmin(data), "maximum": np.nanmax(data), "missing": 7}
    assert told.items() >= expected.items()
    assert "missing  7 (3.33%)" in run("info two.npz --dataset first").out
    assert "2x5x7" in run("info two.npz").err


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_json_has_null_for_what_is_not_finite(facts, value):
    np.save("data.npy", np.full((2, 2), value))
    assert facts("info data.npy")["maximum"] is None


def test_info_on_a_result(run, facts, result):
    assert run("info result.h5") == (0, f"{result}\n", "")
    assert facts("info result.h5")["kind"] == "result"


@pytest.mark.parametrize("target", ["m.npz", "m.mat", "m.csv", "m.tns", "m.dat --format ktensor"])
def test_exports_can_be_described_converted_and_rebuilt(run, facts, result, target):
    name = facts(f"export result.h5 -o {target}")["output"]
    told = facts(f"info {name}")
    assert (told["kind"], told["shape"], told["rank"]) == ("model", [6, 5, 7], 2)
    assert told["weights"] == pytest.approx(result.weights)
    assert run(f"info {name}").out.startswith("CP model of rank 2 for a 6x5x7 tensor")
    facts(f"export {name} -o again.npz")
    facts("reconstruct again.npz -o again.npy")
    assert error_of(result, np.load("again.npy")) < 1e-14


@pytest.mark.parametrize(
    ("words", "magic"),
    [
        ("result.h5 -o picture.png", b"\x89PNG"),
        ("result.h5 --kind outliers --modes 0,2 -o picture.svg", b"<?xml"),
        ("scan -o picture.pdf", b"%PDF"),
    ],
)
@pytest.mark.usefixtures("result")
def test_plot(facts, data, words, magic):
    mpiparo.scan(data, [1, 2], output="scan", starts=1, held_out=0, max_iter=3)
    assert Path(facts(f"plot {words}")["output"]).read_bytes().startswith(magic)


@pytest.mark.parametrize(
    ("flags", "layout"),
    [
        ("--shape 300x300x300 --rank 64 --processes-per-node 4 --memory 16G", "components"),
        ("--shape 4000x4000x4000 --rank 200 --nodes 16 --memory 256G", "slabs"),
        ("--shape 9x9x9 --rank 23 --starts 100 --method auto", "starts"),
        ("--shape 4000x4000x4000 --rank 200 --memory 1G", None),
    ],
)
def test_plan(run, facts, flags, layout):
    told = facts(f"plan {flags}")
    assert told["layout"] == layout
    assert set(told["layouts"]) == {"components", "slabs", "starts"}
    assert told["layouts"][layout or "slabs"]["fits"] == bool(layout)
    assert told["reason"] in run(f"plan {flags}").out


def test_plan_models_the_default_method_and_what_it_repeats(run, facts):
    def repeated(job):
        cost = facts(f"plan {job} --processes-per-node 2")["default_method"]["layouts"]["slabs"]
        return cost["repeated_seconds"] / cost["seconds_per_iteration"]

    small, large = "--shape 20x20x20 --rank 5", "--shape 512x512x9 --rank 1500"
    assert repeated(large) < 0.1 < 0.9 < repeated(small)
    assert "--starts" in run(f"plan {small} --processes-per-node 2").out
    assert "--starts" not in run(f"plan {large} --processes-per-node 2").out


@pytest.mark.parametrize(
    ("flags", "key", "rises"),
    [
        ("--dtype float32", "memory_per_node", False),
        ("--missing", "memory_per_node", True),
        ("--no-shared-memory", "memory_per_node", True),
        ("--gflops 1e4", "seconds_per_iteration", False),
        ("--bandwidth 0.01", "message_seconds", True),
        ("--latency 1000", "message_seconds", True),
    ],
)
def test_plan_heeds_its_flags(facts, flags, key, rises):
    command = "plan --shape 300x300x300 --rank 64 --nodes 2 --processes-per-node 4"
    plain, changed = (
        facts(c)["layouts"]["components"][key] for c in (command, f"{command} {flags}")
    )
    assert changed > plain if rises else changed < plain
