"""Every cell is accounted for, and every offer in a refusal leads to the tensor that it shows."""

import shlex

import numpy as np
import pandas as pd
import pytest

import mpiparo
from tests.formats.readers.common import AXES, TENSOR, axes_of, labelled, noted
from tests.formats.readers.damaged_tables import OFFER, options_in, trial

pytestmark = pytest.mark.filterwarnings("ignore::mpiparo.DataWarning")
# The shape and the sum; then the cause in any refusal, whose first offer must give them.
READINGS = {
    "scans_end_to_end.txt": ((4, 6), 116.95, "first column .* starts again on line 7"),
    "scans_with_headers.txt": ((3, 6), 78.07, "3 blocks or scans"),
    "repeated_header_label.csv": ((5, 5), 104.58, "repeats the label 260"),
    "stacked_blocks.csv": ((3, 4, 5), 279.31, "line 7 .* repeats the header"),
    "two_row_header.xlsx": ((4, 2, 3), 118.66, "header of several rows"),
    "two_row_header_numbers.xlsx": ((5, 2, 3), 151.11, "header of several rows"),
    "multi_row_header.csv": ((4, 2, 3), 123.91, "header of several rows"),
    "units_row.csv": ((3, 4, 2), 126.8, None),
    "stray_remark.xlsx": ((3, 4, 2), 126.8, None),
    "stray_remark.csv": ((6, 4), 115.62, None),
    "stray_number.xlsx": ((5, 4), 110.23, "cell H2"),
    "shift_jis.csv": ((6, 4), 113.58, "encoding"),
    "cary_two_samples.csv": ((2, 5, 3), 154.87, None),
    "aqualog": ((3, 6, 4), 379.77, "2 kinds of file"),
    "u.data": ((20, 24), 661, "--modes 1,2 --dataset 3"),
    "ratings.csv": ((10, 25), 151.5, None),
    "facts_in_time.txt": ((8, 3, 8, 4), 50, "column of zeros"),
    "triples.txt": ((6, 3, 6), 24, "--modes 1,2,3 --duplicates sum --absent zero"),
    "eemlist.rds": ((3, 6, 3), 210.79, None),
    "integer64.rds": ((3, 2, 4), 5000000945, None),
    "posixlt.rds": ((3, 2, 4), 119.37, None),
    "sensory.rds": ((5, 4, 3), 284.21, "--modes Assessor,Product"),
    "cells.h5ad": ((7, 5), 86, None),
    "otus.biom": ((6, 4), 34, None),
    "feature_bc_matrix.h5": ((6, 5), 53, None),
    "feature_bc_matrix": ((6, 5), 48, None),
    "counts.mtx.gz": ((8, 6), 106, None),
    "repeated_entries.h5": ((3, 4, 2), 17, r"duplicates, both at \(1, 2, 1\)"),
    "scale_per_band.nc": ((3, 4, 5), 604.49, None),
    "subsecond.nc": ((6, 3, 2), 158.43, None),
    "uneven_360_day.nc": ((8, 3, 2), 241.04, None),
    "nodata.tif": ((3, 5, 6), 411.14, None),
    "parquet_parts": ((3, 4, 2), 126.8, None),
    "parquet_hive": ((4, 2, 3), 126.8, None),
    "odd_side_array.zarr": ((3, 4, 5), 280.26, None),
    "cube.safetensors": ((2, 3, 4), 115.24, None),
}
FRAME = labelled().to_dataframe().reset_index()


def offers(data, cause="", **options):
    """The tensors that a refusal offers, each checked against the shape that it shows."""
    with pytest.raises(mpiparo.InputError, match=cause or None) as refusal:
        mpiparo.read(data, **options)
    found = []
    for flags, shape in OFFER.findall(str(refusal.value)):
        found.append(mpiparo.read(data, **options_in(shlex.split(flags))))
        assert "x".join(map(str, found[-1].shape)) == shape
    return found


def written(path, text):
    path.write_text(text, "utf-8")
    return path


@pytest.mark.parametrize("name", READINGS)
def test_doubtful_samples(samples, name):
    (shape, total, cause), path = READINGS[name], samples / "doubtful" / name
    tensor = offers(path, cause)[0] if cause else mpiparo.read(path)
    assert (tensor.shape, np.nansum(tensor.values)) == (shape, pytest.approx(total, abs=1e-3))


