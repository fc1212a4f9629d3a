"""Tensors in text files: Tensor Toolbox and GenTen, FROSTT, and long tables."""

from contextlib import ExitStack

from mpiparo.formats.readers.memory import array_source
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.text import toolbox
from mpiparo.formats.readers.text.coordinates import read_frostt
from mpiparo.formats.readers.text.document import read_document
from mpiparo.formats.readers.text.numbers import to_number
from mpiparo.formats.readers.text.table import read_table
from mpiparo.formats.readers.text.words import Words
from mpiparo.formats.source import Source


def open_source(request: Request, stack: ExitStack) -> Source:
    """Load the tensor in a text file, whose first lines tell its format."""
    document = read_document(request)
    words = Words(document)
    _, first = next(words.rows(0), (0, []))
    if heading := toolbox.take_heading(words):
        request.expect_one_array()
        array, format = toolbox.read_tensor(words, heading, request), "Tensor Toolbox text"
    elif _is_entry(first):
        request.expect_one_array()
        array, format = read_frostt(words, len(first) - 1, request), "FROSTT"
    else:
        return read_table(document, request)
    return array_source(array, format, notes=tuple(document.notes))


def _is_entry(words: list[str]) -> bool:
    """Whether a line is numbers between white space, rather than a header or a row of CSV."""
    indices = words[:-1]
    plain = all("," not in word and to_number(word) is not None for word in indices)
    # One number and one word is a title, such as "2024 results".
    titled = len(words) == 2 and to_number(words[1]) is None
    return bool(indices) and plain and indices[0][-1].isdecimal() and not titled
