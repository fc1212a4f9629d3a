"""Features crossed with one another, and checked against facts that need no reference solver.

    [mpiexec -n 2] python scripts/checks/combinations.py [--size 3] [--sample N] [--seed S]

The tests cover all pairs, several at a time. The losses, constraints, preprocessing steps, methods
and starts are those of the package's own lists. A combination must work unless the table of
refusals has it.
"""

import argparse
import itertools
import logging
import random
import sys
import tempfile
import traceback
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest

import mpiparo
from mpiparo import defaults
from mpiparo.arrays import Array
from mpiparo.objective.constraints.specs import PENALTIES
from mpiparo.objective.losses import as_loss
from mpiparo.search import refusals
from mpiparo.solvers.options import METHODS, RANK1_METHODS

SHAPE, RANK = (9, 8, 8), 2
AXES = (
    mpiparo.Axis("sample", np.array([f"s{k}" for k in range(SHAPE[0])])),
    mpiparo.Axis("nm", 250.0 + 2.5 * np.arange(SHAPE[1])),
    mpiparo.Axis("ex", 250.0 + 2.5 * np.arange(SHAPE[2])),
)
MARKER, RIDGE, SMOOTHNESS, ZEROS = -999.0, 1e-3, 0.02, 0.25
# The formulas of docs/losses.md. Any other loss is taken at its word.
LOSSES = {
    "squares": lambda y, x: (y - x) ** 2 / 2,
    "poisson": lambda y, x: y * np.log(np.where(y > 0, y / np.where(y > 0, x, 1), 1)) - y + x,
    "gamma": lambda y, x: y / x - np.log(y / x) - 1,
    "bernoulli": lambda y, x: np.logaddexp(0, x) - y * x,
    "absolute": lambda y, x: np.abs(y - x),
}
HOLDS = {
    "nonneg": lambda a: a.min() >= 0,
    "orthogonal": lambda a: np.allclose(a.T @ a, np.eye(RANK), atol=1e-5),
    "sparse": lambda a: ((a == 0).mean(axis=0) >= ZEROS).all(),
    "unimodal": lambda a: all(
        (np.diff(column[: column.argmax() + 1]) >= -1e-7).all()
        and (np.diff(column[column.argmax() :]) <= 1e-7).all()
        for column in a.T
    ),
}


@dataclass(frozen=True)
class Feature:
    """Two of one `group` exclude each other. `words` are those of the table of refusals."""

    name: str
    group: str
    words: tuple[str, ...] = ()
    modes: tuple[int, ...] = ()
    keywords: dict[str, Any] = field(default_factory=dict)


def features() -> list[Feature]:
    def flag(option: str, value: str) -> Feature:
        return Feature(word := f"--{option} {value}", option, (word,), keywords={option: value})

    def alone(name: str, *words: str, **keywords: Any) -> Feature:
        return Feature(name, name, words, keywords=keywords)

    def paro(option: str, value: Any) -> Feature:
        words, method = ("--method paro", f"--{option} {value}"), mpiparo.Paro(**{option: value})
        return Feature(words[1], "method", words, keywords={"method": method})

    listed = {"missing": (refusals.GAPS,), "zero": (refusals.SPARSE_AMONG_ZEROS,)}
    direct = {"method": mpiparo.GaussNewton(linear_solver="direct")}
    return [
        *(Feature(k, "storage", (refusals.SPARSE, *listed[k])) for k in defaults.ABSENT),
        Feature("streamed", "storage", (refusals.STREAMED,), keywords={"storage": "streamed"}),
        *(flag("loss", name) for name in defaults.LOSSES if name != "squares"),
        *(flag("method", name) for name in METHODS if name != "auto"),
        *(paro("rank1", name) for name in RANK1_METHODS if name != "als"),
        *(paro("residue", form) for form in defaults.RESIDUES),
        Feature("direct", "method", ("--method gn", refusals.DIRECT), keywords=direct),
        *(flag("init", name) for name in defaults.INITS if name != "auto"),
        Feature("given start", "init"),
        *(Feature(name, "weights", ("--entry-weights",)) for name in ("weights", "shared weights")),
        *(
            Feature(kind, kind, (kind,), (1, 2) if kind == "tied" else (1,))
            for kind in defaults.CONSTRAINTS
        ),
        Feature("--nonneg", "--nonneg", ("nonneg",), (0, 1, 2), {"nonneg": True}),
        *(
            Feature(f"{step} {AXES[n].name}", f"{step} {n}", (f"--{step}",), (n,))
            for step in defaults.PREPROCESSING
            for n in (0, 1)
        ),
        alone("shared mask", refusals.GAPS),
        alone("marker", refusals.GAPS, missing_value=MARKER),
        alone("exclusion", exclude={"sample": ["s3"], "nm": [255.0], "ex": [255.0]}),
        alone("ridge", "--ridge", ridge=RIDGE),
        alone("target", "--target-error", target_error=1e-9),
        alone("starts", starts=2),
        alone("float32", dtype="float32"),
        alone("checkpoint"),
    ]


