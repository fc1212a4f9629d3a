"""One rule says whether two labels are the same, wherever labels are matched."""

import numpy as np
import pytest
import xarray

import mpiparo
from mpiparo.axes import positions_of

WAVES = 250.1 + 0.7 * np.arange(5)
TIMES = 1.7e9 + 3600.0 * np.arange(5)
# An axis, another writing of it, and whether that has the same labels.
PAIRS = {
    "single precision": (WAVES, WAVES.astype(np.float32), True),
    "seven digits": (WAVES / 3, np.round(WAVES / 3, 5), True),
    "whole numbers as floats": (np.arange(5) + 10, np.arange(5) + 10.0, True),
    "large numbers in single precision": (TIMES, TIMES.astype(np.float32), True),
    "another grid": (WAVES, WAVES + 0.01, False),
    "a second later": (TIMES, TIMES + 1, False),
    "half a fine step on": (1e4 + WAVES / 1e3, 1e4 + (WAVES + 0.35) / 1e3, False),
}
VALUES = 1 + np.random.default_rng(0).random((4, 5, 3))


def labelled(values, axis):
    return xarray.DataArray(values, {"x": axis}, ["sample", "x", "y"][-values.ndim :])


def fitted(ours, **options):
    return mpiparo.decompose(labelled(VALUES, ours), 1, max_iter=2, **options)


def stacked(ours, theirs):
    found = mpiparo.read([labelled(VALUES[0], ours), labelled(VALUES[1, 1:], theirs[1:])])
    assert found.shape == (2, 5, 3)


USES = {
    "mask": lambda a, b: fitted(a, mask=labelled(VALUES > 0, b)),
    "weights": lambda a, b: fitted(a, entry_weights=labelled(VALUES, b)),
    "exclude": lambda a, b: fitted(a, exclude={"x": [str(b[3].item())]}),
    "fixed": lambda a, b: fitted(a, constraints={1: mpiparo.Fixed(labelled(VALUES[0, :, :1], b))}),
    "project": lambda a, b: fitted(a).project(labelled(VALUES[:, ::-1], b[::-1])),
    "samples": stacked,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("pair", PAIRS)
def test_every_use_has_the_same_tolerance(pair, use):
    ours, theirs, same = PAIRS[pair]
    if same:
        USES[use](ours, theirs)
    else:
        with pytest.raises(mpiparo.InputError, match="label"):
            USES[use](ours, theirs)


@pytest.mark.parametrize("kind", [int, np.float32, str, "datetime64[s]"])
def test_positions_are_those_of_a_plain_search(kind):
    rng = np.random.default_rng(0)
    labels, wanted = rng.permutation(60)[:30], rng.integers(60, size=50)
    expected = [labels.tolist().index(label) if label in labels else -1 for label in wanted]
    assert positions_of(wanted.astype(kind), labels.astype(kind)).tolist() == expected
