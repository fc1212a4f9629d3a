"""Matrices within one file that are samples: a cell, a list, or names such as s1, s2, s3."""

import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Mapping

from mpiparo.errors import InputError
from mpiparo.formats.readers.doubts import Doubt, Offer
from mpiparo.formats.readers.request import Entry, Request, plausibility
from mpiparo.formats.readers.samples import Sample, natural_key
from mpiparo.formats.readers.samples.stacking import stacked
from mpiparo.formats.source import Source

# Names of arrays that accompany data.
COMPANION = re.compile(
    r"(?<![a-z])(mask|weights?|errors?|err|std|sd|sigma|uncertainty|variance|labels?|targets?"
    r"|train|test|factors?|loadings?|scores?|grid|lat|lon|latitude|longitude)(?![a-z])",
    re.IGNORECASE,
)
# The last index in a name: MATLAB's c{3} and s(3).data, and R's x[[3]].
_MEMBER = re.compile(r"(?P<owner>.*)(\{\d+\}|\(\d+\)|\[\[\d+\]\])(?P<field>[^({\[]*)")


def chosen_source(
    entries: Mapping[str, Entry],
    request: Request,
    open: Callable[[str], Source],
    *,
    any_names: bool = False,
) -> Source:
    """The tensor among a file's arrays, each of which `open` presents: one of them, or a stack.

    `dataset` may also name a group, a list or a cell, within which the choice is then made.
    With `any_names`, three or more matrices of one shape are samples unless their names say not.
    """
    wanted, asked = (request.dataset or "").strip("/"), "samples" in request.hints.read_as
    names_a_group = wanted and wanted not in entries
    if inside := {
        n: entry for n, entry in entries.items() if names_a_group and _lies_in(n, wanted)
    }:
        entries, request = inside, dataclasses.replace(request, dataset=None)
    if request.dataset is None and (members := _family(entries, asked, any_names)):
        for name in members:
            request.check(entries[name], name)
        size = max(math.prod(entries[name].shape) for name in members)
        request.check_fits([len(members), size], advice="Save the samples as one array in HDF5.")
        labels = _labels(members)
        samples = [
            Sample.of(request.describe(name), label, open(name))
            for name, label in zip(members, labels, strict=True)
        ]
        note = f"Took {members[0]!r} to {members[-1]!r} for samples; --dataset chooses one array."
        return stacked(samples, request, (note,))
    try:
        name, notes = request.choose(entries)
    except InputError as refusal:
        raise Doubt(str(refusal), [Offer("samples")] * (request.dataset is None)) from refusal
    source = open(name)
    return dataclasses.replace(source, notes=notes + source.notes)


def _family(entries: Mapping[str, Entry], asked: bool, any_names: bool) -> list[str]:
    """The names of the arrays to stack, in order; none if one array is to be taken."""
    best = max(map(plausibility, entries.values()), default=0)
    rivals = sorted((n for n in entries if plausibility(entries[n]) == best), key=natural_key)
    if best < 2 or len(rivals) < 2 or (best > 2 and not asked):
        return []
    family = _series_among(rivals, entries)
    alike = len({entries[name].shape for name in family or rivals}) == 1
    # Short names, such as A, B and C, are those of variables.
    if asked or (any_names and alike and len(rivals) > 2 and min(map(len, rivals)) > 2):
        family = family or rivals
    plain = alike or any_names or any(map(_MEMBER.fullmatch, family))
    if not asked and (not plain or any(map(COMPANION.search, family))):
        return []
    return _with_odd_members(family, list(entries))


def _series_among(names: list[str], entries: Mapping[str, Entry]) -> list[str]:
    """The one series of names, if the other matrices can hardly be samples or the tensor."""
    series = collections.defaultdict(list)
    for name in names:
        series[_series_of(name)].append(name)
    families = [members for members in series.values() if len(members) > 1]
    if len(families) != 1:
        return []
    (family,) = families
    size = min(math.prod(entries[name].shape) for name in family)
    others = (math.prod(entries[name].shape) for name in set(names) - set(family))
    apart = len(family) > 2 and all(other < size for other in others)
    return family if len(series) == 1 or apart or _MEMBER.fullmatch(family[0]) else []


def _lies_in(name: str, wanted: str) -> bool:
    member = _MEMBER.fullmatch(name)
    if member and member["owner"] + member["field"] == wanted:
        return True
    return name.startswith(wanted) and name[len(wanted)] in "./({[$"


def _series_of(name: str) -> str:
    if member := _MEMBER.fullmatch(name):
        return f"{member['owner']}\0{member['field']}"
    return re.sub(r"\d+", "#", name)


def _with_odd_members(family: list[str], names: list[str]) -> list[str]:
    """An empty or odd member of a series must be refused, lest later samples shift."""
    series, known = {_series_of(name) for name in family}, set(family)
    odd = [name for name in names if name not in known and _series_of(name) in series]
    return sorted(family + odd, key=natural_key)


def _labels(names: list[str]) -> list[str | None]:
    """The parts of the names that differ. The members of a cell have no names."""
    if _MEMBER.fullmatch(names[0]):
        return [None] * len(names)
    parts = [re.split(r"[/$]", name) for name in names]
    if len(set(map(len, parts))) > 1:
        return list(names)
    varying = [len(set(level)) > 1 for level in zip(*parts, strict=True)]
    return ["/".join(itertools.compress(own, varying)) for own in parts]
