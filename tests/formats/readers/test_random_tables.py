"""A table comes back equal or is refused, never different."""

import numpy as np
import pandas as pd
import pytest

import mpiparo
from tests.formats.readers.random_tables import Case, random_case

pytestmark = pytest.mark.filterwarnings("ignore::mpiparo.DataWarning")
USUAL = 16
# The later ones are rare coincidences, such as two describing columns that spell out a mode.
SEEDS = [*range(USUAL), 207, 313, 408, 1004, 1209, 1495, 2122, 3484, 3790, 3920, 5020, 7565, 9255]


def is_read(case, data, **options):
    """False if it is refused, which must be with an option that settles it."""
    try:
        tensor = mpiparo.read(data, **options)
    except mpiparo.InputError as error:
        if "--" not in str(error):
            raise
        return False
    assert case.is_in(tensor), f"{case.table}\n{tensor}"
    return True


@pytest.mark.parametrize("form", ["long", "wide", "matrix"])
@pytest.mark.parametrize("saved", [False, True], ids=["frame", "text"])
def test_tables(path, form, saved):
    unaided = []
    for rng in map(np.random.default_rng, SEEDS):
        case = random_case(rng, form)
        data = case.save(path, rng) if saved else case.table
        unaided.append(is_read(case, data))
        assert is_read(case, data, **case.options), case.table
    assert sum(unaided[:USUAL]) > USUAL / 2


def test_folders(tmp_path):
    unaided = []
    for seed, rng in enumerate(map(np.random.default_rng, SEEDS)):
        (folder := tmp_path / str(seed)).mkdir()
        matrix, samples = random_case(rng, "matrix").entries.unstack(sort=False), {}
        for k in range(3):
            own = (
                (matrix + k)
                .sample(frac=1, random_state=rng)
                .sample(frac=1, axis=1, random_state=rng)
            )
            own = own.iloc[1:] if k == 2 and len(own) > 2 else own
            own.rename_axis("depth").to_csv(folder / f"s{k}.csv")
            samples[f"s{k}"] = own.stack(future_stack=True)
        entries = pd.concat(samples, names=["sample", "depth", "site"])
        unaided.append(is_read(Case(entries, matrix, {}), folder))
    assert sum(unaided[:USUAL]) > USUAL / 2