def test_damaged_tables_are_read_or_refused(path):
    # The later seeds were once misread.
    seeds = [*range(120), 432, 510, 534, 1799, 1927, 2244, 3190, 4368, 5993]
    seeds += [102766, 104485, 105092, 106843, 110226, 111067, 114322, 115202, 117960]
    outcomes = [trial(seed, path)[1] for seed in seeds]
    assert not {"misread", "misled"} & set(outcomes)
    assert outcomes.count("read") + outcomes.count("helped") > 0.8 * len(seeds)


def test_an_offer_that_fails_is_not_printed(path):
    text = ",250,260\n400,1.5,2.5\n410,3.5,oops\n420,1,2\n" * 2
    with pytest.raises(mpiparo.InputError, match=r"repeats the header.*'oops'") as refusal:
        mpiparo.read(written(path, text))
    assert "--read-as" not in str(refusal.value)


SHEET = """Plate 3,,,,,,,
,,7,7,7,30,30,30
,,250.5,300,350,250.5,300,350
,,mV,mV,mV,mV,mV,mV
a,x,1,2,3,4,5,6,99
a,y,7,8,9,10,11,12,99
b,x,13,14,15,16,17,18,99
b,y,19,20,21,22,23,24,99
signed,,1,,,,,
"""
CELLS = np.arange(1.0, 25).reshape(4, 6)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("header=2:3,labels=A:B,cells=C5:H8", CELLS.reshape(2, 2, 2, 3)),
        ("header=3,labels=A:B,cells=F5:H8", CELLS[:, 3:].reshape(2, 2, 3)),
        ("header=none,labels=none,cells=C5:H8", CELLS),
        ("header=none,labels=A:B,cells=D5:D8", CELLS[:, 1].reshape(2, 2)),
        ("header=3,labels=B,cells=C7:E8", CELLS[2:, :3]),
        ("cells=C5:H8,matrix", CELLS),
    ],
)
@pytest.mark.parametrize("saved", [",", "\t", "xlsx"])
def test_a_stated_layout(path, words, expected, saved):
    written(path, SHEET.replace(",", "\t") if saved == "\t" else SHEET)
    if saved == "xlsx":
        rows = pd.DataFrame(line.split(",") for line in SHEET.splitlines())
        rows.iloc[0, 0] = "A title\nof two lines"
        with path.open("wb") as file:
            rows.to_excel(file, header=False, index=False)
    tensor = mpiparo.read(path, read_as=words)
    assert np.array_equal(tensor.values, expected)
    assert noted(tensor, "Skipped all cells outside")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"read_as": "cells=F8:C5"}, "ends before it begins"),
        ({"read_as": "cells=X50:"}, "nothing in the stated cells"),
        ({"read_as": "header=two"}, "such as 3, 1:2 or none"),
        ({"read_as": "header=1,header=2"}, "Give one of them"),
        ({"read_as": "encoding=rot13"}, "such as shift_jis"),
        ({"read_as": "files=*.csv"}, "is for folders"),
        ({"read_as": "header=3,labels=Z,cells=C5:H8"}, "column Z .* is empty"),
        ({"read_as": "header=3,labels=A,cells=C5:H8", "modes": "1"}, "Leave out --modes"),
    ],
)
def test_a_layout_that_cannot_be(path, options, message):
    with pytest.raises(mpiparo.InputError, match=message):
        mpiparo.read(written(path, SHEET), **options)


def test_a_layout_is_for_text():
    with pytest.raises(mpiparo.InputError, match="header=2 is for text and workbooks"):
        mpiparo.read(FRAME, read_as="header=2")


def test_what_pandas_writes_of_several_levels(path):
    wide = labelled().to_series().unstack([1, 2]).loc[AXES[0][1]]
    (tensor,) = offers(written(path, wide.to_csv()), "header of several rows")
    assert np.array_equal(tensor.values, TENSOR)
    assert axes_of(tensor) == AXES


def test_remarks_are_reported_by_their_cells(path):
    lines = [f"{line},," for line in FRAME.to_csv(index=False).splitlines()]
    lines[5] += "odd"
    tensor = mpiparo.read(written(path, "\n".join([*lines, "Source: our own lab"])))
    assert np.array_equal(tensor.values, TENSOR)
    assert noted(tensor, "'odd' in F6, 'Source: our own lab' in A26")


