"""Text as people save it, and the formats of the Tensor Toolbox and FROSTT."""

import gzip

import numpy as np
import pytest

import mpiparo
from tests.formats.readers.common import AXES, TENSOR, assert_refused, axes_of, load, noted
from tests.formats.readers.writers import TEXT

SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be-bom": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank-lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "trailing-spaces": lambda text: text.replace("\n", "  \n").encode(),
    "no-last-line-end": lambda text: text.rstrip().encode(),
    "ctrl-z": lambda text: f"{text}\x1a".encode(),
    "comment": lambda text: f"# measured in May, by hand\n{text}# end\n".encode(),
}


def resave(path, format, change):
    TEXT[format](path, TENSOR)
    path.write_bytes(change(path.read_text("utf-8")))


@pytest.mark.parametrize("format", TEXT)
@pytest.mark.parametrize("saving", SAVINGS)
def test_the_way_of_saving_changes_nothing(path, format, saving):
    resave(path, format, SAVINGS[saving])
    source = load(path)
    assert np.array_equal(source.array, TENSOR)
    assert axes_of(source) == (AXES if "sv" in format else [])


@pytest.mark.parametrize("format", TEXT)
@pytest.mark.parametrize("title", ["Fluorescence", "2024 results", "Run 7, second try"])
def test_a_title_is_skipped(path, format, title):
    resave(path, format, lambda text: f"{title}\n\n{text}".encode())
    source = load(path)
    assert np.array_equal(source.array, TENSOR)
    assert noted(source, "Skipped the text above line 3")


@pytest.mark.parametrize("format", ["toolbox", "toolbox-sparse", "frostt"])
def test_decimal_commas_between_spaces(path, format):
    resave(path, format, lambda text: text.replace(".", ",").encode())
    source = load(path)
    assert np.array_equal(source.array, TENSOR)
    assert noted(source, "read as decimal marks")


