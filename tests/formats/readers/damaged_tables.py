"""Known tensors in random layouts, damaged as people do, and what comes of reading them."""

import collections
import csv
import itertools
import math
import re
import shlex
import warnings
from dataclasses import dataclass

import numpy as np
import openpyxl

import mpiparo
from tests.formats.readers.random_tables import NAMES, random_labels, random_values

LAYOUTS = ["long", "wide", "matrix", "two headers", "blocks", "scans", "log"]
DAMAGE = ["title", "units", "remark", "number", "footnote", "totals", "repeat"]
TITLES = [["Results"], ["Run 7, second try"], ["Date:", "2024-03-05"], ["Plate 3", "", "checked"]]
REMARKS = ["checked", "see notebook 4", "Source: own work", "?!", "redo."]
OFFER = re.compile(r"With (--.*?) it is the ([\dx]+) \w+ \(")


@dataclass
class Case:
    """`entries` counts (labels, value); `labels` is how many columns of `rows` hold labels."""

    kind: list[str]
    rows: list[list]
    entries: collections.Counter
    shape: tuple[int, ...]
    heads: int = 1
    labels: int = 1


def _entries(labels, values):
    """A mode without labels has None."""
    places = itertools.product(
        *(own or [None] * n for own, n in zip(labels, values.shape, strict=True))
    )
    return collections.Counter(
        (tuple(sorted(_text(label) for label in place if label is not None)), value)
        for place, value in zip(places, values.ravel().tolist(), strict=True)
        if value == value
    )


def _text(cell):
    return "" if cell != cell else f"{cell:.10g}" if isinstance(cell, float) else str(cell)


def _tensor(rng, order, least=2):
    shape = tuple(rng.integers(least, 7, order).tolist())
    values = random_values(rng, shape)
    values[rng.random(shape) < rng.choice([0, 0, 0.08])] = np.nan
    return [random_labels(rng, size, mode) for mode, size in enumerate(shape)], values


def _laid_out(rng, layout, repeat):
    order = {"matrix": 2, "scans": 2, "long": rng.integers(2, 5)}.get(layout, 3)
    labels, values = _tensor(rng, order, 3 if repeat or layout in ("blocks", "scans") else 2)
    if repeat:
        own, k = labels[rng.integers(2)], rng.integers(1, 3)
        own[k] = own[k - 1]
    corner, heads, count = rng.choice(["", "sample"]), 1, 1
    if layout in ("long", "log"):
        places = zip(itertools.product(*labels), values.flat, strict=True)
        rows, count = [[*NAMES[:order], "signal"], *([*at, v] for at, v in places)], order
    if layout == "log":
        values = rng.poisson(1.5, values.shape) + np.eye(*values.shape[:2])[..., None]
        values[0], values[:, 0] = values[0] + 1, values[:, 0] + 1
        events = [
            row[:-1] for row, n in zip(rows[1:], values.flat, strict=True) for _ in range(int(n))
        ]
        rows = [rows[0][:-1], *(events[k] for k in rng.permutation(len(events)))]
    elif layout in ("wide", "matrix"):
        count, flat = order - 1, values.reshape(-1, values.shape[-1])
        rows = [[*(NAMES[:count] if order > 2 else [corner]), *labels[-1]]]
        rows += [[*at, *row] for at, row in zip(itertools.product(*labels[:-1]), flat, strict=True)]
    elif layout == "two headers":
        merged, heads = rng.random() < 0.6, 2
        upper = [
            a if k == 0 or not merged else "" for a in labels[1] for k in range(len(labels[2]))
        ]
        rows = [["", *upper], [corner, *labels[2] * len(labels[1])]]
        rows += [[a, *row.ravel()] for a, row in zip(labels[0], values, strict=True)]
    elif layout in ("blocks", "scans"):
        titled, rows = rng.random() < 0.5, []
        header = [[corner, *labels[2]]] if order == 3 else [["nm", "intensity"]] * titled
        labels[0], heads = [f"run{k}" for k in range(len(values))] * titled, len(header) + titled
        for k, block in enumerate(values.reshape(*values.shape[:2], -1)):
            rows += [[]] * (k > 0 and rng.random() < 0.5) + [[f"run{k}"]] * titled + header
            rows += [[a, *row] for a, row in zip(labels[1], block, strict=True)]
    entries = _entries(labels, values)
    return Case([layout], [list(row) for row in rows], entries, values.shape, heads, count)


