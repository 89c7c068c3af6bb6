"""The live bench, and the reproduction of the paper's figures."""

import numpy as np
import pyarrow.parquet as pq
import pytest

from amco_ray.cli.bench import _live_defaults
from amco_ray.experiments import paper_testbed
from amco_ray.experiments.compare import interval
from amco_ray.experiments.reproduction import figures, report, runs
from amco_ray.experiments.reproduction.figures import Run
from amco_ray.sim.scenario import load_scenario
from amco_ray.sim.simulate import simulate
from amco_ray.sim.workload import Episode, draw_cluster, image_tasks
from tests.builders import opened
from tests.service.harness import Local, Scripted, metric

TINY = runs.Effort(training=0.02, test_episodes=1, seeds=1)


def test_an_interval_matches_the_t_table():
    assert interval(np.array([1.0, 2, 3])) == pytest.approx(4.303 / 3**0.5, rel=1e-3)


def test_tune_carries_out_only_the_missing_runs(tmp_path, shared_ray, capsys):
    wanted = [Run.of(method, tasks_per_slot=5) for method in ("Optimal", "SMCoEdge", "AMCoEdge-H")]
    first = runs.complete(wanted[:2], TINY, tmp_path, None, lambda done: None)
    progress = []
    outcomes = runs.complete(wanted, TINY, tmp_path, None, progress.append)
    assert progress == [3]
    assert outcomes[wanted[1]] == first[wanted[1]] == runs.carry_out(wanted[1], TINY)
    assert len(outcomes[wanted[2]]["curve"]) == 6
    assert capsys.readouterr().out == ""


def test_the_report_has_every_figure_and_each_value_in_its_place(tmp_path):
    template = runs.carry_out(Run.of("Optimal", tasks_per_slot=1), TINY)
    outcomes = {
        run: template | {"mean_makespan_s": 1000.0 + index, "curve": [2.0, 1.0]}
        for index, run in enumerate(figures.all_runs(seeds=1))
    }
    tables = report.write_report(outcomes, tmp_path, "made up")
    for number in range(4, 9):
        assert opened((tmp_path / f"figure{number}.png").read_bytes()).width >= 700
    rows = pq.read_table(tmp_path / "figure5.parquet").to_pandas()
    expected_s = outcomes[Run.of("SMCoEdge", tasks_per_slot=100)]["mean_makespan_s"]
    found = rows.query("panel == 'a' and value == 100 and method == 'SMCoEdge'")
    assert found.mean_makespan_s.tolist() == [expected_s]
    (line,) = [row for row in tables.splitlines() if row.startswith("| 100") and "selected" in row]
    assert float(line.split("|")[5]) == expected_s


def test_bench_sends_each_policy_the_same_tasks_and_restores_the_policy(amco, tmp_path):
    with Local(Scripted(0.02, 0.01), Scripted(0.08, 0.04)) as local:
        rows = amco("bench", "--url", local.url, "--set", "tasks=12", "--json").json()
        assert metric(local.url, "amco_requests_total", outcome="ok") == 48
        assert metric(local.url, "amco_images_total") % 4 == 0
        assert metric(local.url, "amco_policy_info", policy="optimal") == 1
    assert [row["policy"] for row in rows] == [
        "adqn-rank",
        "power-of-two",
        "shared-queue",
        "speed-share",
    ]
    assert all(row["emulated"] and row["tasks"] == 12 and not row["failure_rate"] for row in rows)
    assert rows[1]["mean_workers"] == 1
    assert opened((tmp_path / "runs/bench/bench.png").read_bytes()).width > 500


def test_bench_starts_its_own_emulated_service_and_says_so(amco, shared_ray):
    settings = ["--set", "per_image_s=[2,8]", "--set", "tasks=5"]
    flags = [*settings, "--time-scale", 40, "--policy", "all"]
    finished = amco("bench", *flags)
    assert finished.out.startswith("Live service with emulated workers, run 40 times faster")
    assert finished.out.splitlines()[2].split()[:2] == ["all", "5"]


def test_the_papers_test_bed_keeps_its_arrivals_as_tasks_grow():
    cases = paper_testbed.at_each_size(load_scenario("testbed", tasks=20))
    episode = Episode(0, 0)
    small, *_, large = (image_tasks(c, draw_cluster(c, episode), episode) for c in cases.values())
    assert (set(small.images), set(large.images)) == ({10}, {50})
    assert small.arrival_s == pytest.approx(large.arrival_s, rel=0.05)


def test_the_papers_test_bed_refuses_no_task():
    scenario = load_scenario("testbed", **_live_defaults("testbed", paper=True))
    cases = paper_testbed.at_each_size(scenario)
    results = simulate(cases["50 images"], "rand-coedge", split="cwa", episodes=10)
    assert results.summary()["failure_rate"] == 0
