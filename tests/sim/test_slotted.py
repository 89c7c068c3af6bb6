"""The slotted engine, against the authors' simulator and a plain version of the equations."""

import numpy as np
import pyarrow.parquet as pq
import pytest

from amco_ray import load_scenario, simulate
from amco_ray.policy.catalogue import RULE_POLICIES
from amco_ray.sim.simulate import lower_bound_s
from amco_ray.sim.workload import Episode, slotted_tasks
from tests import oracle
from tests.builders import random_policy_file
from tests.commands import DATA


def mean_s(*arguments, **options):
    return simulate(*arguments, **options).summary()["mean_makespan_s"]


def random_network_policy(method, state):
    file = random_policy_file(method, state=state)
    return file.design.build(file.layers)


@pytest.mark.parametrize("name", ["light", "overload"])
@pytest.mark.parametrize(
    ("column", "flags"),
    [(0, ["all", "--split", "cwa"]), (1, ["all", "--split", "hecwa"]), (2, ["optimal"])],
)
def test_every_row_matches_the_authors_simulator(amco, name, column, flags):
    trace = DATA / "reference" / f"{name}.csv"
    assert amco("simulate", "--trace", trace, "--out", "r.parquet", "--policy", *flags).status == 0
    expected = np.loadtxt(trace.with_suffix(".expected.csv"), delimiter=",", skiprows=1)
    found = pq.read_table("r.parquet")["makespan_s"].to_numpy()
    assert found == pytest.approx(expected[:, column], abs=1e-6)


@pytest.mark.parametrize("order", ["arrival", "smallest-first"])
@pytest.mark.parametrize("admission", [False, True])
def test_the_engine_matches_the_plain_version_under_overload(order, admission):
    settings = {"capacity_ghz": [3, 9, 5], "tasks_per_slot": 35, "slots": 6}
    scenario = load_scenario(order=order, admission=admission, **settings)
    expected = oracle.run_optimal(
        slotted_tasks(scenario, Episode(0, 0)),
        np.array([3.0, 9, 5]),
        np.array([400.0, 450, 500]),
        oracle.best_of_all_subsets,
        smallest_first=order == "smallest-first",
        admission=admission,
    )
    assert (expected == 1).any()
    assert simulate(scenario).columns["makespan_s"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "policy",
    [RULE_POLICIES[name]() for name in ("local", "all", "rand-coedge", "optimal")]
    + [
        random_network_policy(method, state)
        for method in ("adqn", "drl-coedge", "sm-coedge")
        for state in ("paper", "waits")
    ],
)
def test_compiled_policies_decide_as_their_classes_do(policy):
    class Uncompiled:
        select = policy.select
        split = getattr(policy, "split", "cwa")

    scenario = load_scenario(slots=4, tasks_per_slot=140)
    compiled_s = simulate(scenario, policy).columns["makespan_s"]
    uncompiled_s = simulate(scenario, Uncompiled()).columns["makespan_s"]
    assert compiled_s == pytest.approx(uncompiled_s)


@pytest.mark.parametrize(
    ("policy", "split", "settings", "expected_s"),
    [
        ("rand-coedge", None, {}, 0.2729),
        ("rand-coedge", None, {"wait_rule": "used"}, 0.207),
        ("all", "cwa", {}, 0.2359),
        ("all", "hecwa", {}, 0.2633),
        ("optimal", None, {}, 0.2089),
        ("optimal", None, {"order": "smallest-first"}, 0.1590),
    ],
)
def test_means_agree_with_an_independent_implementation(policy, split, settings, expected_s):
    found_s = mean_s(load_scenario(**settings), policy, split=split, episodes=20)
    assert found_s == pytest.approx(expected_s, rel=0.015)


def test_the_pooled_bound_is_given_only_where_it_holds():
    assert lower_bound_s(load_scenario(), 20, 0) == pytest.approx(0.1444, rel=0.015)
    assert lower_bound_s(load_scenario(tasks_per_slot=150), 1, 0) is None


def test_admission_and_ordering_rescue_an_overloaded_cluster():
    def failure_rate(**rules):
        scenario = load_scenario(tasks_per_slot=150, **rules)
        return simulate(scenario, episodes=5).summary()["failure_rate"]

    assert failure_rate() > 0.85
    assert failure_rate(order="smallest-first", admission=True) < 0.06


def test_work_in_flops_follows_the_convolution_formula():
    layer = {"height": 100, "width": 50, "channels_in": 10, "channels_out": 20, "kernel": [3, 5]}
    one_task = {"slots": 1, "tasks_per_slot": 1, "arrival_probability": 1, "capacity_ghz": [3]}
    scenario = load_scenario(conv_layers=[layer, layer], flops_per_cycle=2, **one_task)
    assert mean_s(scenario, "local") == pytest.approx(2 * 30e6 / (2 * 3e9))


def test_a_thousand_nodes_run():
    columns = simulate(load_scenario(nodes=1000, slots=1, tasks_per_slot=5)).columns
    assert columns["station"].max() > 990
    assert columns["workers"].max() > 100


def test_one_seed_gives_one_result_and_training_sees_other_tasks():
    assert mean_s(policy="rand-coedge", seed=1) == mean_s(policy="rand-coedge", seed=1)
    assert mean_s(seed=1) != mean_s(seed=2)
    tested = slotted_tasks(load_scenario(), Episode(0, 0))
    trained = slotted_tasks(load_scenario(), Episode(0, 0, training=True))
    assert tested.size_mbit[0] != trained.size_mbit[0]
