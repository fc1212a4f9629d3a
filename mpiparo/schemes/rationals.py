"""Reading floats as fractions. It is a guess, which the scheme's own proof accepts or refuses."""

from fractions import Fraction

from mpiparo.arrays import Array
from mpiparo.kernels.packing import unpack
from mpiparo.schemes.rows import Row, with_integer_inputs
from mpiparo.schemes.scheme import Scheme
from mpiparo.schemes.target import Target

_LARGEST_DENOMINATOR = 10**4
_TOLERANCE = 1e-6


def nearest_scheme(target: Target, terms: Array) -> Scheme | None:
    """The scheme that these terms round to, if it is one."""
    u, v, w = unpack(terms, target.shape)
    try:
        parts = [[_row(row) for row in part] for part in (u, v, w * target.unit)]
        return Scheme(target.entries, *with_integer_inputs(*parts))
    except (ArithmeticError, ValueError):
        return None


def _row(numbers: Array) -> Row:
    return tuple(map(_fraction, numbers.tolist()))


def _fraction(number: float) -> Fraction:
    fraction = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    # Every number has fractions p/q within 1/q², so only a far nearer one means anything.
    if abs(fraction - number) > min(
        _TOLERANCE * max(1, abs(number)), 0.01 / fraction.denominator**2
    ):
        raise ArithmeticError("no small fraction is near")
    return fraction