def combinations(size: int) -> Iterator[tuple[Feature, ...]]:
    every = itertools.combinations(features(), size)
    return (some for some in every if len({each.group for each in some}) == size)


def covering(size: int, seed: int) -> list[tuple[Feature, ...]]:
    """Refused pairs alone, and combinations of up to `size` that hold every other pair."""
    pairs, every = list(combinations(2)), features()
    found = [pair for pair in pairs if refused(pair)]
    allowed = {frozenset(each.name for each in pair) for pair in pairs if not refused(pair)}
    left, rng = set(allowed), random.Random(seed)
    for pair in rng.sample(pairs, len(pairs)):
        if frozenset(each.name for each in pair) not in left:
            continue
        chosen = list(pair)
        while len(chosen) < size:
            links = [(new, {frozenset([new.name, old.name]) for old in chosen}) for new in every]
            gains = [(len(own & left), new) for new, own in links if own <= allowed]
            gain, new = max(rng.sample(gains, len(gains)), key=lambda both: both[0])
            if not gain:
                break
            chosen.append(new)
        left -= set(map(frozenset, itertools.combinations([each.name for each in chosen], 2)))
        found.append(tuple(chosen))
    return found


def refused(chosen: Sequence[Feature]) -> list[refusals.Refusal]:
    """The rows of the table that apply."""
    words = {word for each in chosen for word in each.words}
    found = list(refusals.clashes(words, False))
    for mode in range(len(SHAPE)):
        own = {word for each in chosen if mode in each.modes for word in each.words}
        found += refusals.clashes(own, True)
    return [refusal for *_, refusal in found]


