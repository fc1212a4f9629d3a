import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpiparo.rank1.shifted import Shifted
from mpiparo.rank1.steps import STEPS
from tests.rank1.dense import Dense, outer, random_vectors


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize("shape", [(3, 4), (4, 1, 3), (2, 3, 4, 3)], ids=str)
@pytest.mark.parametrize("count", [0, 3])
def test_steps_see_the_explicit_sum(step, shape, count):
    rng = np.random.default_rng(0)
    batch, spread = (2, count), (..., *[None] * len(shape))
    residue, scale = rng.standard_normal((2, 1, *shape)), np.array([0.3, -2.0])
    weights, own = rng.standard_normal(batch), random_vectors(rng, shape, batch)
    explicit = scale[:, None][spread] * residue + weights[spread] * outer(own)
    start = random_vectors(rng, shape, batch)

    found = step(Shifted(Dense(residue), scale[:, None], weights, own), start)
    expected = step(Dense(explicit), start)
    assert_allclose(found[0], expected[0], atol=1e-12)
    assert_allclose(outer(found[1]), outer(expected[1]), atol=1e-11)
