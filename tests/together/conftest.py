from tests.cli.conftest import data, facts, run  # noqa: F401