class Trial:
    """The data and the keywords of one combination, and what they stand for in NumPy."""

    def __init__(self, chosen: Sequence[Feature], seed: int) -> None:
        rng, self.names = np.random.default_rng(seed), {each.name for each in chosen}
        self.keywords = {k: v for each in chosen for k, v in each.keywords.items()}
        self.loss = as_loss(self.keywords.get("loss", "squares"))
        peaks = np.exp(-(((np.arange(SHAPE[1])[:, None] - [1.5, 5.5]) / 1.6) ** 2))
        self.factors = [
            0.2 + rng.random((SHAPE[0], RANK)),
            peaks,
            peaks if "tied" in self.names else 0.1 + rng.random((SHAPE[2], RANK)),
        ]
        self.values, self.weights = self._values(rng), np.ones(SHAPE)
        self.absent = next(iter(self.names & {*defaults.ABSENT}), None)
        self.listed = self.values != 0 if self.absent == "zero" else rng.random(SHAPE) < 0.85
        if self.absent == "missing":
            self.weights *= self.listed
        if "marker" in self.names:
            marked = (rng.random(SHAPE) < 0.05) & self.listed
            self.values[marked], self.weights[marked] = MARKER, 0
        companions = {
            "weights": ("entry_weights", 0.5 + rng.random(SHAPE)),
            "shared weights": ("entry_weights", 0.5 + rng.random(SHAPE[1:])),
            "shared mask": ("mask", ~np.eye(*SHAPE[1:], 2, dtype=bool)),
        }
        for name in sorted(companions.keys() & self.names):
            keyword, self.keywords[companions[name][0]] = companions[name]
            self.weights *= self.keywords[keyword]
        settings = {
            "smooth": mpiparo.Smooth(SMOOTHNESS),
            "sparse": mpiparo.Sparse(ZEROS),
            "l1": mpiparo.L1(0.02),
            "tied": mpiparo.Tied("ex"),
            "fixed": mpiparo.Fixed(peaks[:, :1], units="data"),
        }
        kinds = [kind for kind in defaults.CONSTRAINTS if kind in self.names]
        self.keywords["constraints"] = {"nm": [settings.get(kind, kind) for kind in kinds]}
        for step in defaults.PREPROCESSING:
            self.keywords[step] = [a.name for a in AXES if f"{step} {a.name}" in self.names]
        if "given start" in self.names:
            self.keywords["init"] = [f + 0.1 * rng.random(f.shape) for f in self.factors]
        gone = [[3], [2], [2]] if "exclusion" in self.names else [[], [], []]
        self.kept = [np.delete(np.arange(n), own) for n, own in zip(SHAPE, gone, strict=True)]

    def _values(self, rng: np.random.Generator) -> Array:
        signal = np.einsum("ir,jr,kr->ijk", *self.factors)
        if self.loss.highest == 1:
            return (rng.random(SHAPE) < 0.35 + 0.4 * signal / signal.max()).astype(float)
        if self.loss.lowest == 0:
            return rng.poisson(0.3 + 12 * signal).astype(float)
        if self.loss.lowest > 0:
            return (0.3 + 12 * signal) * rng.gamma(50, 1 / 50, SHAPE)
        noisy = 40 * (signal + 0.02 * rng.standard_normal(SHAPE))
        # Centring would spread an outlier along its fibres, until it is no minority.
        is_spiked = self.loss.is_robust and not any(n.startswith("center") for n in self.names)
        return (
            noisy
            * (noisy > np.quantile(noisy, 0.05))
            * np.where(rng.random(SHAPE) < 0.02 * is_spiked, 20, 1)
        )

    def dense(self) -> mpiparo.LabelledTensor:
        values = (
            np.where(self.listed, self.values, np.nan) if self.absent == "missing" else self.values
        )
        return mpiparo.LabelledTensor(values, AXES)

    def data(self) -> tuple[object, dict[str, Any]]:
        """With the keywords that read it."""
        if self.absent is None:
            return self.dense(), {}
        places = np.nonzero(self.listed)
        table = pd.DataFrame({a.name: a.values[own] for a, own in zip(AXES, places, strict=True)})
        table["value"] = self.values[places]
        return table, {"absent": self.absent, "storage": "sparse", "modes": [a.name for a in AXES]}

    def preprocessed(self) -> tuple[Array, Array, Array]:
        """The data with NaN in its gaps, its weights, and the first planted column of mode 1."""
        cut = np.ix_(*self.kept)
        weights, column = self.weights[cut], self.factors[1][self.kept[1], 0]
        y, names = np.where(weights > 0, self.values[cut], np.nan), [a.name for a in AXES]
        for mode in map(names.index, self.keywords["center"]):
            counts = np.maximum((weights > 0).sum(axis=mode, keepdims=True), 1)
            y = y - np.nansum(y, axis=mode, keepdims=True) / counts
            column = column - column.mean() * (mode == 1)
        for mode in map(names.index, self.keywords["scale"]):
            others = tuple({0, 1, 2} - {mode})
            y = y / (sizes := np.sqrt(np.nanmean(y**2, axis=others, keepdims=True)))
            column = column / (sizes.ravel() if mode == 1 else 1)
        return y, weights, column / np.linalg.norm(column)

    def objective(self, result: mpiparo.Result, scores: Array) -> float:
        """That of the result, with these scores in place of its own."""
        y, weights, _ = self.preprocessed()
        x = np.einsum("ir,jr,kr->ijk", scores, *result.factors[1:])
        seen, fitted = weights > 0, weights > 0
        if result.set_aside is not None:
            fitted[tuple(result.set_aside.T)] = False
        y, x, w = y[fitted], x[fitted], weights[fitted]
        rates = np.array(result.options.get("penalty_rates", 0.0))
        if self.loss.name == "huber":
            sigma, r = result.options["threshold"] / 1.345, np.abs(y - x)
            near = np.minimum(r, 1.345 * sigma)
            losses = near * (r - near / 2) / sigma + 0.3551 * sigma
            rates = rates / sigma
        else:
            loss = as_loss(result.options["loss"])
            own = LOSSES.get(loss.name, lambda y, x: loss.values(y, x, np.abs(y).mean()))
            losses = own(y, x)
        is_ridge = rates.any() and not self.names & PENALTIES.keys()
        if is_ridge and self.loss.name in ("squares", "poisson"):
            per_unit = w @ y / (w @ y**2) if self.loss.name == "poisson" else 1
            rates = seen.mean() * w.mean() * per_unit * RIDGE
        return float(w @ losses + np.sum(rates * scores**2) / 2)


