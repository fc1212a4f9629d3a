"""Fixtures for tests that also run under mpiexec."""

from tests.parallel.conftest import folder, world

__all__ = ["folder", "world"]
