"""What a kernel needs to know of those who share its work. By default it works alone."""

from typing import Protocol

from mpiparo.arrays import Array


class FactorTeam(Protocol):
    """All members make the same calls, in the same order."""

    def __hash__(self) -> int: ...

    def mine(self, count: int) -> slice:
        """This member's share of some items."""

    def joined(self, part: Array, axis: int, count: int) -> Array:
        """All members' shares of an axis of `count` items, put together."""

    def add(self, array: Array) -> Array:
        """The sum of the members' arrays, which may overwrite this one."""


class _Solo:
    def mine(self, count: int) -> slice:
        return slice(0, count)

    def joined(self, part: Array, axis: int, count: int) -> Array:
        return part

    def add(self, array: Array) -> Array:
        return array


SOLO: FactorTeam = _Solo()


def is_high_rank(rank: int, indices: int) -> bool:
    """Whether products of R × R matrices with factors of so many indices are worth sharing."""
    return rank >= 64 and rank**2 * indices >= 2**22
