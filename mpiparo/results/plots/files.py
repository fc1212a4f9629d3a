"""Writing pictures."""

from pathlib import Path

from mpiparo.errors import InputError
from mpiparo.formats.files import PathLike, replacing
from mpiparo.results.plots.annotations import Figure

_FORMATS = ("png", "svg", "pdf")
_DOTS_PER_INCH = 150


def picture_format(path: PathLike) -> str:
    """The format that a file's suffix asks for: "png", "svg" or "pdf"."""
    name = Path(path).suffix.lower().removeprefix(".")
    if name not in _FORMATS:
        raise InputError(f"{path} names no known picture format. End it in .png, .svg or .pdf.")
    return name


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure in the format of the path's suffix, replacing any file of that name."""
    name = picture_format(path)
    with replacing(path) as draft:
        figure.savefig(draft, format=name, dpi=_DOTS_PER_INCH)
