"""A scheme's proof, its figures, and the texts and files that it writes."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpiparo
from mpiparo import InputError, Scheme
from tests.schemes.cases import COMPLEX, adds_up, found, function_of, matmul, polynomials

SAMPLES = Path(__file__).parent / "data"
HALF = Fraction(1, 2)
# Two linear polynomials, evaluated at 0, 1 and −1.
POINTS = [[1, 0], [1, 1], [1, -1]]
INTERPOLATION = [[1, 0, -1], [0, HALF, HALF], [0, -HALF, HALF]]
HALVES = Scheme(polynomials(2), POINTS, POINTS, INTERPOLATION)


def schoolbook(m, n, p):
    return Scheme(
        matmul(m, n, p), *(f.T.astype(int) for f in mpiparo.problems.matmul(m, n, p).model.factors)
    )


def test_figures():
    assert (HALVES.rank, HALVES.sizes, HALVES.ternary, HALVES.additions) == (3, None, False, 7)
    assert HALVES.coefficients == (-1, -HALF, 0, HALF, 1)
    assert "-1, -1/2, 0, 1/2, 1" in repr(HALVES)
    plain = schoolbook(2, 3, 4)
    assert (plain.rank, plain.sizes, plain.ternary, plain.additions) == (24, (2, 3, 4), True, 16)


@given(st.integers(0, 2), st.integers(0, 6), st.integers(0, 3), st.integers(0, 40))
def test_any_changed_coefficient_is_refused(mode, row, column, digits):
    right = found((2, 2, 2), 7)
    parts = [list(map(list, rows)) for rows in (right.u, right.v, right.w)]
    parts[mode][row][column] += Fraction(1, 10**digits)
    with pytest.raises(InputError, match="do not add up"):
        Scheme(right.tensor, *parts)


def test_the_proof_does_not_overflow():
    with pytest.raises(InputError, match="do not add up"):
        Scheme([[[1]]], *np.array([[[2**32], [1]], [[2**32], [1]], [[1], [1]]]))


@pytest.mark.parametrize(("sizes", "rank"), [((2, 2, 2), 7), ((2, 3, 2), 11), ((1, 2, 3), 6)])
@pytest.mark.parametrize("blocks", [(), (3, 3)], ids=["integers", "matrices"])
def test_the_function_multiplies(sizes, rank, blocks):
    (m, n, p), rng = sizes, np.random.default_rng(1)
    multiply = function_of(found(sizes, rank).to_python())
    a, b = rng.integers(-99, 100, (m, n, *blocks)), rng.integers(-99, 100, (n, p, *blocks))
    expected = np.einsum("ijxy,jkyz->ikxz", a, b) if blocks else a @ b
    np.testing.assert_array_equal(multiply(a, b), expected)


def test_the_function_recurses_with_the_stated_products():
    multiply, calls = function_of(found((2, 2, 2), 7).to_python()), []

    def times(x, y):
        calls.append(len(x))
        if len(x) == 1:
            return x * y
        return np.block(
            multiply(*([np.hsplit(r, 2) for r in np.vsplit(z, 2)] for z in (x, y)), times)
        )

    a, b = np.random.default_rng(2).integers(-9, 10, (2, 8, 8))
    np.testing.assert_array_equal(times(a, b), a @ b)
    assert calls.count(1) == 7**3


def test_names_stay_distinct_beyond_nine_rows():
    a, b = np.random.default_rng(3).integers(-9, 10, (2, 11, 1))
    multiply = function_of(schoolbook(1, 11, 1).to_python())
    assert multiply(a.T, b) == (a.T @ b).tolist()


@given(st.lists(st.integers(-(10**30), 10**30) | st.fractions(), min_size=4, max_size=4))
def test_division_is_exact(numbers):
    a0, a1, b0, b1 = numbers
    multiply = function_of(HALVES.to_python())
    assert multiply([a0, a1], [b0, b1]) == [a0 * b0, a0 * b1 + a1 * b0, a1 * b1]


@pytest.mark.parametrize(("dtype", "scale"), [(int, 10**7), (object, 10**30), (float, 0.125)])
def test_division_of_matrices(dtype, scale):
    a0, a1, b0, b1 = np.random.default_rng(4).integers(-9, 10, (4, 2, 2)).astype(dtype) * scale + 1
    result = np.array(function_of(HALVES.to_python())([a0, a1], [b0, b1]))
    assert result.dtype == dtype
    assert np.array_equal(result, [a0 @ b0, a0 @ b1 + a1 @ b0, a1 @ b1])


@pytest.mark.parametrize("scheme", [HALVES, schoolbook(2, 1, 3)], ids=["halves", "matrices"])
def test_the_formulas_are_right_and_have_the_stated_additions(scheme):
    text, rng = scheme.formulas(), np.random.default_rng(5)
    a, b = (rng.integers(1, 99, size) for size in scheme.shape[:2])
    names = ("a1 a2 b1 b2", "c1 c2 c3")
    if scheme.sizes:
        names = ("a11 a21 b11 b12 b13", "c11 c21 c12 c22 c13 c23")
    values = dict(zip(names[0].split(), [*a, *b], strict=True))
    exec(text, values)
    assert [values[name] for name in names[1].split()] == list(
        b @ np.tensordot(a, scheme.tensor, 1)
    )
    assert text.count(" + ") + text.count(" - ") == scheme.additions


def test_an_entry_that_is_always_zero():
    scheme = Scheme([[[2, 0]]], [[HALF], [0]], [[-1], [1]], [[-4, 0], [1, 1]])
    assert function_of(scheme.to_python())([3], [5]) == [30, 0]


def test_the_file_has_plain_rows(tmp_path):
    HALVES.save(tmp_path / "halves.json")
    stored = json.loads((tmp_path / "halves.json").read_text())
    assert stored["w"] == [[1, 0, -1], [0, "1/2", "1/2"], [0, "-1/2", "1/2"]]
    assert mpiparo.load_scheme(tmp_path / "halves.json").formulas() == HALVES.formulas()


@pytest.mark.parametrize(("name", "tensor"), [("product", matmul(2, 2, 2)), ("complex", COMPLEX)])
def test_files_of_format_1(name, tensor):
    scheme = mpiparo.load_scheme(SAMPLES / f"{name}-1.json")
    assert np.array_equal(scheme.tensor, tensor)
    assert adds_up(tensor, scheme.u, scheme.v, scheme.w)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_bare_rows_are_a_product_of_matrices(tmp_path, encoding):
    plain = schoolbook(2, 3, 4)
    rows = {key: np.array(getattr(plain, key), int).tolist() for key in "uvw"}
    (tmp_path / "bare.json").write_text(json.dumps(rows, indent=1), encoding, newline="\r\n")
    assert mpiparo.load_scheme(tmp_path / "bare.json").sizes == (2, 3, 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": [[1, 1, 1, 1]] * 7}, "do not add up"),
        ({"w": [[1, 1, 1, 1]] * 6}, "7, 7 and 6 rows"),
        ({"u": [[1, 1, 1]] * 7}, "a row of 4"),
        ({"u": [[0.5, 0, 0, 0]] * 7}, "u has 0.5"),
        ({"u": [["1/0", 0, 0, 0]] * 7}, "u has '1/0'"),
        ({"v": None}, "v is not a table"),
        ({"rank": 6}, "states another rank"),
        ({"sizes": [1, 4, 1]}, "does not fit"),
        ({"sizes": None}, "does not say what it computes"),
        ({"tensor": [[[1], []]]}, "damaged"),
        ({"format_version": 2}, "Upgrade"),
    ],
)
def test_wrong_files_are_refused(tmp_path, change, message):
    stored = json.loads((SAMPLES / "product-1.json").read_text())
    (tmp_path / "wrong.json").write_text(json.dumps(stored | change))
    with pytest.raises(InputError, match=f"wrong.json .*{message}"):
        mpiparo.load_scheme(tmp_path / "wrong.json")
