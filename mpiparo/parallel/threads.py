"""Lending BLAS's threads to work that is more than matrix products."""

import contextvars
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from mpiparo.parallel.resources import blas_threads, single_blas_thread

T = TypeVar("T")

# The multiplications that repay waking one thread.
_LEAST_WORK = 2**22


def threads_for(multiplications: float) -> int:
    """How many threads some work deserves."""
    wanted = int(multiplications // _LEAST_WORK)
    return max(1, min(wanted, blas_threads())) if wanted > 1 else 1


def on_threads(work: Callable[[int], T], count: int) -> list[T]:
    """work(0), …, work(count − 1) at once, each with one BLAS thread. None may be collective."""
    if count == 1:
        return [work(0)]
    pool = _pool(os.getpid())
    with single_blas_thread():
        # The context carries NumPy's handling of floating-point errors.
        others = [pool.submit(contextvars.copy_context().run, work, k) for k in range(1, count)]
        try:
            first = work(0)
        finally:
            wait(others)
    return [first, *(other.result() for other in others)]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so needs a pool of its own."""
    return ThreadPoolExecutor(os.cpu_count(), "mpiparo")
