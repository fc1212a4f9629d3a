"""Refusals that offer readings. An offer is printed only once it has led to a tensor."""

import dataclasses
import math
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from mpiparo.arrays import format_shape
from mpiparo.errors import InputError, some
from mpiparo.formats.hints import are_rivals
from mpiparo.formats.readers.request import Request
from mpiparo.formats.source import Source

WAY_OUT = "--read-as header=LINES,labels=COLUMNS,cells=RANGE states any other layout."
_MOST_TRIALS = 12
_MOST_SHOWN = 4
_MOST_STEPS = 3


@dataclass(frozen=True)
class Offer:
    """Options to add to the user's. `meaning` says what they do, where the shape would not."""

    read_as: str = ""
    meaning: str = ""
    modes: tuple[str, ...] = ()
    dataset: str | None = None
    absent: str | None = None
    duplicates: str | None = None

    @property
    def is_detail(self) -> bool:
        """Whether it leaves the layout as it is, and so goes with any other offer."""
        is_word = re.search("-first|-totals|^encoding=", self.read_as)
        return not self.modes and bool(self.duplicates or is_word)

    def applied(self, request: Request) -> Request:
        old, new = request.hints, [word for word in self.read_as.split(",") if word]
        kept = [word for word in old.read_as if not any(are_rivals(word, own) for own in new)]
        is_bare = {"matrix", "coordinates"} & set(new)
        hints = dataclasses.replace(
            old,
            modes=() if is_bare else self.modes or old.modes,
            read_as=(*kept, *new),
            absent=self.absent or old.absent,
            duplicates=self.duplicates or old.duplicates,
        )
        return dataclasses.replace(request, hints=hints, dataset=self.dataset or request.dataset)


class Doubt(InputError):
    """An input that options might settle. The `remedy` holds whether or not any does."""

    def __init__(self, cause: str, offers: Sequence[Offer] = (), remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause, self.offers, self.remedy = cause, list(offers), remedy

    @classmethod
    def of(cls, error: InputError) -> "Doubt":
        return error if isinstance(error, Doubt) else cls(str(error))

    def with_remedy(self, remedy: str) -> "Doubt":
        return Doubt(self.cause, self.offers, f"{self.remedy} {remedy}".strip())


_Opener = Callable[[Request], AbstractContextManager[Source]]


def explained(doubt: Doubt, request: Request, open: _Opener) -> InputError:
    """The refusal, with what each offer that works would give."""
    found, failures = dict[str, str](), list[str]()
    # The options for a mask are those of its data.
    trials = () if request.hints.borrowed else _trials(doubt, request, open, failures)
    for own, words in trials:
        found.setdefault(words, f"With {_flags(own)} it is {words}.")
        if len(found) == _MOST_SHOWN:
            break
    # Alone, a remedy is no alternative.
    remedy = doubt.remedy if found else re.sub(r"^Or (\w)", lambda m: m[1].upper(), doubt.remedy)
    failures = [text for text in failures if not found or text.startswith("As ")][:1]
    return InputError(" ".join([doubt.cause, *found.values(), *failures, remedy]).rstrip())


def _trials(
    doubt: Doubt, request: Request, open: _Opener, failures: list[str]
) -> Iterator[tuple[Request, str]]:
    """An offer that leads to a further doubt is tried with the offers that go with it."""
    waiting, tried = [(offer, request, "", 1) for offer in doubt.offers], {_flags(request)}
    while waiting and len(tried) <= _MOST_TRIALS:
        offer, before, meaning, step = waiting.pop(0)
        own, meaning = offer.applied(before), meaning + f", {offer.meaning}" * bool(offer.meaning)
        if _flags(own) in tried:
            continue
        tried.add(_flags(own))
        try:
            with open(own) as source:
                words = _in_words(source)
        except InputError as refusal:
            next_doubt = Doubt.of(refusal)
            further = [
                (other, own, meaning, step + 1)
                for other in next_doubt.offers * (step < _MOST_STEPS)
                if offer.is_detail or (other.is_detail and offer.read_as != "parts")
            ]
            waiting += further
            # A slip in a list of coordinates is likelier than a matrix that looks like one.
            start = "As coordinates it fails:" if offer.read_as == "coordinates" else "Besides,"
            if not further and next_doubt.cause != doubt.cause and offer.read_as != "parts":
                failures.append(f"{start} {next_doubt.cause}")
        else:
            yield own, words + meaning


def _flags(request: Request) -> str:
    hints = request.hints
    given = {
        "modes": ",".join(hints.modes),
        "dataset": request.dataset,
        "read-as": ",".join(hints.read_as),
        "duplicates": hints.duplicates,
        "absent": hints.absent,
    }
    # A value that begins with a hyphen would pass for a flag.
    return " ".join(
        f"--{flag}{'=' if value[0] == '-' else ' '}{shlex.quote(value)}"
        for flag, value in given.items()
        if value
    )


def _in_words(source: Source) -> str:
    modes = [
        axis.name or axis.summary.replace("-", "unlabelled", axis.values is None)
        for axis in source.axes
    ]
    facts = [f"modes {some(modes, 6)}" if modes else "no labels"]
    facts += [f"values {source.dataset!r}"] * bool(source.dataset)
    if (listing := source.listing) and listing.count < (size := math.prod(source.shape)):
        kind = "zeros" if listing.absent == "zero" else "missing"
        facts.append(f"{math.floor(1000 * (1 - listing.count / size)) / 10:g}% {kind}")
    noun = "matrix" if len(source.shape) == 2 else "tensor"
    return f"the {format_shape(source.shape)} {noun} ({'; '.join(facts)})"
