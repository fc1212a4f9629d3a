"""The scheme command, and info on its files."""

import json
import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest

from mpiparo.errors import InputError
from mpiparo.schemes.scheme import Scheme
from tests.cli.conftest import data, facts, run  # noqa: F401
from tests.schemes.cases import COMPLEX, adds_up, found, matmul

# ruff: noqa: F811


def test_every_output(run, facts):
    code, out, err = run("scheme 2 2 2 --rank 7 -o s.json -o s.py -o s.txt")
    stored = json.loads(Path("s.json").read_text())
    assert code == 0
    assert adds_up(matmul(2, 2, 2), *(stored[key] for key in "uvw"))
    assert runpy.run_path("s.py")["multiply"]([[1, 2], [3, 4]], [[5, 6], [7, 8]]) == [
        [19, 22],
        [43, 50],
    ]
    assert out.count(") * (") == 7
    assert out in Path("s.txt").read_text() == run("info s.json").out
    assert "-1, 0, 1" in err
    known = {"kind": "scheme", "verified": True, "rank": 7, "sizes": [2, 2, 2], "u": stored["u"]}
    assert facts("info s.json").items() >= known.items()


def test_a_tensor_in_a_file_and_a_result_of_it(run, facts):
    np.savez("maps.npz", complex=COMPLEX, other=np.ones((2, 2, 2)))
    assert run("decompose maps.npz --dataset complex --rank 3 -o result.h5").code == 0
    for flags in "--rank 3", "--init result.h5":
        answer = facts(f"scheme maps.npz --dataset complex {flags}")
        assert adds_up(COMPLEX, *(answer[key] for key in "uvw"))
        assert (answer["rank"], answer["ternary"], answer["sizes"]) == (3, True, None)


def test_no_scheme_no_file(run):
    code, out, err = run("scheme 2x2x2 --rank 6 --time-limit 0.05 -o s.json --json")
    assert (code, Path("s.json").exists()) == (3, False)
    known = {"verified": False, "stop_reason": "time_limit", "outputs": []}
    assert json.loads(out).items() >= known.items()
    assert "proves nothing" in err


def test_info_refuses_a_wrong_scheme(run):
    found((2, 2, 2), 7).save("s.json")
    text = Path("s.json").read_text()
    for changed, message in (text.replace("-1", "1", 1), "fails verif"), (text[:-9], "damaged"):
        Path("s.json").write_text(changed)
        code, out, err = run("info s.json")
        assert (code, out) == (2, "")
        assert message in err


def test_a_search_in_pieces(run, facts):
    np.save("complex.npy", COMPLEX)
    command = "scheme complex.npy --rank 3 --checkpoint search.h5 --resume -o s.json"
    assert run(f"{command} --time-limit 0").code == 75
    assert facts("info search.h5").items() >= {"kind": "scheme checkpoint", "rounds": 1}.items()
    assert [facts(f"{command} --count {count}")["schemes"] for count in (1, 2)] == [1, 2]
    Path("s.json").write_text("someone else's")
    assert "exists already" in run(command).err


def test_a_failed_write_still_shows_the_scheme(run, monkeypatch):
    def fail(scheme, path):
        raise InputError("cannot write")

    found((2, 2, 2), 7).save("given.json")
    monkeypatch.setattr(Scheme, "save", fail)
    code, out, _ = run("scheme 2 2 2 --init given.json -o s.py")
    assert (code, out.strip()) == (2, found((2, 2, 2), 7).formulas())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("2 2 --rank 7", "Give three"),
        ("2 2 two --rank 7", "three matrix sizes, or one file"),
        ("2 2 2", "Add --rank"),
        ("absent.npy --rank 2", "cannot read absent.npy"),
        ("data.npy --rank 2", "Give integers"),
        ("2 2 2 --rank 7 -o s.h5", "End the name in .json"),
        ("2 2 2 --rank 7 -o s.py -o ./s.py", "a name of its own"),
        ("2 2 2 --rank 7 -o absent/s.py", "cannot write"),
        ("2 2 2 --rank 7 --checkpoint data.npy --resume", "not a checkpoint"),
        ("2 2 2 --rank 7 --checkpoint-every 1", "Add --checkpoint"),
        ("2 2 2 --init data.npy", "no CP model"),
    ],
)
def test_refusals(run, flags, message):
    code, out, err = run(f"scheme {flags}")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [path.name for path in Path().iterdir()] == ["data.npy"]


def test_two_processes_answer_once(with_mpiexec):
    command = ["mpiexec", "-n", "2", "mpiparo", "scheme", "2x2x2", "--rank", "7", "--json"]
    done = subprocess.run(
        command, env=with_mpiexec, stdin=subprocess.DEVNULL, capture_output=True, timeout=60
    )
    answer = json.loads(done.stdout)
    assert (done.returncode, answer["processes"]) == (0, 2)
    assert adds_up(matmul(2, 2, 2), *(answer[key] for key in "uvw"))
