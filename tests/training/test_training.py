"""Training, its environment and its rewards."""

import numpy as np
import pytest
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.utils.pre_checks.env import check_multiagent_environments

from amco_ray import SchedulingEnv, UserError, load_scenario, simulate, train
from amco_ray.policy.catalogue import load_planner
from amco_ray.policy.file import METHODS, PolicyFile
from amco_ray.policy.rank_features import FEATURES
from amco_ray.sim.twin_worker import Run
from amco_ray.training.course import Course
from amco_ray.training.recipe import load_recipe
from amco_ray.training.replay import Replay
from amco_ray.training.rewards import tasks_behind, with_foreseen_relief
from amco_ray.training.rollout import roll_out
from amco_ray.training.train import running
from tests.builders import random_policy_file, task_of, view_of

pytestmark = pytest.mark.usefixtures("shared_ray")
SMALL = load_scenario(nodes=3, slots=5)
BRIEF = {"episodes": 12, "episodes_per_step": 2, "updates_per_step": 5, "batch_size": 16}


def digest(path):
    return PolicyFile.from_bytes(path.read_bytes(), path).digest


@pytest.mark.parametrize("recipe", ["paper", "fast"])
def test_training_finds_the_known_best_subset(tmp_path, recipe):
    # Each slot brings every station a task of one gigacycle. With 4.2 GHz in all,
    # the three tasks end at best at 1/4.2, 2/4.2 and 3/4.2 seconds:
    # progress must use all three workers, which is one of seven subsets.
    scenario = load_scenario(
        capacity_ghz=[2, 1.2, 1], size_mbit=4, cycles_per_bit=250, slots=20, slot_s=5,
        tasks_per_slot=1, arrival_probability=1, deadline_s=5, link_mbit_s=1e9,
    )  # fmt: skip
    chosen = load_recipe(recipe, episodes=120 if recipe == "paper" else 40, explore_updates=400)
    columns = simulate(scenario, train(scenario, out=tmp_path, recipe=chosen)).columns
    assert columns["makespan_s"] == pytest.approx(np.tile([1, 2, 3], 20) / 4.2)
    assert list(tmp_path.glob("events.out.tfevents.*"))


@pytest.mark.parametrize("method", METHODS)
def test_the_exported_file_decides_as_the_rl_module_does(tmp_path, method):
    scenario = (
        load_scenario("testbed", tasks=30) if method == "adqn-rank" else load_scenario(slots=3)
    )
    with running(Course(scenario, method, load_recipe(gamma=0.5, **BRIEF), 0)) as algorithm:
        algorithm.train()
        (tmp_path / "p.safetensors").write_bytes(algorithm.policy_file().to_bytes())
        modules = algorithm.learner_group._learner.module
    policy = load_planner(tmp_path / "p.safetensors").policy
    rng = np.random.default_rng(0)
    actions = set()
    for _ in range(200):
        task = task_of(int(rng.integers(1, 20)), station=int(rng.integers(5)))
        view = view_of(rng.exponential(5, 5), rng.uniform(1, 30, 5), 0.5, load=rng.random())
        seen = policy.observe(task, view)
        module = modules["shared" if method == "adqn-rank" else f"station_{task.station}"]
        expected = module.forward_inference({"obs": torch.from_numpy(seen)[None]})["actions"][0]
        action, _ = policy.act(task, view, policy.q_values(task, seen))
        assert np.array_equal(action, expected.numpy())
        actions.add(str(action))
    assert len(actions) > 2


def test_fast_rollouts_see_and_earn_what_stepping_the_env_does():
    file = random_policy_file(nodes=3, state="waits")
    course = Course(SMALL, "adqn", load_recipe(reward="makespan"), seed=7)
    rollout = roll_out(course, 0, file.design.build(file.layers), explore=0.5).transitions
    env = SchedulingEnv({"scenario": SMALL, "state": "waits"})
    steps = dict.fromkeys(rollout, 0)
    observations, _ = env.reset(seed=7)
    ended = {"__all__": False}
    while not ended["__all__"]:
        ((agent, seen),) = observations.items()
        expected = {name: column[steps[agent]] for name, column in rollout[agent].items()}
        observations, rewards, ended, _, _ = env.step({agent: expected["actions"]})
        assert seen == pytest.approx(expected["obs"])
        assert rewards[agent] == pytest.approx(expected["rewards"])
        steps[agent] += 1
    assert steps == {agent: len(columns["obs"]) for agent, columns in rollout.items()}


def test_stock_rllib_checks_and_trains_the_env():
    for config in ({"scenario": SMALL}, {"scenario": "testbed", "actions": "rank"}):
        check_multiagent_environments(SchedulingEnv(config))
    algorithm = (
        PPOConfig()
        .environment(SchedulingEnv, env_config={"scenario": SMALL, "actions": "index"})
        .multi_agent(policies={"all"}, policy_mapping_fn=lambda *_, **__: "all")
        .env_runners(num_env_runners=0)
        .training(train_batch_size_per_learner=300, num_epochs=1)
        .build_algo()
    )
    try:
        assert algorithm.train()["env_runners"]["episode_return_mean"] < 0
    finally:
        algorithm.stop()