def test_a_code_page_is_stated(path):
    resave(path, "csv", SAVINGS["cp1252"])
    assert noted(load(path), "Windows-1252")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        pytest.param(
            lambda text: text.encode().replace("ü".encode(), b"\xfc", 1),
            "line 2 .* is not UTF-8.* a mixture",
            id="mixed",
        ),
        pytest.param(
            lambda text: text.encode("cp850"), "line 2 .* unknown code page", id="dos-code-page"
        ),
        pytest.param(lambda text: text.encode("utf-16")[:-1], "not valid UTF-16", id="half-a-unit"),
        pytest.param(lambda text: text.encode() * 9 + bytes(9), "zero bytes", id="zeros"),
    ],
)
def test_text_that_cannot_be_decoded(path, change, message):
    resave(path, "csv", change)
    assert_refused(path, message)


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("sptensor\n2\n2 2\n1\n2 1 5\n", [[0, 0], [5, 0]], None),
        ("sptensor\n2\n2 2\n1\n0 1 5\n", [[0, 5], [0, 0]], "count from 0"),
        ("sptensor\n2\n2 2\n1\n1 1 5\n", [[5, 0], [0, 0]], "counted from 1"),
        ("sptensor indices-start-at-zero\n2\n2 2\n1\n1 1 5\n", [[0, 0], [0, 5]], None),
        ("sptensor indices-start-at-one\n2\n2 2\n1\n1 1 5\n", [[5, 0], [0, 0]], None),
        ("sptensor\n2\n2 2\n0\n", [[0, 0], [0, 0]], None),
        ("// GenTen\ntensor\n2 \n2 2 // sizes\n1 2\n3.0D+00 NA\n", [[1, 3], [2, np.nan]], None),
        ("1 1 5\n2 2 NA\n", [[5, 0], [0, np.nan]], "2 absent entries are zeros"),
        ("2 1\n2 3\n1 2 5\n", [[0, 5, 0], [0, 0, 0]], None),
        ("0.5 1.5 2.5\n3.5 4.5 5.5\n", [[0.5, 1.5, 2.5], [3.5, 4.5, 5.5]], "2x3 matrix"),
        ("0 0 5\n1 1 6\n", [[5, 0], [0, 6]], "counted from 0"),
        ("1.0e+00\t1.0e+00\t5\n2 2 −6\n", [[5, 0], [0, -6]], "counted from 1"),
    ],
)
def test_dialects(path, text, expected, note):
    path.write_text(text, "utf-8")
    source = load(path)
    assert np.array_equal(source.array, expected, equal_nan=True)
    assert noted(source, note) if note else all("absent" in text for text in source.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tensor\n", "ends before the number of modes"),
        ("tensor\n3\n2 2\n", "line 3 .* in the place of the sizes of 3 modes"),
        ("tensor\n2\n2 2\n1 2 3\n", "3 entries, where its header declares 4"),
        ("tensor\n2\n2 2\n1 2 3 4 5\n", "5 entries, where its header declares 4"),
        ("tensor\n2\n2 2\n1 2\n3 four\n", "line 5 .* 'four' is not a number"),
        ("tensor\n2\n2 2\n1 2 3 1+2i\n", "is complex"),
        ("tensor\n2\n2 2\n1 2 3 1_0\n", "'1_0' is not a number"),
        ("tensor\n3\n99999 99999 99999\n", "dense 99999x99999x99999"),
        ("sptensor\n2\n2 2\n2\n1 1 5\n", "1 entries, where its header declares 2"),
        ("sptensor\n2\n2 2\n1\n1 3 5\n", "line 5 .* outside the 2x2 tensor"),
        ("sptensor\n2\n2 2\n2\n0 0 5\n2 2 6\n", "line 6 .* count from 0"),
        ("1 1 5\n# again\n1 1 6\n", "coordinates --duplicates mean"),
        ("1 1 5\n1 2\n", "line 2 .* has 2 fields"),
        ("1 1 5\n1 -2 6\n", "line 2 .* -2 is not an index"),
        (
            "3 1 4\n1 5 9\n2 6 5\n",
            "--read-as matrix it is the 3x3 .*--read-as coordinates it is the 3x6",
        ),
        ("2 2\n2 2\n1 1 5\n", "1 entries, where its header declares 2"),
    ],
)
def test_refusals(path, text, message):
    path.write_text(text)
    assert_refused(path, message, memory_limit=2**30)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_frostt_with_sizes_is_no_labelled_matrix(tmp_path, count):
    rows = [f"{k + 1} {k + 2} 1 {k + 0.5}\n" for k in range(count)]
    (path := tmp_path / "few.tns").write_text("".join([f"3 {count}\n4 5 6\n", *rows]))
    found = mpiparo.read(path).values
    assert found.shape == (4, 5, 6)
    assert [found[k, k + 1, 0] for k in range(count)] == [k + 0.5 for k in range(count)]


@pytest.mark.parametrize("seed", range(8))
def test_whole_numbers_are_read_in_bulk_as_one_by_one(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "counts.tns"
    places = np.argwhere(rng.random((12, 11, 3)) < 0.5)
    values = rng.integers(10 ** rng.integers(1, 9 + seed % 4, len(places)))
    gaps, ends = ([" ", "\t", "  "], ["\n", " \n", "\n\n"])
    lines = [
        rng.choice(gaps).join([*map(str, place + 1), f"{value:03}"]) + rng.choice(ends)
        for place, value in zip(places, values, strict=True)
    ]
    path.write_text("".join(lines).rstrip())
    np.testing.assert_array_equal(mpiparo.read(path).values[*places.T], values)
    path.write_text("1 1 1 1\n2 2 2\n2 3 3 3 3\n4 4 4 4\n")
    with pytest.raises(mpiparo.InputError, match=r"line 2 .* has 3 fields"):
        mpiparo.read(path)