def random_case(rng):
    layout = rng.choice(LAYOUTS, p=[0.25, 0.2, 0.25, 0.08, 0.1, 0.06, 0.06])
    damage = rng.choice(DAMAGE, rng.choice(3, p=[0.2, 0.6, 0.2]), replace=False).tolist()
    is_plain = layout in ("long", "wide", "matrix")
    case = _laid_out(rng, layout, "repeat" in damage and layout == "matrix")
    rows, width = case.rows, max(map(len, case.rows))
    case.kind += damage
    if "totals" in damage and is_plain:
        sums = np.nansum([row[case.labels :] for row in rows[1:]], axis=0).round(6)
        if layout != "long" and rng.random() < 0.5:
            for row in rows:
                row.append("Total" if row is rows[0] else round(np.nansum(row[case.labels :]), 6))
            width += 1
        else:
            rows.append(["Total", *[""] * (case.labels - 1), *sums])
    if "units" in damage and is_plain:
        units = [rng.choice(["", "-", "nm"]) for _ in range(case.labels)]
        rows.insert(1, [*units, *["mg/L"] * (width - case.labels)])
    for kind, cell in ("remark", rng.choice(REMARKS)), ("number", 77.7):
        if kind in damage:
            row = rows[rng.integers(case.heads, len(rows))]
            row += [""] * (width - len(row) + rng.integers(3)) + [cell]
    if "footnote" in damage:
        rows += [[]] * rng.integers(2) + [[rng.choice(REMARKS)]]
    if "title" in damage:
        rows[:0] = [TITLES[rng.integers(len(TITLES))], *[[]] * rng.integers(2)]
    return case


def save(case, path, rng):
    if rng.random() < 0.04:
        book = openpyxl.Workbook()
        for row in case.rows:
            book.active.append([None if _text(cell) == "" else cell for cell in row])
        with path.open("wb") as file:
            book.save(file)
        return path
    width = max(map(len, case.rows)) * (rng.random() < 0.7)
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = ([*map(_text, row), *[""] * (width - len(row))] for row in case.rows)
        csv.writer(file, delimiter=rng.choice([",", ",", "\t", ";"])).writerows(rows)
    return path


def is_right(case, tensor):
    labels = [None if a.values is None else a.values.tolist() for a in tensor.axes]
    found = _entries(labels or [None] * len(tensor.shape), tensor.values)
    return sorted(tensor.shape) == sorted(case.shape) and found == case.entries


def options_in(flags):
    return {f[2:].replace("-", "_"): v for f, v in zip(flags[::2], flags[1::2], strict=True)}


def outcome(case, path):
    """One of: read, misread, warned, refused, helped (an offer is right) and misled."""
    with warnings.catch_warnings(record=True, action="always") as warned:
        try:
            tensor = mpiparo.read(path)
        except mpiparo.InputError as refusal:
            offers = OFFER.findall(str(refusal))
        else:
            return "read" if is_right(case, tensor) else "warned" if warned else "misread"
        found = "refused"
        for flags, shape in offers:
            if math.prod(map(int, shape.split("x"))) > 10**7:
                continue
            tensor = mpiparo.read(path, **options_in(shlex.split(flags)))
            if "x".join(map(str, tensor.shape)) != shape:
                return "misled"
            found = "helped" if is_right(case, tensor) else found
    return found


def trial(seed, path):
    rng = np.random.default_rng(seed)
    case = random_case(rng)
    return case, outcome(case, save(case, path, rng))