@pytest.mark.parametrize("form", ["blocks", "text", "parquet"])
def test_parts_of_one_table(tmp_path, form):
    parts, data = [FRAME[:7], FRAME[7:15], FRAME[15:]], tmp_path
    if form == "blocks":
        data = written(tmp_path / "all.csv", "".join(part.to_csv(index=False) for part in parts))
    for name, part in zip(["jan", "feb", "mar"], parts, strict=True):
        if form != "blocks":
            save = part.to_csv if form == "text" else part.to_parquet
            save(tmp_path / f"{name}.{'csv' if form == 'text' else form}", index=False)
    offered = [tensor for tensor in offers(data) if tensor.shape == TENSOR.shape]
    assert np.array_equal(np.sort(offered[0].values, axis=0), TENSOR)


EVENTS = pd.DataFrame(
    np.random.default_rng(0).integers(0, [4, 3, 5], (300, 3)), columns=["station", "kind", "hour"]
).assign(
    station=lambda log: "s" + log.station.astype(str),
    kind=lambda log: log.kind.map("abc".__getitem__),
)
COUNTS = EVENTS.value_counts().sort_index()


@pytest.mark.parametrize(
    "extra", [{}, {"id": range(1, 301)}, {"timestamp": 17 * 10**8 + np.arange(300) * 61}]
)
@pytest.mark.parametrize("options", [{}, {"duplicates": "sum"}])
def test_a_log_is_counted_among_zeros(path, extra, options):
    tensor = offers(written(path, EVENTS.assign(**extra).to_csv(index=False)), **options)[0]
    found = tensor.to_xarray().to_series()
    assert found[found > 0].sort_index().tolist() == COUNTS.tolist()
    assert found.notna().all()


@pytest.mark.parametrize("header", [True, False])
def test_the_header_of_a_log_of_words_is_no_event(path, header):
    text = EVENTS.assign(hour="h" + EVENTS.hour.astype(str)).to_csv(index=False, header=header)
    tensor = mpiparo.read(written(path, text), modes="1,2,3", duplicates="sum")
    assert (tensor.shape, tensor.values.sum()) == ((4, 3, 5), 300)


def test_replicates_in_a_wide_table_keep_all_their_columns():
    values = np.random.default_rng(0).random((3, 2, 2, 5))
    index = pd.MultiIndex.from_product([list("abc"), ["d1", "d2"], [0, 1]], names=["s", "d", "r"])
    frame = pd.DataFrame(values.reshape(12, 5), index).add_prefix("gene").droplevel(2).reset_index()
    np.testing.assert_allclose(offers(frame, "duplicate")[0].values, values.mean(axis=2))


def test_a_model_does_not_cut_new_data_where_its_own_ended(tmp_path):
    values = np.outer(np.arange(1.5, 8), [1.0, 2, 4])
    text = pd.DataFrame(values, list("abcdefg"), ["x", "y", "z"]).to_csv()
    fit = mpiparo.decompose(written(tmp_path / "all.csv", text), 1, read_as="cells=1:5", rng=0)
    assert fit.shape == (4, 3)
    assert len(fit.project(tmp_path / "all.csv").scores) == 7


def test_a_faulty_first_value_is_named_and_not_taken_for_units(tmp_path):
    rows = [f"{a},{b},{k + 0.5}" for k, (a, b) in enumerate((a, b) for a in "pqrs" for b in "xyz")]
    (path := tmp_path / "long.csv").write_text("\n".join(["a,b,value", "p,x,#DIV/0!", *rows[1:]]))
    with pytest.raises(mpiparo.InputError, match=r"line 2.*#DIV/0!"):
        mpiparo.read(path)


def test_a_few_ordered_cells_among_gaps_are_no_labels(tmp_path):
    rows = [
        ",-0.4,2.5,-1.1",
        "1.1,,,-0.9",
        "-0.5,0.4,0.6,0.7",
        ",0.6,-0.1,0.6",
        "-1.2,0.5,-0.6,0.1",
    ]
    (path := tmp_path / "bare.csv").write_text("\n".join([*rows, ",,0.7,-0.5"]))
    assert mpiparo.read(path).shape == (6, 4)
