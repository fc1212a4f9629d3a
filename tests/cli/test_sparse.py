"""Sparse data from the command line."""

from pathlib import Path

import numpy as np
import pytest

import mpiparo

ROWS = [(f"u{k % 7}", f"=i{k % 5}", k % 4 + 1, 1.5 + k) for k in range(60)]


@pytest.fixture(autouse=True)
def table(data):
    Path("log.csv").write_text(
        "user,item,day,value\n" + "".join("{},{},{},{}\n".format(*row) for row in ROWS)
    )


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_convert_info_decompose_and_chosen_entries(facts, absent):
    facts(f"convert log.csv --absent {absent} --storage sparse -o log.h5")
    told = facts("info log.h5")
    assert (told["format"], told["entries"], told["absent"]) == ("sparse HDF5", 60, absent)
    assert (told["minimum"], told["missing"]) == ((0, 0) if absent == "zero" else (1.5, 80))
    stored, original = mpiparo.read("log.h5"), mpiparo.read("log.csv", absent=absent)
    np.testing.assert_array_equal(stored.values, original.values)
    assert [axis.summary for axis in stored.axes] == [axis.summary for axis in original.axes]
    facts("decompose log.h5 --rank 2 --storage sparse --max-iter 5 -o fit.h5")
    model = mpiparo.load("fit.h5").to_array()
    Path("some.csv").write_text("day,user,item,value\n2,u6,=i1,0\n4,u0,=i3,0\n4,u6,=i3,0\n")
    facts("reconstruct fit.h5 --at some.csv --modes day,user,item -o values.csv")
    header, first, *_ = Path("values.csv").read_text("utf-8-sig").splitlines()
    assert header == '"user","item","day","value"'
    assert first.rpartition(",")[0] == '"u6","\'=i1",2'
    assert float(first.rpartition(",")[2]) == pytest.approx(model[6, 1, 1])
    Path("places.txt").write_text("7 5 4\n1 1 2\n")
    facts("reconstruct fit.h5 --at places.txt -o values.npy")
    np.testing.assert_allclose(np.load("values.npy"), [model[6, 4, 3], model[0, 0, 1]])


def test_plan(facts):
    command = "plan --shape 1000000x1000000x1000 --rank 16 --memory 16G --entries"
    assert facts(f"{command} 10000000")["layout"] == "slabs"
    assert facts(f"{command} 1000000000")["layout"] is None
    assert facts(f"{command} 1000000000 --nodes 20")["layout"] == "slabs"
