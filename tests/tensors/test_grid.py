import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpiparo.arrays import extent, tiles, whole
from mpiparo.data.grid import balanced_grid

shapes = st.lists(st.integers(1, 7), min_size=2, max_size=5).map(tuple)


def times_covered(shape, boxes):
    counts = np.zeros(shape, int)
    for box in boxes:
        counts[box] += 1
    return set(counts.flat)


@given(shapes, st.integers(1, 40))
def test_blocks_cover_a_tensor_once(shape, processes):
    grid = balanced_grid(shape, processes)
    boxes = [grid.box(process) for process in range(processes)]
    assert times_covered(shape, boxes) == {1}
    assert max(math.prod(extent(box)) for box in boxes) == math.prod(grid.largest_block)


@given(shapes, st.integers(1, 200))
def test_tiles_cover_a_tensor_once(shape, limit):
    boxes = tiles(whole(shape), limit)
    assert times_covered(shape, boxes) == {1}
    assert max(math.prod(extent(box)) for box in boxes) <= limit


def test_a_short_first_mode_leaves_no_process_idle():
    assert math.prod(balanced_grid((3, 2000, 2000), 64).largest_block) < 1.1 * 12e6 / 64
