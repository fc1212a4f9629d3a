"""How large each example is: `quick` for CI, `docs` for docs/paper.md, `full` as in the paper."""

from collections.abc import Iterable
from dataclasses import dataclass

from mpiparo.arrays import Shape


@dataclass(frozen=True)
class Size:
    """`runs` per setting or shape, of which one job takes `batch`, and PARO's `iterations`."""

    runs: int
    iterations: int
    batch: int = 1
    shapes: tuple[Shape, ...] = ()

    def batches(self) -> list[range]:
        """The numbers of the runs of each job."""
        numbers = range(self.runs)
        return [numbers[first : first + self.batch] for first in numbers[:: self.batch]]


def _cubes(order_3: Iterable[int], order_4: Iterable[int]) -> tuple[Shape, ...]:
    return (*((size,) * 3 for size in order_3), *((size,) * 4 for size in order_4))


# The paper gives no run counts for Examples 6 and 7, and makes a single run in Example 1.
SIZES = {
    "quick": {
        1: Size(1, 400),
        2: Size(6, 1000, 6, _cubes([5, 10], [4, 5])),
        3: Size(100, 1000),
        4: Size(100, 1000),
        5: Size(4, 200, 4, _cubes([5, 10], [3, 4])),
        6: Size(4, 150, 4),
        7: Size(2, 200, 2),
        8: Size(4, 1000, 4),
    },
    "docs": {
        1: Size(10, 3000),
        2: Size(100, 1000, 25, _cubes([5, 10, 20, 30, 50], [5, 10, 15, 20])),
        3: Size(2000, 1000),
        4: Size(2000, 1000),
        5: Size(100, 1000, 50, _cubes([5, 10, 20, 30], [5, 10])),
        6: Size(100, 1000, 100),
        7: Size(30, 5000, 30),
        8: Size(24, 50_000, 6),
    },
    "full": {
        1: Size(20, 5000),
        2: Size(100, 1000, 25, _cubes(range(5, 51, 5), range(5, 51, 5))),
        3: Size(2000, 1000),
        4: Size(2000, 1000),
        5: Size(400, 1000, 50, _cubes(range(5, 31, 5), range(5, 31, 5))),
        6: Size(100, 1000, 100),
        7: Size(100, 5000, 25),
        8: Size(100, 50_000),
    },
}