def check(chosen: Sequence[Feature], folder: Path, seed: int = 0, **placing: Any) -> None:
    """Raises `AssertionError` if a fact is false. `placing` has keywords such as `comm`."""
    trial = Trial(chosen, seed)
    data, reading = trial.data()
    keywords = trial.keywords | reading | {"max_iter": 50, "tol": 1e-4, "rng": seed} | placing
    if refused(chosen):
        with pytest.raises(
            mpiparo.InputError, match=r"does not support|has no meaning|cannot be both"
        ):
            mpiparo.decompose(data, RANK, **keywords)
        return
    result = mpiparo.decompose(data, RANK, **keywords)
    assert result.options.get("storage") == keywords.get("storage")
    precision = 2e-3 if "float32" in trial.names else 1e-4
    _check_model(trial, result, precision)
    comm = placing.get("comm")
    stored = folder / f"result-{comm.rank if comm else 0}.h5"
    result.save(stored)
    again = mpiparo.load(stored)
    assert again.options == result.options
    np.testing.assert_array_equal(again.to_array(), result.to_array())
    # Only what differs from sample to sample is given again.
    own = {"entry_weights": keywords["entry_weights"]} if "weights" in trial.names else {}
    found = again.project(data, "sample", **own, storage=keywords.get("storage", "auto"), comm=comm)
    _check_scores(trial, result, found, precision)
    if reading:
        as_dense = result.project(trial.dense(), **own, comm=comm)
        size = np.abs(found.scores).max()
        np.testing.assert_allclose(as_dense.scores, found.scores, atol=10 * precision * size)
        np.testing.assert_allclose(as_dense.relative_errors, found.relative_errors, atol=1e-2)
    if "checkpoint" in trial.names:
        keywords |= {"checkpoint": folder / "state.h5", "force": True}
        mpiparo.decompose(data, RANK, **keywords, callback=lambda now: now.iteration >= 3)
        resumed = mpiparo.decompose(data, RANK, **keywords, resume=True)
        np.testing.assert_allclose(resumed.objective, result.objective, rtol=precision)


def _check_model(trial: Trial, result: mpiparo.Result, precision: float) -> None:
    y, weights, column = trial.preprocessed()
    x, seen = np.einsum("r,ir,jr,kr->ijk", result.weights, *result.factors), weights > 0
    error = np.linalg.norm((y - trial.loss.expected(x))[seen]) / np.linalg.norm(y[seen])
    np.testing.assert_allclose(result.relative_error, error, rtol=precision)
    if not result.options["shrinkage"]:
        stated = trial.objective(result, result.weights * result.factors[0])
        np.testing.assert_allclose(result.objective, stated, rtol=precision)
    free = result.factors[1][:, "fixed" in trial.names :]
    for kind in HOLDS.keys() & trial.names:
        assert HOLDS[kind](free), f"the factor is not {kind}"
    if "--nonneg" in trial.names or trial.loss.needs_positive_model:
        assert all(map(HOLDS["nonneg"], result.factors))
    if "fixed" in trial.names:
        np.testing.assert_allclose(result.factors[1][:, 0], column, atol=precision)
    if "tied" in trial.names:
        np.testing.assert_allclose(*np.abs(result.factors[1:]), atol=1e-12)
    by_label = [[axis.values[k] for axis in result.axes[:2]] + [k] for k in range(3)]
    np.testing.assert_allclose(
        result.at(by_label), np.einsum("iii->i", result.to_array()[:3, :3, :3])
    )


def _check_scores(
    trial: Trial, result: mpiparo.Result, found: mpiparo.Projection, precision: float
) -> None:
    """The model's own samples get their own scores, or better ones if the fit was not done."""
    assert found.labels.tolist() == AXES[0].values.tolist()
    scores, own = found.scores[trial.kept[0]], result.weights * result.factors[0]
    if not result.options["shrinkage"]:
        # A robust fit may set other entries aside for other scores.
        slack = 0.05 if result.options["set_aside"] else 10 * precision
        assert trial.objective(result, scores) <= trial.objective(result, own) * (1 + slack)
    is_smooth = trial.loss.name != "absolute"
    if result.stop_reason == "converged" and is_smooth and not result.warnings:
        models = [np.einsum("ir,jr,kr->ijk", a, *result.factors[1:]) for a in (scores, own)]
        assert np.linalg.norm(models[0] - models[1]) <= 0.02 * np.linalg.norm(models[1])


def main() -> int:
    from mpi4py import MPI

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=3)
    parser.add_argument("--sample", type=int, default=None, help="try only this many")
    parser.add_argument("--seed", type=int, default=0)
    arguments, world, failures = parser.parse_args(), MPI.COMM_WORLD, 0
    logging.disable(logging.WARNING)
    every = list(combinations(arguments.size))
    every = random.Random(arguments.seed).sample(every, arguments.sample or len(every))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        shared = Path(world.bcast(folder))
        for chosen, layout in zip(every, itertools.cycle(defaults.LAYOUTS)):
            placing = {"comm": world, "layout": layout} if world.size > 1 else {}
            try:
                check(chosen, shared, arguments.seed, **placing)
            except (Exception, pytest.fail.Exception) as error:
                failures += 1
                where = traceback.extract_tb(error.__traceback__)[1:][:2][-1:]
                text = " ".join(f"{error!r} {[frame.lineno for frame in where]}".split())
                if world.rank == 0:
                    print([each.name for each in chosen], text[:300], flush=True)
        world.barrier()
    if world.rank == 0:
        count = sum(bool(refused(chosen)) for chosen in every)
        print(f"{len(every)} combinations, {count} of them refused; {failures} failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
