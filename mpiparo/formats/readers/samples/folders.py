"""Samples in files of their own, named one by one or by their folder."""

import collections
import dataclasses
import fnmatch
import os
import re
from pathlib import Path

from mpiparo.errors import InputError, in_words, some
from mpiparo.formats.files import is_own_output
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.request import Request
from mpiparo.formats.readers.samples import Item, Opener, Sample, all_of, load_samples, natural_key
from mpiparo.formats.readers.samples.alignment import PARTS, shared
from mpiparo.formats.readers.samples.parts import joined_source
from mpiparo.formats.readers.samples.stacking import stacked
from mpiparo.formats.source import Source

_HIDDEN = re.compile(r"\..*|~\$.*|.*~|thumbs\.db|desktop\.ini|__MACOSX", re.IGNORECASE)
_NO_DATA = re.compile(
    r"(\d*_?read[ _-]?me|liesmich|lisezmoi)(\b|_).*"
    r"|(licen[cs]e|copying|citation|changelog|notes|meta_?data)(\.\w+)?"
    r"|.*\.(md|rst|pdf|docx?|odt|rtf|pptx?|html?|png|jpe?g|gif|svg|py|ipynb|r|rmd|m|sh|json|ya?ml"
    r"|toml|bak|part)",
    re.IGNORECASE,
)
# How instruments mark the kinds of file that they write for each sample.
_KIND = re.compile(r"([A-Z]{2,}|[-_ .][A-Za-z]+)\.\w+$")
_MOST_KINDS = 4
_NUMBER = re.compile(rb"\d+(?:[.,]\d+)?")


def folder_source(request: Request, open: Opener) -> Source:
    """The samples in a folder. A file that could be one is never passed over in silence."""
    files, strays = _listing(Path(request.name))
    if pattern := request.hints.setting("files"):
        strays += [path.name for path in files if not fnmatch.fnmatchcase(path.name, pattern)]
        files = [path for path in files if fnmatch.fnmatchcase(path.name, pattern)]
    try:
        return _folder_source(files, strays, request, open)
    except InputError as refusal:
        kinds = collections.Counter(m[0] for path in files if (m := _KIND.search(path.name)))
        if not 1 < len(kinds) <= _MOST_KINDS or min(kinds.values()) < 2:
            raise
        patterns = [f"*{kind}" for kind in kinds]
        cause = f"{request.name} holds {len(kinds)} kinds of file, {in_words(patterns)}."
        offers = [Offer(f"files={own}") for own in patterns]
        raise Doubt(cause, offers, f"Together they fail: {refusal}") from refusal


def _folder_source(files: list[Path], strays: list[str], request: Request, open: Opener) -> Source:
    if files and "parts" in request.hints.read_as:
        return joined_source(files, request)
    if not files:
        only = f", only {some(strays)}" * bool(strays)
        raise InputError(
            f"{request.name} is a folder without data files{only}. "
            "Give a folder with one file for each sample."
        )
    samples, doubts = _read_folder(files, request, open)
    notes = (f"Passed over {some(strays)}: no samples.",) * bool(strays)
    if len(samples) == 1:
        source = samples[0].in_memory()
        notes += (f"The folder holds one sample, {samples[0].name}.", *source.notes)
        source = dataclasses.replace(source, notes=notes)
    else:
        _refuse_twins(samples)
        source = stacked(samples, request, notes)
    warnings = [f"passed over {some(doubts)}, unlike the samples in kind."] * bool(doubts)
    return dataclasses.replace(source, warnings=(*warnings, *source.warnings))


def files_source(paths: list[str], request: Request, open: Opener) -> Source:
    """The samples in some files, as a shell's `*` lists them."""
    if twice := [p for p, n in collections.Counter(map(os.path.realpath, paths)).items() if n > 1]:
        raise InputError(f"{twice[0]} is given twice. Give each sample once.")
    strays = [path for path in paths if _NO_DATA.fullmatch(Path(path).name) and Path(path).exists()]
    strays = strays if len(strays) < len(paths) else []
    kept = sorted(set(paths) - set(strays), key=lambda path: natural_key(_without_suffix(path)))
    if "parts" in request.hints.read_as:
        return joined_source([Path(path) for path in kept], request)
    labels = [_label(Path(path)) for path in kept]
    if len(set(labels)) < len(labels):
        common = os.path.commonpath([Path(path).absolute() for path in kept])
        labels = [os.path.relpath(path, common) for path in kept]
    items = [Item(path, path, label) for path, label in zip(kept, labels, strict=True)]
    samples = all_of(load_samples(items, request, open))
    return stacked(samples, request, (f"Passed over {some(strays)}: no samples.",) * bool(strays))


