"""Tables in text: long, wide, and matrices."""

import csv

import numpy as np
import pytest

from mpiparo.formats.hints import Hints
from tests.formats.readers.common import (
    AXES,
    TENSOR,
    assert_refused,
    axes_of,
    labelled,
    load,
    noted,
    with_gaps,
)

FRAME = labelled().to_dataframe().reset_index()
MODES = [name for name, _ in AXES]


def csv_of(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def read(path, text, **options):
    path.write_text(text, "utf-8")
    return load(path, **options)


SAME_TABLE = {
    "row-numbers": csv_of(index=True),
    "row-numbers-twice-saved": csv_of(index=True, index_label="Unnamed: 0"),
    "r-row-names": csv_of(index=True, index_label=False, sep=" "),
    "quoted": csv_of(quoting=csv.QUOTE_ALL),
    "bars": csv_of(sep="|"),
    "spaces": csv_of(sep=" "),
    "spaces-decimal-commas": csv_of(sep=" ", decimal=","),
    "quoted-decimal-commas": csv_of(decimal=","),
    "padded": csv_of().replace(",", " , "),
    "declared-separator": "sep=;\n" + csv_of(sep=";"),
    "header-as-comment": "# " + csv_of(),
    "spreadsheet-title": "Fluorescence,,,\n,,,\n" + csv_of() + ",,,\n",
    "empty-columns": "".join(f",{line},\n" for line in csv_of().splitlines()),
    "value-first": csv_of(FRAME.rename(columns={"intensity": "Value"})[["Value", *MODES]]),
    "unit-column": csv_of(FRAME.assign(unit="mV")[[*MODES, "unit", "intensity"]]),
    "describing-column": csv_of(FRAME.assign(late=FRAME.day > 1)[["late", *FRAME]]),
    "remarks-with-gaps": csv_of(FRAME.assign(remark=["", "", "", "", "", "redo", "", ""] * 3)),
    "total": csv_of() + "Total,,,300\n",
    "numbers-descending": csv_of(FRAME.sort_values("day", ascending=False, kind="stable")),
    "decomposed-accent": csv_of().replace("ü", "u\u0308", 1),
    "full-width-digits": csv_of().replace("250.5", "２５０．５", 1),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_forms_of_one_table(path, form):
    source = read(path, SAME_TABLE[form])
    assert np.array_equal(source.array, TENSOR)
    assert axes_of(source) == AXES


def test_a_table_without_a_header(path):
    source = read(path, csv_of(header=False))
    assert np.array_equal(source.array, TENSOR)
    assert axes_of(source) == [(None, values) for _, values in AXES]


@pytest.mark.parametrize("word", ["", "NA", "n/a", "#N/A", "NaN", "null", "-", "."])
def test_words_for_a_missing_value(path, word):
    values = with_gaps((0, 0, 0), (1, 1, 1))
    source = read(path, csv_of(FRAME.assign(intensity=values.ravel()), na_rep=word))
    assert np.array_equal(source.array, values, equal_nan=True)


def test_absent_rows_are_missing(path):
    source = read(path, csv_of(FRAME.drop([1, 23])))
    assert np.array_equal(source.array, with_gaps((0, 0, 1), (1, 2, 3)), equal_nan=True)
    assert noted(source, "The 2 absent entries are missing")


@pytest.mark.parametrize(
    "labels",
    [
        ["Bacteria;Firmicutes;Bacilli", "Bacteria;Bacteroidota;Bacteroidia"],
        ["k|1|a", "k|2|b"],
        ['a, "b"', "two\nlines"],
        ["Na", "K"],
        ["12345678901234567890", "12345678901234567891"],
        ["True", "False"],
    ],
    ids=lambda labels: labels[0],
)
def test_labels_are_kept(path, labels):
    source = read(path, csv_of(FRAME.assign(site=np.repeat(labels, 12))))
    assert np.array_equal(source.array, TENSOR)
    assert axes_of(source)[0] == ("site", labels)


def test_a_header_that_begins_like_a_parquet_file(path):
    assert read(path, csv_of().replace("site", "PAR1")).axes[0].name == "PAR1"


def test_one_of_several_columns_of_values_can_be_named(path):
    path.write_text(csv_of(FRAME.assign(error=FRAME.intensity / 7)), "utf-8")
    assert_refused(path, "--dataset intensity it is the 2x3x4 tensor")
    assert_refused(path, "one of: site, day, wavelength, intensity, error", dataset="signal")
    source = load(path, dataset="intensity")
    assert np.array_equal(source.array, TENSOR)
    assert noted(source, "Left out 'error'")


def test_a_table_longer_than_the_sample_and_the_batches(path):
    values = np.random.default_rng(0).normal(size=(9, 10, 11))
    rows = [f"{i},{j},{k},{value}\n" for (i, j, k), value in np.ndenumerate(values)]
    assert np.array_equal(read(path, "".join(["i,j,k,x\n", *rows])).array, values)
    path.write_text("".join(["i,j,k,x\n", *rows, "9,0,0,oops\n"]))
    assert_refused(path, "line 992 .* 'oops' is not a number")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("i;j;x\n1;1;1.250\n1;2;2.500\n", "Points were read as decimal marks"),
        ("i;j;x\n1;1;1,250\n1;2;2,500\n", "Commas in numbers were read as decimal marks"),
        ("i,j,x\na,1,5\nA,1,6\n", "differ only in case"),
        ("i,j,x\n1,1,5\nblank,1,6\n", "'blank' is not a number"),
        ("i,j,x\n1,1,5\n1.0,2,6\n2,1,7\n2,2,8\n", "different spellings"),
    ],
)
def test_doubtful_readings_are_stated(path, text, note):
    assert noted(read(path, text), note)


