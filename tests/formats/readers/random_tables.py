"""Random labelled tensors, written as users write tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

NAMES = ["sample", "site", "time", "channel"]
WORDS = ["oak", "elm", "ash", "fir", "yew", "Zürich", "São Paulo", "lime tree", "Na", "K"]
DIALECTS = [{}, {}, {"sep": "\t"}, {"sep": ";", "decimal": ","}]


def random_labels(rng, size, mode):
    """Each kind in the form in which an axis holds it."""
    picks = np.sort(rng.choice(10, size, replace=False))
    kinds = [
        [WORDS[k] for k in picks],
        [f"{'sptc'[mode]}{k + 1}" for k in range(size)],
        list(range(1, size + 1)),
        [250 + 10 * k for k in range(size)],
        [0.25 + 1.5 * k for k in picks.tolist()],
        [f"2024-{k + 1:02d}-15" for k in picks],
        [f"00{k}" for k in picks],
    ]
    return kinds[rng.integers(len(kinds))]


def random_values(rng, shape):
    kinds = [rng.normal(size=shape).round(4), rng.poisson(40, shape), rng.integers(1, 6, shape)]
    return kinds[rng.choice(3, p=[0.6, 0.2, 0.2])].astype(float)


@dataclass
class Case:
    """`entries` is the truth: a Series with a level for each mode. `options` state the reading."""

    entries: pd.Series
    table: pd.DataFrame
    options: dict

    def save(self, path, rng):
        options = DIALECTS[rng.integers(len(DIALECTS))] | {"na_rep": rng.choice(["", "NA"])}
        table = self.table.rename(columns=str)
        if "decimal" in options:
            table.columns = [name.replace(".", ",") for name in table.columns]
        table.to_csv(path, index=False, float_format="%.10g", **options)
        return path

    def is_in(self, tensor):
        """Whether a tensor has just these entries under these labels, in any order of modes."""
        names = self.entries.index.names
        found = [axis.name if axis.name in names else names[-1] for axis in tensor.axes]
        if sorted(found) != sorted(names) or any(axis.values is None for axis in tensor.axes):
            return False
        index = pd.MultiIndex.from_product([a.values.tolist() for a in tensor.axes], names=found)
        read = pd.Series(tensor.values.ravel(), index).reorder_levels(names)
        return read.dropna().to_dict() == self.entries.dropna().to_dict()


def random_case(rng, form):
    """`form` is "long", "wide" or "matrix"; the last mode of the latter two is the header."""
    order = 2 if form == "matrix" else rng.integers(2 if form == "long" else 3, 5)
    shape = rng.integers(2, 7, order)
    labels = [random_labels(rng, size, mode) for mode, size in enumerate(shape)]
    index = pd.MultiIndex.from_product(labels, names=NAMES[:order])
    entries = pd.Series(random_values(rng, shape).ravel(), index, name="signal")
    entries[rng.random(len(entries)) < rng.choice([0, 0.1])] = np.nan
    rows = entries.to_frame() if form == "long" else entries.unstack(sort=False)
    if form != "matrix":
        rows = _thinned(rng, rows)
        entries = entries[(index if form == "long" else index.droplevel(-1)).isin(rows.index)]
    modes, values = list(rows.index.names), list(rows.columns)
    table = rows.reset_index().rename_axis(columns=None)
    others = _describing(rng, table, modes)
    if form == "long" and rng.random() < 0.2:
        others["error"] = rng.random(len(table)).round(4)
    columns = [*rng.permutation([*modes, *others]).tolist(), *values]
    if rng.random() < 0.5:
        columns = [columns[k] for k in rng.permutation(len(columns))]
    table = table.assign(**others)[columns]
    if rng.random() < 0.5:
        table = table.sample(frac=1, random_state=rng).reset_index(drop=True)
    options = {"dataset": "signal"} if form == "long" else {"read_as": "wide"}
    if form == "wide" and "dose" in others and isinstance(values[0], str):
        options["dataset"] = ",".join(values)
    return Case(entries, table, options | {"modes": modes})


def _thinned(rng, rows):
    """Without some rows, though every label is still there at least twice."""
    kept = rows[rng.random(len(rows)) >= rng.choice([0, 0.1, 0.3])]
    counts = (kept.index.get_level_values(k).value_counts() for k in range(rows.index.nlevels))
    full = all(
        len(c) == n and c.min() > 1 for c, n in zip(counts, rows.index.levshape, strict=True)
    )
    return kept if full else rows


def _describing(rng, table, modes):
    """Columns that group the labels of a mode."""
    columns = {}
    for name, groups in ("group", ["ctl", "case"]), ("dose", [2.5, 10.0]):
        codes, labels = pd.factorize(table[rng.choice(modes)])
        if len(labels) > 2 and len(modes) > 1 and rng.random() < 0.3:
            columns[name] = np.array(groups)[rng.permutation(len(labels))[codes] % 2]
    return columns
