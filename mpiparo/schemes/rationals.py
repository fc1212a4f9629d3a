"""Reading floats as fractions. It is a guess, which the scheme's own proof accepts or refuses."""

from fractions import Fraction

from mpiparo.arrays import Array
from mpiparo.errors import InputError
from mpiparo.kernels.packing import unpack
from mpiparo.schemes.rows import Row, with_integer_inputs
from mpiparo.schemes.scheme import Scheme
from mpiparo.schemes.target import Target

_LARGEST_DENOMINATOR = 10**4
_TOLERANCE = 1e-7


def nearest_scheme(target: Target, terms: Array) -> Scheme | None:
    """The scheme that these terms round to, if it is one."""
    u, v, w = unpack(terms, target.shape)
    try:
        parts = [[_row(row) for row in part] for part in (u, v, w * target.unit)]
        return Scheme(target.entries, *with_integer_inputs(*parts))
    except (ArithmeticError, InputError):
        return None


def _row(numbers: Array) -> Row:
    row = tuple(Fraction(number).limit_denominator(_LARGEST_DENOMINATOR) for number in numbers)
    if any(abs(x - y) > _TOLERANCE * max(1, abs(y)) for x, y in zip(row, numbers, strict=True)):
        raise ArithmeticError("no small fraction is near")
    return row