REFUSED = {
    "duplicates": ("i,j,x\na,1,5\nb,1,6\na,1,7\n", "lines 2 and 4 .* duplicate coordinates"),
    "text-value": ("i,j,x\na,1,5\na,2,high\n", "line 3 .* 'high' is not a number"),
    "complex": ("i,j,x\na,1,5\na,2,(1+2j)\n", "line 3 .* is complex"),
    "comma-in-doubt": ('i,j,x\na,1,"1,250"\na,2,6\n', "decimal mark or a thousands separator"),
    "two-marks": ("i;j;x\na;1;1,5\na;2;2.5\n", "one decimal mark throughout"),
    "thousands": ("i;j;x\na;b;1.250,5\na;c;2.500,5\n", "line 2 .* has thousands separators"),
    "unquoted-decimal-commas": ("i,j,x\n1,1,0,5\n1,2,1,5\n2,1,0,7\n2,2,1,1\n", "need semicolons"),
    "short-row": ("i,j,x\na,1,5\na,2,6\nb,1", "line 4 .* has 2 fields"),
    "open-quote": ('i,j,x\na,1,5\na,2,6\nb,1,"7', "unclosed quotation mark"),
    "total": (
        "i,j,x\na,1,5\na,2,6\nb,1,7\nb,2,8\nTotal,,99\n",
        "line 6 .* --read-as without-totals",
    ),
    "units": ("i,j,x\n-,-,-\n1,1,5\n1,2,6\n2,1,7\n2,2,8\n", "line 2 .* no coordinate under 'i'"),
    "header-only": ("i,j,x\n", "a header but no data"),
    "one-mode": ("i,x\na,5\nb,6\n", "too few columns"),
    "wide-counts": (
        "s,t,Jan,Feb\na,x,1,2\na,y,2,2\nb,x,1,0\nb,y,0,1\n",
        "2x2x2 tensor .*Jan to Feb",
    ),
    "slip-in-header": ("s,#REF!,260,270\na,.1,.2,.9\nb,.5,.4,.3\n", "column 2 .* headed '#REF!'"),
    "two-headers": ("ex,1,1,2,2\nem,5,6,5,6\na,1,2,3,4\nb,5,6,7,8\n", "header of several rows"),
    "merged-header": (
        "ex,1,,,2,,\nem,5,6,7,5,6,7\na,1,2,3,4,5,6\nb,5,6,7,8,2,1\n",
        "of several rows",
    ),
    "whole-numbers": ("3,1,4\n1,5,9\n2,6,5\n3,5,8\n", "--dataset 3 it is the 3x3 .* 4x3 matrix"),
    "day-or-month": ("d,j,x\n1/2/2024,a,.5\n2/1/2024,a,.6\n1/2/2024,b,.7\n", "--read-as day-first"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(path, case):
    text, message = REFUSED[case]
    path.write_text(text)
    assert_refused(path, message)


WIDE = labelled().to_series().unstack(sort=False)


@pytest.mark.parametrize("margins", [False, True])
def test_a_wide_table(path, margins):
    table = FRAME.pivot_table("intensity", MODES[:2], MODES[2], "sum", margins=margins, sort=False)
    source = read(path, table.to_csv())
    assert np.array_equal(source.array, TENSOR)
    assert axes_of(source) == [*AXES[:2], (None, AXES[2][1])]


@pytest.mark.parametrize("text", [csv_of(), WIDE.to_csv()], ids=["long", "wide"])
def test_modes_name_and_order_the_columns(path, text):
    source = read(path, text, hints=Hints.of("wavelength,site,day", None))
    assert np.array_equal(source.array, TENSOR.transpose(2, 0, 1))
    assert axes_of(source) == [AXES[2], *AXES[:2]]
    assert_refused(path, "no single column 'dey'", hints=Hints.of("site,dey", None))


@pytest.mark.parametrize("labels", [["007", "1E3"], ["1.10", "1.2"], ["010", "10"]])
def test_labels_that_look_like_numbers(path, labels):
    source = read(path, csv_of(FRAME.assign(site=np.repeat(labels, 12))))
    assert np.array_equal(source.array, TENSOR)
    assert axes_of(source)[0] == ("site", labels)


@pytest.mark.parametrize(
    ("late", "early", "word"),
    [
        (["2024-02-01", "2024-02-01 00:00:00"], ["2024-01-13", "2024/1/13"], None),
        (["1 Feb 2024", "Feb 1, 2024"], ["13.1.2024", "2024-01-13"], None),
        (["01/02/2024"] * 2, ["13/01/2024"] * 2, None),
        (["2/1/2024"] * 2, ["1/13/2024"] * 2, "month-first"),
    ],
)
def test_dates_are_merged_and_sorted(path, late, early, word):
    table = FRAME.assign(site=np.repeat([*late, *early], 6))
    source = read(path, csv_of(table), hints=Hints.of(None, word))
    assert np.array_equal(source.array, TENSOR[::-1])
    assert axes_of(source)[0] == ("site", ["2024-01-13", "2024-02-01"])


def test_a_table_that_is_nearly_all_missing_warns(path):
    places = np.unique(np.random.default_rng(0).integers(0, 40, (300, 3)), axis=0)
    rows = (f"a{i},b{j},c{k},0.{i + j + k}\n" for i, j, k in places)
    assert "% of the tensor" in read(path, "".join(["i,j,k,x\n", *rows])).warnings[0]


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_savetxt_with_a_header(path, delimiter):
    rows = FRAME.assign(site=np.repeat([10, 20], 12), wavelength=FRAME.wavelength.round())
    np.savetxt(path, rows, header=delimiter.join(rows), delimiter=delimiter)
    source = load(path)
    assert np.array_equal(source.array, TENSOR)
    assert [axis.name for axis in source.axes] == MODES


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_a_matrix_of_ratings_is_not_coordinates(path, delimiter):
    ratings = np.random.default_rng(0).integers(1, 6, (20, 6))
    np.savetxt(path, ratings, "%d", delimiter)
    assert_refused(path, "20x6 matrix")
    assert np.array_equal(load(path, hints=Hints.of(None, "matrix")).array, ratings)


SPECTRA = np.random.default_rng(0).random((4, 5)).round(3)
EMISSION, EXCITATION = [300, 310, 320, 330], [250, 255, 260, 265, 270]


def lines(rows, delimiter):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


GRID = [["", *EXCITATION], *([em, *row] for em, row in zip(EMISSION, SPECTRA, strict=True))]
PAIRS = [[x for value in row[1:] for x in (row[0], value)] for row in GRID[1:]]
EXPORTS = {
    "horiba": [["Blank", *EXCITATION], ["nm"], ["Normalized by 7.5"], *GRID[1:]],
    "hitachi": [["EX Start WL:", "250 nm"], ["Peaks"], [1, "260/310", 9.5], ["Data Points"], *GRID],
    "zero-corner": [[0, *EXCITATION], *GRID[1:]],
    "cary": [
        [cell for ex in EXCITATION for cell in (f"s1_EX_{ex}.00", "")],
        ["Wavelength (nm)", "Intensity (a.u.)"] * 5,
        *PAIRS,
        [],
        ["Scan Software Version", 1.2],
    ],
}


@pytest.mark.parametrize("maker", EXPORTS)
@pytest.mark.parametrize(("delimiter", "mark"), [("\t", "."), (",", "."), (";", ",")])
def test_a_matrix_among_an_instruments_settings(path, maker, delimiter, mark):
    source = read(path, lines(EXPORTS[maker], delimiter).replace(".", mark))
    assert np.array_equal(source.array, SPECTRA)
    assert [values for _, values in axes_of(source)] == [EMISSION, EXCITATION]


def test_a_second_matrix_is_not_dropped(path):
    path.write_text(lines([*GRID, ["Blank"], *GRID], ","))
    assert_refused(path, "line 7 .* repeats the header")


@pytest.mark.parametrize("title", ["", "Spectra from 2024, run 3\n", "Spectra from our lab\n"])
@pytest.mark.parametrize("mark", [".", ","])
def test_a_matrix_between_spaces(path, title, mark):
    values = SPECTRA.round(2) + 0.0001
    source = read(path, title + lines(values, " ").replace(".", mark))
    assert np.array_equal(source.array, values)


def test_decimal_commas_in_the_header_too(path):
    source = read(path, "site;day;0,25;4,75;7,5\na;1;0,1;0,2;\na;2;0,4;0,5;0,6\nb;1;0,7;0,3;0,9\n")
    assert (source.shape, axes_of(source)[2][1]) == ((2, 2, 3), [0.25, 4.75, 7.5])
