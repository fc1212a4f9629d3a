import pytest


@pytest.fixture
def path(tmp_path):
    """A name without a suffix, since only the content may tell the format."""
    return tmp_path / "data"
