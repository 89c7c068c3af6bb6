"""The Python API."""

import numpy as np
import pytest

import amco_ray
from amco_ray import Results, SchedulingEnv, UserError, load_recipe, load_scenario, simulate, train
from tests.commands import ROOT


class Mine:
    def select(self, task, view):
        return [0]


def test_every_name_loads_and_is_in_the_docs():
    table = (ROOT / "docs" / "policies.md").read_text().partition("## The Python API")[2]
    for name in amco_ray.__all__:
        assert getattr(amco_ray, name).__name__ == name
        assert f"`{name}`" in table or f"`{name}(" in table


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: simulate(policy=Mine), r"give an instance: Mine\(\)"),
        (lambda: simulate(policy=len), "needs a method select"),
        (lambda: simulate(episodes=0), "episodes must be 1 or more"),
        (lambda: simulate(seed=-1), "seed must be"),
        (lambda: train(out="unused", seed=0.5), "seed must be"),
        (lambda: load_recipe(epsodes=3), "did you mean 'episodes'"),
        (lambda: SchedulingEnv({"action": "index"}), "did you mean 'actions'"),
        (lambda: SchedulingEnv({"actions": "all"}), "'subset', 'index' or 'rank'"),
    ],
)
def test_a_mistake_names_its_cause(call, cause):
    with pytest.raises(UserError, match=cause):
        call()


def test_results_with_a_numpy_seed_can_be_saved(tmp_path):
    simulate(load_scenario(slots=2), Mine(), seed=np.int64(3)).save(tmp_path / "r.parquet")
    assert Results.load(tmp_path / "r.parquet").details["seed"] == 3