def _suffix(path: Path) -> str:
    """The end of a name that tells the kind of file. The .5 of pH7.5 does not."""
    match = re.search(r"(\.[a-z][a-z\d]{0,7})?(\.gz)?$", path.name, re.IGNORECASE)
    return match[0] if match else ""


def _without_suffix(path: str) -> str:
    return path.removesuffix(_suffix(Path(path)))


def _label(path: Path) -> str:
    return _without_suffix(path.name)


def _listing(folder: Path) -> tuple[list[Path], list[str]]:
    """The files that may be samples, in natural order, and the names of those that are none."""
    try:
        paths = [path for path in folder.iterdir() if not _HIDDEN.fullmatch(path.name)]
    except OSError as error:
        raise InputError(
            f"cannot read {folder}: {error.strerror}. Check its permissions."
        ) from error
    files, strays = [], []
    for path in sorted(paths, key=lambda path: natural_key(_label(path))):
        inner = path.is_dir() and path.suffix != ".zarr"
        own = path.suffix in (".h5", ".hdf5") and is_own_output(path)
        if inner or own or _NO_DATA.fullmatch(path.name):
            strays.append(path.name + "/" * inner)
        else:
            files.append(path)
    return files, strays


def _read_folder(
    files: list[Path], request: Request, open: Opener
) -> tuple[list[Sample], list[str]]:
    """The samples, and the names of the other files. Most files have the samples' suffix."""
    kinds = collections.defaultdict(list)
    for path in files:
        kinds[_suffix(path).lower()].append(path)
    usual = max(kinds.values(), key=lambda paths: (len(paths), sum(map(_size, paths))))
    patterns, expected = {_pattern(path) for path in usual}, set(usual)
    names, loaded = collections.Counter(map(_pattern, files)), dict[Path, Sample]()
    items = [Item(str(path), str(path), _label(path)) for path in files]
    for path, found in zip(files, load_samples(items, request, open), strict=True):
        in_series = _pattern(path) in patterns and names[_pattern(path)] > 1
        if isinstance(found, Sample):
            loaded[path] = found
        elif in_series or len(files) == 1 or (path in expected and not _is_prose(path)):
            advice = "If it is no sample, move it out of the folder." * (len(files) > 1)
            doubt = Doubt.of(found)
            raise Doubt(doubt.cause, [*doubt.offers, PARTS], doubt.remedy).with_remedy(
                advice
            ) from found
    if (model := next((loaded[path] for path in usual if path in loaded), None)) is None:
        raise InputError(f"{request.name} holds no samples, only text. Give a folder of matrices.")
    kept = {path: s for path, s in loaded.items() if path in expected or _resembles(s, model)}
    return list(kept.values()), [path.name for path in files if path not in kept]


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _pattern(path: Path) -> str:
    return re.sub(r"\d+", "#", _label(path).casefold())


def _is_prose(path: Path) -> bool:
    """Whether a file is text in which numbers are rare."""
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        head = file.read(1 << 16)
    words = len(head.split())
    return b"\0" not in head and words > 0 and 4 * len(_NUMBER.findall(head)) < words


def _resembles(sample: Sample, model: Sample) -> bool:
    if sample.values.ndim != model.values.ndim:
        return False
    return sample.values.shape == model.values.shape or shared(sample.axes, model.axes) > 0


def _refuse_twins(samples: list[Sample]) -> None:
    seen: dict[str | None, Sample] = {}
    for sample in samples:
        if (twin := seen.setdefault(sample.label, sample)) is not sample:
            raise InputError(
                f"{twin.name} and {sample.name} could be one sample, saved twice. Give the files "
                f"themselves, as in *{_suffix(Path(twin.name))}, in the place of the folder."
            )
