"""decompose, scan and rank1."""

import signal
from pathlib import Path

import numpy as np
import pytest

import mpiparo
from mpiparo import Auto, Paro
from mpiparo.search.progress import Meter
from tests.api.common import assert_same_run, assert_sound, random_mask

FIT_KEYS = {
    *("shape", "rank", "method", "layout", "processes", "seed", "relative_error", "iterations"),
    *("stop_reason", "seconds", "weights", "mode_names", "starts", "diagnostics", "options"),
    *("notes", "warnings"),
}
DECOMPOSE = "decompose data.npy --rank 2"


def test_decompose_reports_what_it_saves(facts, data):
    told, result = facts(f"{DECOMPOSE} --starts 2 -o result.h5"), mpiparo.load("result.h5")
    assert_sound(result, data)
    assert set(told) >= FIT_KEYS | {"output", "checkpoint"}
    expected = {"shape": [6, 5, 7], "rank": 2, "method": "auto", "processes": 1, "seed": 0}
    expected |= {"layout": "starts", "stop_reason": "converged", "output": "result.h5"}
    expected |= {"relative_error": result.relative_error, "iterations": result.n_iter}
    assert told | expected | {"weights": result.weights.tolist()} == told
    assert set(told["starts"][1]) >= {"index", "relative_error", "iterations", "largest_weight"}
    assert set(told["diagnostics"]) >= {"explained_variance", "core_consistency", "starts_at_best"}
    assert facts("info result.h5").items() >= {key: told[key] for key in FIT_KEYS}.items()


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        *((f"--method {name}", {"method": name}) for name in ("auto", "paro", "als", "gn")),
        *((f"--init {name}", {"init": name}) for name in ("auto", "random", "svd", "epc")),
        *((f"--layout {name}", {"layout": name}) for name in ("components", "slabs", "starts")),
        ("--no-shared-memory", {"shared_memory": False}),
        ("--dtype float32", {"dtype": np.float32}),
        ("--nonneg", {"nonneg": True}),
        ("--nonneg 0,2", {"nonneg": [2, 0]}),
        ("--seed 5 --starts 3", {"rng": 5, "starts": 3}),
        ("--tol 0 --target-error 0.5", {"tol": 0, "target_error": 0.5}),
        ("--time-limit 0", {"time_limit": 0}),
        ("--time-limit 1h", {}),
        ("--rank1 r1lm", {"method": Auto(paro=Paro(rank1="r1lm"))}),
        (
            "--method paro --rank1 roro --schedule regular --gamma-r 3 --period 2 --eta 1.1",
            {"method": Paro(rank1="roro", schedule="regular", gamma_r=3, period=2, eta=1.1)},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_flags_follow_the_keywords(facts, data, flags, keywords):
    told = facts(f"{DECOMPOSE} --max-iter 10 -o result.h5 {flags}")
    expected = mpiparo.decompose(data, 2, max_iter=10, **keywords)
    assert_same_run(mpiparo.load("result.h5"), expected, 0)
    assert (told["options"], told["layout"]) == (expected.options, expected.layout)


@pytest.mark.parametrize(
    "flags",
    ["holed.npy --mask mask.npy", "holed.npy --missing-value -1e30", "both.npz --dataset gappy"],
)
def test_gaps(facts, data, flags):
    mask = random_mask(data.shape, 0.3)
    np.save("mask.npy", mask)
    np.save("holed.npy", np.where(mask, data, -1e30))
    np.savez("both.npz", whole=data, gappy=np.where(mask, data, np.nan))
    facts(f"decompose {flags} --rank 2 --max-iter 5 -o result.h5")
    assert_sound(mpiparo.load("result.h5"), data, mask)


def test_a_result_is_a_start(facts):
    first = facts(f"{DECOMPOSE} -o result.h5")
    again = facts(f"{DECOMPOSE} --init result.h5 --max-iter 0 -o result.h5 --force")
    assert again["relative_error"] == pytest.approx(first["relative_error"])


def test_messages_go_to_standard_error(run):
    code, out, err = run(DECOMPOSE)
    assert (code, out) == (0, "")
    for part in "Reading data.npy: 6x5x7", "relative error", "core consistency", "not saved":
        assert part in err


def test_quiet_leaves_only_warnings(run, data):
    assert run(f"{DECOMPOSE} --quiet") == (0, "", "")
    data[:, 3] = np.nan
    np.save("data.npy", data)
    code, out, err = run(f"{DECOMPOSE} --quiet --max-iter 0")
    assert (code, out) == (0, "")
    assert all(line.startswith("mpiparo: warning: ") for line in err.splitlines())
    assert err.count("no data in slice 3") == err.count("iteration limit") == 1


def test_labels_reach_the_result_but_cannot_steer_the_terminal(run, facts):
    rows = [f"{site},{day},{day + len(site)}" for site in ("a", "bb") for day in (1, 2, 3)]
    Path("table.csv").write_text("\n".join(["si\x1b[2Jte,day,value", *rows]))
    assert facts("decompose table.csv --rank 1 -o result.h5")["mode_names"][1] == "day"
    assert mpiparo.load("result.h5").axes[0].values.tolist() == ["a", "bb"]
    for command in "info table.csv", "info result.h5", "decompose table.csv --rank 1":
        assert "\x1b" not in "".join(run(command)[1:])


def test_a_time_limit_with_a_checkpoint_is_resumable(run, facts):
    command = f"{DECOMPOSE} --checkpoint state.h5 --checkpoint-every 5m --resume -o result.h5"
    code, _, err = run(f"{command} --time-limit 0")
    assert (code, Path("result.h5").exists()) == (75, False)
    assert "--resume" in err
    assert facts("info state.h5").items() >= {"kind": "checkpoint", "rank": 2}.items()
    assert "Checkpoint of rank 2" in run("info state.h5").out
    assert facts(command)["relative_error"] == pytest.approx(facts(DECOMPOSE)["relative_error"])
    assert facts(command)["checkpoint"] == "state.h5"


@pytest.fixture
def _ctrl_c(monkeypatch):
    monkeypatch.setattr(Meter, "__call__", lambda *_: signal.raise_signal(signal.SIGINT))


@pytest.mark.usefixtures("_ctrl_c")
def test_ctrl_c_saves_the_best_so_far(run):
    assert run(f"{DECOMPOSE} -o result.h5").code == 130
    assert mpiparo.load("result.h5").stop_reason == "interrupted"


@pytest.mark.usefixtures("_ctrl_c")
@pytest.mark.parametrize(("flags", "code"), [("", 130), ("-o scan", 75)])
def test_ctrl_c_in_a_scan(run, flags, code):
    outcome = run(f"scan data.npy --ranks 1-2 {flags}")
    assert outcome.code == code
    assert "cut short (interrupted)" in outcome.err


def test_an_unexpected_failure_has_its_traceback(run, monkeypatch):
    monkeypatch.setattr(Meter, "__call__", lambda *_: 1 / 0)
    code, out, err = run(f"{DECOMPOSE} --json")
    assert (code, out) == (1, "")
    assert err.count("ZeroDivisionError") == err.count("unexpected failure") == 1


def test_scan(run, facts, data):
    flags = "--ranks 1-2,3 --starts 2 --held-out 0.2 --max-iter 40 --seed 3 --method als --nonneg"
    told = facts(f"scan data.npy {flags} -o scan")
    keywords = {"starts": 2, "held_out": 0.2, "max_iter": 40, "rng": 3, "method": "als"}
    expected = mpiparo.scan(data, [1, 2, 3], **keywords, nonneg=True)
    assert set(told) >= FIT_KEYS | {"rows", "suggested_rank", "reason", "complete", "output"}
    assert [mpiparo.RankSummary(**row) for row in told["rows"]] == list(expected.rows)
    assert (told["suggested_rank"], told["rank"], told["complete"]) == (2, 2, True)
    assert facts("info scan").items() >= {"kind": "scan", "rows": told["rows"]}.items()
    assert run("info scan/scan.json").out == f"{expected}\n"
    again = run("scan data.npy --ranks 1 --starts 1 --held-out 0 -o scan --force --quiet")
    assert again[:2] == (0, f"{mpiparo.load_scan('scan')}\n") != (0, f"{expected}\n")


def test_a_scan_out_of_time_is_resumable(run, facts):
    command = "scan data.npy --ranks 1-2 --starts 2 -o scan --resume"
    assert run(f"{command} --time-limit 0").code == 75
    assert facts("info scan").items() >= {"complete": False, "suggested_rank": None}.items()
    assert run("plot scan -o scan.png").code == 2
    assert facts(command)["suggested_rank"] == 2


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("", {}),
        ("--method roro --init sequential", {"method": "roro", "init": "sequential"}),
        ("--method r1lm --init 2,0,1", {"method": "r1lm", "init": (2, 0, 1)}),
        ("--init random --starts 3 --seed 2", {"init": "random", "starts": 3, "rng": 2}),
        ("--nonneg --dtype float32", {"nonneg": True, "dtype": "float32"}),
        ("--method als --max-iter 1 --tol 0", {"method": "als", "max_iter": 1, "tol": 0}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_rank1(run, facts, data, flags, keywords):
    told, expected = (
        facts(f"rank1 data.npy {flags} -o one.h5"),
        mpiparo.best_rank1(data, **keywords),
    )
    assert set(told) >= FIT_KEYS | {"weight", "vectors", "output"}
    assert told["weight"] == expected.weight == mpiparo.load("one.h5").weights[0]
    assert told["vectors"] == [vector.tolist() for vector in expected.vectors]
    assert f"{expected.weight:.11g}" in run(f"rank1 data.npy {flags}").out


def test_losses_and_constraints_from_the_command_line(facts):
    data, known = np.random.default_rng(0).poisson(3, (5, 6, 4)), np.array([[1.5], [2], [3], [0]])
    np.save("counts.npy", data)
    np.save("weights.npy", np.arange(1, 6)[:, None, None])
    np.savetxt("a,b.csv", known, delimiter=",")
    command = (
        "decompose counts.npy --rank 2 --loss poisson --entry-weights weights.npy --ridge 0.01"
    )
    command += " --constrain 1=unimodal,smooth:2 --constrain 2=fixed:a,b.csv --max-iter 20"
    rules = {1: ["unimodal", mpiparo.Smooth(2)], 2: mpiparo.Fixed(known)}
    options = {"entry_weights": np.load("weights.npy"), "ridge": 0.01, "constraints": rules}
    expected = mpiparo.decompose(data, 2, loss="poisson", max_iter=20, **options)
    assert facts(command)["objective"] == expected.objective
    assert "weighted poisson loss + ridge + roughness" in repr(expected)


@pytest.mark.parametrize("starts", [1, 2])
def test_info_gives_a_checkpoints_relative_error_under_a_loss(facts, data, starts):
    np.save("counts.npy", np.random.default_rng(0).poisson(3, (3, 4, 3)))
    command = f"decompose counts.npy --rank 1 --loss poisson --ridge 0.1 --starts {starts}"
    fitted = facts(f"{command} --max-iter 4 --checkpoint counts.h5")
    assert facts("info counts.h5")["relative_error"] == pytest.approx(fitted["relative_error"])
