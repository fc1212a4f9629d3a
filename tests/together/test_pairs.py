"""Every feature with every other. scripts/checks/combinations.py has the facts."""

import itertools
import re
from pathlib import Path

import pytest

from mpiparo import defaults
from mpiparo.search.refusals import refusals
from scripts.checks.combinations import check, combinations, covering, features, refused
from tests.parallel.conftest import folder, world  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::mpiparo.DataWarning")
TRIALS = covering(7, seed=0)


@pytest.mark.parametrize("chosen", TRIALS, ids=lambda some: " + ".join(each.name for each in some))
def test_features_work_together_or_are_refused_by_the_table(chosen, tmp_path):
    check(chosen, tmp_path)


def test_the_trials_hold_every_pair():
    names = [{each.name for each in chosen} for chosen in TRIALS]
    assert all(any({a.name, b.name} <= own for own in names) for a, b in combinations(2))


def each_feature_once():
    left, allowed = {each.name for each in features()}, [own for own in TRIALS if not refused(own)]
    while left:
        chosen = max(allowed, key=lambda own: len(left & {each.name for each in own}))
        left -= {each.name for each in chosen}
        yield chosen


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("chosen", "layout"),
    list(zip(each_feature_once(), itertools.cycle(defaults.LAYOUTS))),
    ids=lambda some: some if isinstance(some, str) else " + ".join(each.name for each in some),
)
def test_every_feature_on_several_processes(chosen, layout, world, folder):  # noqa: F811
    check(chosen, folder, comm=world, layout=layout, max_iter=10)


def test_every_word_of_the_table_is_a_feature():
    words = {word for each in features() for word in each.words}
    assert {word for row in refusals() for word in (*row.these, *row.others)} <= words


def test_the_manual_has_the_same_table():
    page = (Path(__file__).parents[2] / "docs/losses.md").read_text("utf-8")
    rows = re.findall(
        r"^\| (`.*?) \| (.*?) \| (.*?) \|$", page.split("does not combine\n")[1], re.M
    )
    listed = [
        (*(re.findall("`(.*?)`", cell) for cell in row[:2]), "same mode" in row[1], row[2])
        for row in rows
    ]
    assert listed == [(r.these, r.others, r.in_one_mode, r.reason) for r in refusals()]