@pytest.mark.parametrize("name", ["paper", "fast"])
def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(tmp_path, monkeypatch, name):
    monkeypatch.setattr("amco_ray.training.train._CHECKPOINT_EVERY_S", 0)
    recipe = load_recipe(name, warmup_updates=3, target_sync_updates=7, **BRIEF)

    def kill_halfway(progress):
        if progress["episodes"] == 6:
            raise SystemExit

    with pytest.raises(SystemExit):
        train(SMALL, out=tmp_path / "broken", recipe=recipe, on_progress=kill_halfway)
    seen = []
    resumed = train(
        SMALL, out=tmp_path / "broken", recipe=recipe, resume=True, on_progress=seen.append
    )
    assert [progress["episodes"] for progress in seen] == [8, 10, 12]
    assert digest(resumed) == digest(train(SMALL, out=tmp_path / "whole", recipe=recipe))
    assert digest(resumed) != digest(train(SMALL, out=tmp_path / "other", recipe=recipe, seed=1))


def test_remote_runners_and_a_remote_learner_change_nothing(tmp_path, capfd):
    alone = train(SMALL, out=tmp_path / "alone", recipe=load_recipe(**BRIEF))
    spread = train(
        SMALL, out=tmp_path / "spread", recipe=load_recipe(env_runners=1, learners=1, **BRIEF)
    )
    assert digest(spread) == digest(alone)
    assert "EpisodeRunner" not in capfd.readouterr().err


def test_the_command_reports_beside_the_baselines_and_guards_its_folder(amco):
    settings = ["--set", "slots=5", "--set", "updates_per_step=5"]
    flags = ["train", *settings, "--episodes", 8, "--out", "run"]
    report = amco(*flags, "--json").json()
    assert report["optimal"]["mean_makespan_s"] < report["all"]["mean_makespan_s"]
    again = amco(
        "simulate", "--set", "slots=5", "--policy", report["file"], "--episodes", 20, "--json"
    )
    assert again.json()["mean_makespan_s"] == report["mean_makespan_s"]
    assert "already holds a run" in amco(*flags).mistake()
    assert "it has seed = 0, not 1" in amco(*flags, "--resume", "--seed", 1).mistake()
    longer = amco("train", "--out", "run", "--resume", "--episodes", 16, "--json")
    assert longer.json()["tasks"] == report["tasks"]
    assert "Training: 16/16" in longer.err


def test_resume_finds_the_default_folder_of_a_run_on_the_twin(amco):
    flags = ["train", "testbed", "--set", "tasks=20", "--set", "updates_per_step=2", "--json"]
    assert amco(*flags, "--episodes", 1).json()["file"] == "runs/adqn-rank/policy.safetensors"
    assert "Training: 9/9" in amco(*flags, "--episodes", 9, "--resume").err


def test_the_replay_buffer_keeps_only_the_newest():
    replay = Replay(4)
    for values in ([0, 1, 2], [3, 4, 5, 6, 7, 8], [9]):
        replay.add({"rewards": np.array(values)})
    assert set(replay.sample(200, np.random.default_rng(0))["rewards"]) == {6, 7, 8, 9}


def test_extra_work_delays_only_the_rest_of_its_busy_period():
    runs = [Run(0, 2, 0, 1), Run(2, 3, 1, 1), Run(3, 4, 2, 0.5), Run(6, 7, 3, 1)]
    behind = tasks_behind([runs, [], []], np.array([1, 1, 4]), np.array([1, 2.5, 5, 6.5, 9]))
    assert behind.T.tolist() == [[0.75, 0.25, 0, 0, 0]] * 2 + [[0] * 5]


def test_a_resumed_run_keeps_its_rank_version_unless_another_is_asked_for(tmp_path):
    scenario, brief = load_scenario("studio", tasks=20), BRIEF | {"episodes": 4}
    train(scenario, out=tmp_path, recipe=load_recipe(**brief | {"episodes": 2, "rank_version": 2}))
    with pytest.raises(UserError, match="it has rank_version = 2, not 3"):
        train(scenario, out=tmp_path, recipe=load_recipe(**brief, rank_version=3), resume=True)
    resumed = train(scenario, out=tmp_path, recipe=load_recipe(**brief), resume=True)
    assert load_planner(resumed).policy.version == 2


def test_the_foreseen_relief_counts_later_arrivals_only_as_the_cluster_fills():
    rows = np.zeros((2, len(FEATURES[3])))
    rows[:, [FEATURES[3].index("overtaking"), FEATURES[3].index("next")]] = np.arcsinh([2, 10])
    rows[1, FEATURES[3].index("load")] = 0.5
    relief = with_foreseen_relief(np.array([1.0, 1.0]), rows)
    assert relief == pytest.approx([0.7 + 0.55 * 2, 0.7 + 0.55 * 2 + 0.5 * 0.3 * 10])
