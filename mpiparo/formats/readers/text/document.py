"""A text file as a string, whatever its compression, encoding and line ends."""

import codecs
import contextlib
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from mpiparo.arrays import format_bytes
from mpiparo.errors import InputError
from mpiparo.formats.hints import DELIMITERS
from mpiparo.formats.readers.detect import unzipped
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.request import Request, damaged

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Characters that look like plain ones, or like nothing.
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\xa0": " ", "\u202f": " "}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# A comma can be a decimal mark and a space part of a label, so the others win a tie.
_DELIMITERS = "".join(DELIMITERS.values())
_CODE_PAGES = ("cp932", "gbk", "cp949", "cp1251", "cp850")
# Stands for a line break within a cell of a sheet, so that lines and rows have the same numbers.
WRAP = "\u2028"
_BLOCK = 1 << 20
# Text of this size is read under any memory limit, so that the refusal can name the shape.
_SMALL_BYTES = 1 << 26


@dataclass
class Document:
    """Decoded text, whose lines end in a line feed. Parsers add their `notes`."""

    name: str
    content: str
    notes: list[str]
    delimiter: str | None = None
    is_sheet: bool = False
    had_semicolons: bool = False

    def delimiters(self) -> str:
        """The characters that may separate columns: one that is known, or those that occur."""
        head = self.content[:_BLOCK]
        return self.delimiter or "".join(mark for mark in _DELIMITERS if mark in head) or ","

    def blocks(self) -> Iterator[str]:
        """The text in runs of whole lines."""
        start = 0
        while start < len(self.content):
            stop = self.content.find("\n", start + _BLOCK) + 1 or len(self.content)
            yield self.content[start:stop]
            start = stop

    def lines(self, skip: int = 0) -> Iterator[str]:
        """The lines after the first `skip`, with their ends."""
        lines = itertools.chain.from_iterable(map(io.StringIO, self.blocks()))
        return itertools.islice(lines, skip, None)

    def at(self, line: int) -> str:
        """A line, counted from 1, as messages name it."""
        return f"line {line} of {self.name}"


def read_document(request: Request) -> Document:
    """Read and decode a whole text file, which may be gzipped."""
    content, notes = _decode(_read_bytes(request), request.name, request.hints.setting("encoding"))
    if "\0" in content:
        raise damaged(request.name, "its text is broken by zero bytes")
    # DOS programs end a file with Ctrl-Z.
    content = plain(content).removesuffix("\x1a")
    if not content or content.isspace():
        raise InputError(f"{request.name} is empty, but for white space. Copy or save it again.")
    delimiter = DELIMITERS.get(request.hints.setting("delimiter") or "")
    return Document(request.name, content, notes, delimiter)


def plain(text: str) -> str:
    """The text with one kind of line end, and without characters that only look like others."""
    for lookalike, usual in _LOOKALIKES.items():
        text = text.replace(lookalike, usual) if lookalike[0] in text else text
    return text


def _read_bytes(request: Request) -> bytearray:
    limit = request.memory_limit
    with unzipped(request.name) as (file, zipped):
        data = bytearray(file.read(_BLOCK))
        _refuse_binary(bytes(data[:4096]), request.name, zipped=zipped)
        while block := file.read(_BLOCK):
            data += block
            if limit is not None and len(data) > max(limit, _SMALL_BYTES):
                raise InputError(
                    f"{request.name} is more text than fits in the {format_bytes(limit)} of memory "
                    "available. Save the tensor as HDF5 or .npy, which are read in parts."
                )
    return data


def _refuse_binary(head: bytes, name: str, *, zipped: bool) -> None:
    if not _CONTROL.search(head.decode(_unicode_encoding(head), errors="replace")):
        return
    if zipped:
        raise InputError(f"{name} is a gzipped binary file. Unpack it first, with gunzip.")
    raise InputError(
        f"{name} is in no known format. Save the tensor as HDF5, netCDF, .npy, .npz, MATLAB, "
        "NIfTI, Tensor Toolbox or FROSTT text, or as a table in CSV."
    )


def _unicode_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every ASCII character.
    for zeros, encoding in (head[1::2], "utf-16-le"), (head[::2], "utf-16-be"):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return "utf-8"


def _decode(data: bytearray, name: str, stated: str | None) -> tuple[str, list[str]]:
    encoding = stated or _unicode_encoding(bytes(data[:4096]))
    try:
        return data.decode(encoding), []
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        if stated:
            raise InputError(f"byte {start} of {name} is not {stated}. Check encoding=.") from error
        if encoding != "utf-8" or data.startswith(codecs.BOM_UTF8):
            raise damaged(name, f"byte {start} is not valid {encoding.upper()}") from error
    line = data.count(b"\n", 0, start) + 1
    # Read as one code page, a mixture would turn one label into two.
    is_mixed = not data.decode(errors="ignore").isascii()
    if not is_mixed:
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode("cp1252"), [
                f"Line {line} is not UTF-8, so the text was read as Windows-1252 (Western "
                "European). If labels look wrong, name another with --read-as encoding=NAME."
            ]
    text = data[data.rfind(b"\n", 0, start) + 1 :].splitlines()[0][:60]
    offers = [
        Offer(f"encoding={page}", f"in which that line begins {text.decode(page, 'ignore')[:12]!r}")
        for page in _CODE_PAGES
    ]
    other = "or in a mixture of encodings" if is_mixed else "an unknown code page"
    raise Doubt(
        f"line {line} of {name} is not UTF-8, but in {'another encoding, ' * is_mixed}{other}.",
        offers,
        "Or save the whole file as UTF-8.",
    )
