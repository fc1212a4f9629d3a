"""A scheme as text: a summary, formulas, a Python module, and JSON."""

import json
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import PurePath

import numpy as np

from mpiparo.arrays import Array
from mpiparo.checks import as_path
from mpiparo.errors import InputError
from mpiparo.results.summaries import aligned
from mpiparo.schemes.proved import ProvedScheme
from mpiparo.schemes.rows import denominator, with_integer_inputs
from mpiparo.schemes.target import title

MARK = "mpiparo_scheme"
FORMAT_VERSION = 1
_MOST_LISTED = 9

_MODULE = '''"""{title}, in {rank} products and {additions} additions."""


def _times(x, y):
    return x @ y if getattr(x, "ndim", 0) >= 2 else x * y
{divide}

def multiply(a, b, times=_times):
    """{meaning}

    Entries may be numbers or matrices. `times` multiplies two of them, always a's by b's.
    """
{body}
'''
_DIVIDE = '''

def _divide(x, divisor):
    """Integers divide without a remainder here, and stay integers."""
    if getattr(x, "dtype", None) == "O":
        quotient = x.copy()
        quotient.flat = [_divide(entry, divisor) for entry in x.flat]
        return quotient
    whole = isinstance(x, int) or getattr(getattr(x, "dtype", None), "kind", None) == "i"
    return x // divisor if whole else x / divisor
'''


def summary(scheme: ProvedScheme) -> str:
    return aligned(heading(scheme), rows_of(scheme))


def heading(scheme: ProvedScheme) -> str:
    return f"Scheme of {scheme.rank} products for {title(scheme.tensor)}"


def rows_of(scheme: ProvedScheme) -> dict[str, str]:
    values = scheme.coefficients
    shown = ", ".join(map(str, values))
    if len(values) > _MOST_LISTED:
        largest = max(value.denominator for value in values)
        shown = f"{values[0]} to {values[-1]}"
        shown += f", with denominators up to {largest}" if largest > 1 else ", all integers"
    return {
        "verified": "in exact arithmetic",
        "coefficients": shown,
        "additions": f"{scheme.additions}",
    }


def formulas(scheme: ProvedScheme) -> str:
    return "\n".join(_lines(scheme, "({}) * ({})", "({}) / {}"))


def python_source(scheme: ProvedScheme) -> str:
    a, b, c = _names(scheme)
    lines = _lines(scheme, "times({}, {})", "_divide({}, {})")
    body = [f"{_nested(a)} = a", f"{_nested(b)} = b", *lines, f"return {_nested(c.T)}"]
    meaning = "The list c with c[k] = sum of tensor[i, j, k] * a[i] * b[j]."
    return _MODULE.format(
        title=title(scheme.tensor).capitalize(),
        rank=scheme.rank,
        additions=scheme.additions,
        divide=_DIVIDE if any("_divide" in line for line in lines) else "",
        meaning="The rows of the product, from the rows of a and b." if scheme.sizes else meaning,
        body="\n".join(f"    {line}" for line in body),
    )


def json_text(scheme: ProvedScheme) -> str:
    """With a row to a line."""
    head: dict[str, object] = {MARK: True, "format_version": FORMAT_VERSION, "rank": scheme.rank}
    tables = stored_rows(scheme)
    if scheme.sizes:
        head["sizes"] = scheme.sizes
    else:
        tables["tensor"] = scheme.tensor.tolist()
    parts = [f'  "{name}": {json.dumps(value)}' for name, value in head.items()]
    for name, rows in tables.items():
        lines = ",\n".join(f"    {json.dumps(row)}" for row in rows)
        parts.append(f'  "{name}": [\n{lines}\n  ]')
    return "{\n" + ",\n".join(parts) + "\n}\n"


def stored_rows(scheme: ProvedScheme) -> dict[str, list[list[int | str]]]:
    named = {"u": scheme.u, "v": scheme.v, "w": scheme.w}
    return {name: [list(map(stored, row)) for row in rows] for name, rows in named.items()}


def stored(number: Fraction) -> int | str:
    return number.numerator if number.denominator == 1 else str(number)


_WRITERS: dict[str, Callable[[ProvedScheme], str]] = {
    ".json": json_text,
    ".py": python_source,
    ".txt": lambda scheme: f"{summary(scheme)}\n\n{formulas(scheme)}\n",
}


def writer_for(path: object) -> Callable[[ProvedScheme], str]:
    name = as_path("the output", path)
    if (writer := _WRITERS.get(PurePath(name).suffix.lower())) is None:
        raise InputError(
            f"cannot tell what {name} should hold. End the name in .json for the coefficients, "
            ".py for a function, or .txt for the formulas."
        )
    return writer


def _names(scheme: ProvedScheme) -> list[Array]:
    """The entries of a, b and c, counted from 1, in the order of the tensor's indices."""
    if scheme.sizes is None:
        modes = zip("abc", scheme.shape, strict=True)
        return [np.array([f"{letter}{i + 1}" for i in range(size)]) for letter, size in modes]
    m, n, p = scheme.sizes
    gap = "_" if max(scheme.sizes) > 9 else ""
    a, b, c = (
        np.array([[f"{letter}{i + 1}{gap}{j + 1}" for j in range(width)] for i in range(height)])
        for letter, height, width in (("a", m, n), ("b", n, p), ("c", m, p))
    )
    return [a, b, c.T]


def _nested(names: Array) -> str:
    return str(names.tolist()).replace("'", "")


def _lines(scheme: ProvedScheme, product: str, quotient: str) -> list[str]:
    """Only results are ever divided, and each once, so that integers can stay integers."""
    u, v, w = with_integer_inputs(scheme.u, scheme.v, scheme.w)
    a, b, c = _names(scheme)
    products = [f"m{r + 1}" for r in range(len(u))]
    lines = [
        f"{name} = {product.format(_sum(first, list(a.flat)), _sum(second, list(b.flat)))}"
        for name, first, second in zip(products, u, v, strict=True)
    ]
    columns = dict(zip(c.flat, zip(*w, strict=True), strict=True))
    for name in c.T.flat:
        common = denominator(columns[name])
        total = _sum([number * common for number in columns[name]], products)
        lines.append(f"{name} = {quotient.format(total, common) if common > 1 else total}")
    return lines


def _sum(numbers: Sequence[Fraction], names: Sequence[str]) -> str:
    """Positive terms come first, which spares a negation."""
    terms = sorted(zip(numbers, names, strict=True), key=lambda term: term[0] < 0)
    text = " ".join(
        f"{'-' if number < 0 else '+'} {'' if abs(number) == 1 else f'{abs(number)} * '}{name}"
        for number, name in terms
        if number
    )
    if not text:
        return f"0 * {names[0]}"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"
