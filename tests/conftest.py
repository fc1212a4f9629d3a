import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    """The folder of files written by other tools."""
    folder = os.environ.get("MPIPARO_SAMPLES")
    if not folder:
        pytest.skip("set MPIPARO_SAMPLES to the folder of sample files")
    return Path(folder)
