"""An exact scheme, as users get it."""

from dataclasses import dataclass

from mpiparo.formats.files import PathLike, replacing
from mpiparo.schemes import writing
from mpiparo.schemes.proved import ProvedScheme, height


@dataclass(frozen=True, eq=False, repr=False)
class Scheme(ProvedScheme):
    """Fractions with Σ_r u[r][i] v[r][j] w[r][k] = tensor[i, j, k], proved in exact arithmetic.

    Product r multiplies Σ_i u[r][i] a_i by Σ_j v[r][j] b_j, and adds w[r][k] times that to c_k.

    Raises
    ------
    InputError
        If the sum is not the tensor.
    """

    def formulas(self) -> str:
        """A line for each product, and one for each entry of the result."""
        return writing.formulas(self)

    def to_python(self) -> str:
        """The source of a module that needs no package, with a function `multiply(a, b)`."""
        return writing.python_source(self)

    def save(self, path: PathLike) -> None:
        """Write the coefficients (.json), the function (.py) or the formulas (.txt)."""
        text = writing.writer_for(path)(self)
        with replacing(path) as draft:
            draft.write_bytes(text.encode())

    def __repr__(self) -> str:
        return writing.summary(self)


def better(first: Scheme | None, second: Scheme | None) -> Scheme | None:
    """The one with smaller fractions, then fewer products, then fewer additions; or the first."""
    found = [scheme for scheme in (first, second) if scheme is not None]
    return min(found, key=lambda s: (height(s), s.rank, s.additions), default=None)
