"""One matrix per sample."""

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata

from mpiparo.formats.hints import Hints
from tests.formats.readers import writers
from tests.formats.readers.common import (
    AXES,
    TENSOR,
    assert_reads,
    assert_refused,
    axes_of,
    labelled,
    load,
    noted,
    save_v73,
    with_gaps,
)

FIRST, SECOND = (matrix.to_pandas() for matrix in labelled())
NAMED = {"s10": TENSOR[1], "s2": TENSOR[0]}
BY_POSITION, SAMPLES = Hints.of(None, "by-position"), Hints.of(None, "samples")


@pytest.fixture
def folder(tmp_path):
    FIRST.to_csv(tmp_path / "s2.csv")
    SECOND[::-1].to_csv(tmp_path / "s10.csv", sep=";", decimal=",")
    return tmp_path


@pytest.mark.parametrize("listed", [False, True])
def test_files_are_named_sorted_and_aligned(folder, listed):
    (folder / "README.txt").write_text("Measured in May 2024.\n")
    source = assert_reads(sorted(folder.iterdir()) if listed else folder)
    assert axes_of(source) == [("sample", ["s2", "s10"]), AXES[1], (None, AXES[2][1])]
    assert noted(source, "README.txt: no samples")
    assert not source.warnings


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("protocol.csv", "We measured twice.\n"),
        ("doses.tsv", "s\ta\tb\nx\t0.5\t2.5\ny\t1.5\t2.1\n"),
    ],
)
def test_other_files_are_passed_over_with_a_warning(folder, name, text):
    (folder / name).write_text(text)
    assert name in assert_reads(folder).warnings[0]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("s3.csv", "", "s3.csv is empty"),
        ("s3.txt", "failed\n", "s3.txt is text"),
        ("blank.csv", FIRST.to_csv()[:-9], "line 4 of .*blank.csv"),
        ("s3.csv", FIRST.T.to_csv(), "s3.csv seems to be transposed"),
        ("s3.csv", FIRST.set_axis([2, 8, 31]).to_csv(), "s3.csv .* no label .* in common"),
        ("s3.csv", (FIRST / 7).to_csv(index=False, header=False), "s3.csv has none"),
        ("s2.txt", FIRST.to_csv(), "saved twice"),
    ],
    ids=["empty", "text", "cut", "transposed", "apart", "bare", "twice"],
)
def test_a_sample_is_never_dropped_or_misplaced(folder, name, text, message):
    (folder / name).write_text(text)
    assert_refused(folder, message)


def test_what_a_sample_lacks_is_missing(folder):
    SECOND.iloc[1:].to_csv(folder / "s10.csv")
    assert noted(assert_reads(folder, with_gaps((1, 0))), "The 4 entries that some samples lack")


def test_plain_matrices_that_look_labelled_by_chance(tmp_path):
    values = np.random.default_rng(0).random((3, 5, 4))
    values[1, :, 0].sort()
    for index, matrix in enumerate(values):
        np.savetxt(tmp_path / f"{index}.txt", matrix)
    assert_refused(tmp_path / "1.txt", "can be read in several ways")
    assert_reads(tmp_path, values)


def test_modes_may_name_the_samples_too(folder):
    source = assert_reads(folder, hints=Hints.of("site,day,nm", None))
    assert [axis.name for axis in source.axes] == ["site", "day", "nm"]


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    paths = [tmp_path / name / "eem" for name in NAMED]
    for path, matrix in zip(paths, NAMED.values(), strict=True):
        path.parent.mkdir()
        writers.numpy(path, matrix)
    assert axes_of(assert_reads(paths))[0] == ("sample", ["s2/eem", "s10/eem"])
    assert_refused([*paths, paths[0]], "given twice")


LISTS = {
    "frames": [FIRST, SECOND.iloc[::-1, ::-1]],
    "transposed": [FIRST, SECOND.T],
    "arrays": [labelled()[0], labelled()[1, ::-1].T],
    "nested-series": [
        [row[::step] for _, row in m.iterrows()] for m, step in [(FIRST, 1), (SECOND, -1)]
    ],
    "dict": {"b": FIRST, "a": SECOND[::-1]},
    "default-index": [pd.DataFrame(TENSOR[0]), pd.DataFrame(TENSOR[1])[::-1]],
    "rounded": [FIRST, SECOND.set_axis(SECOND.columns * (1 + 1e-8), axis=1)],
}


@pytest.mark.parametrize("kind", LISTS)
def test_objects_are_aligned_by_their_labels(kind):
    assert assert_reads(LISTS[kind]).stacked


def test_stacking_by_position_must_be_asked_for():
    assert_reads([FIRST, SECOND[::-1]], np.stack([TENSOR[0], TENSOR[1, ::-1]]), hints=BY_POSITION)
    assert_refused([TENSOR[0], TENSOR[1, :2]], "--read-as by-position")
    assert_reads([TENSOR[0], TENSOR[1, :2]], with_gaps((1, 2)), hints=BY_POSITION)


def test_labels_that_nearly_agree_warn():
    shifted = SECOND.set_axis(SECOND.columns + np.array([0, 0, 0, 0.1]), axis=1)
    assert "as close as 400.25 and 400.35" in load([FIRST, shifted]).warnings[0]


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update({f"{name}/eem": array for name, array in arrays.items()})


def cell(*members):
    return np.array([*members, None], object)[:-1]


@pytest.mark.parametrize("save", [writers.npz, writers.matlab, save_v73, save_hdf5])
def test_arrays_in_one_file(path, save):
    save(path, **NAMED)
    assert axes_of(assert_reads(path))[0] == ("sample", ["s2", "s10"])
    save(path, data=TENSOR[0], mask=TENSOR[1])
    assert_refused(path, "Choose one with --dataset. With --read-as samples")
    assert_reads(path, hints=SAMPLES)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: writers.matlab(path, c=cell(*TENSOR), y=np.eye(2)),
        lambda path: writers.matlab(path, s=np.array([(m,) for m in TENSOR], [("eem", object)])),
        lambda path: save_v73(path, c=list(TENSOR)),
        lambda path: rdata.write_rds(path, list(TENSOR)),
    ],
    ids=["cell", "structs", "cell-v73", "r-list"],
)
def test_cells_and_lists(path, save):
    save(path)
    assert_reads(path)


def test_an_empty_member_of_a_cell_is_not_skipped(path):
    writers.matlab(path, c=cell(TENSOR[0], np.empty((0, 0)), TENSOR[1]))
    assert_refused(path, r"'c\{2\}' .* is empty")


def test_samples_must_fit_together(folder):
    assert_refused(folder, "192 B as a dense 2x3x4 tensor", memory_limit=191)


def test_a_named_list_in_r(path):
    values = np.arange(36.0).reshape(3, 3, 4)
    rdata.write_rda(
        path, {"eems": dict(zip(["lake", "river", "sea"], values, strict=True)), "X": TENSOR}
    )
    assert axes_of(assert_reads(path, values, dataset="eems"))[0][1] == ["lake", "river", "sea"]
