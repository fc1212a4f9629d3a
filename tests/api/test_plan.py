"""Memory is planned for the recipe that runs."""

import json

import numpy as np
import pytest

import mpiparo
from mpiparo import cli
from mpiparo.fitting import plan
from mpiparo.search.recipes import Task
from tests.api.common import gaussian

SHAPE = (13, 12, 11)
WEIGHTS = {"entry_weights": np.arange(1, 12)}


@pytest.fixture
def jobs(monkeypatch):
    """Each job that is planned, with the recipe that it was planned for."""
    found, usual = [], plan._job
    monkeypatch.setattr(
        plan, "_job", lambda *given: found.append((usual(*given), given[2])) or found[-1][0]
    )
    return found


@pytest.mark.parametrize(
    ("rank", "options"),
    [
        (3, {}),
        (3, WEIGHTS),
        (1700, WEIGHTS),
        (101, {"loss": "huber", "keep_outliers": True}),
        (3, {"method": "paro"}),
        (3, {"method": "gn", **WEIGHTS}),
        (3, {"constraints": {0: "unimodal"}}),
    ],
)
def test_the_plan_before_loading_is_that_of_the_run(jobs, rank, options):
    found = mpiparo.decompose(gaussian(SHAPE), rank, max_iter=5, **options)
    (before, _), (after, recipe) = jobs
    assert before == after
    assert set(found.history.stage[1:]) <= {stage.name for stage in recipe.stages}
    assert after.residue == ("paro" in found.history.stage)


def test_one_recipe_is_built_after_loading(monkeypatch):
    tasks, usual = [], Task.recipe
    monkeypatch.setattr(Task, "recipe", lambda task: tasks.append(task) or usual(task))
    data = np.where(gaussian(SHAPE, 1) > 1, np.nan, gaussian(SHAPE))
    mpiparo.decompose(data, 2, max_iter=5, **WEIGHTS)
    assert [task.missing > 0 for task in tasks] == [False, True]


def test_the_command_plans_the_residue_of_a_weighted_fit(capsys):
    needs = []
    for more in ["--missing"], ["--weighted"]:
        words = "plan --shape 500x500x500 --rank 520 --nodes 4 --processes-per-node 4 --method auto"
        assert cli.main([*words.split(), "--json", *more]) == 0
        needs.append(
            json.loads(capsys.readouterr().out)["layouts"]["components"]["memory_per_node"]
        )
    assert needs[0] < 2 * 8 * 500**3 < needs[1]


def test_the_command_says_what_would_be_streamed_and_which_residue_is_taken(capsys):
    def planned(words):
        assert cli.main(["plan", "--shape", "900x900x900", "--rank", "9", *words.split()]) == 0
        return capsys.readouterr().out

    streamed = json.loads(planned("--method auto --memory 1G --json"))["streamed"]
    assert streamed["compressed"]
    assert streamed["memory_per_node"] < 2**30
    assert "Its residue is factored: a dense one would not fit" in planned("--memory 8G")
    assert "Its residue is dense: as asked" in planned("--memory 64G --residue dense")
    assert "would be refused" in planned("--memory 0")
