import subprocess
import sys
import tomllib

import pyarrow.parquet as pq
import pytest

from tests.builders import opened
from tests.commands import ROOT


@pytest.mark.parametrize("arguments", [["--help"], ["simulate", "--set", "slots=1"]])
def test_help_and_simulate_import_neither_ray_nor_torch(arguments):
    code = (
        "import sys; from amco_ray.cli.main import run; "
        f"assert run({arguments}) == 0; "
        "print(sorted({'ray', 'torch', 'typer'} & set(sys.modules)))"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert output.stdout.endswith("['typer']\n")
    assert output.stderr == ""


def test_the_version_is_the_projects(amco):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert amco("--version") == (0, f"amco-ray {project['version']}\n", "")


@pytest.mark.parametrize(
    ("vary", "settings"),
    [
        ("slots=1,2", ["slots=1", "slots=2"]),
        ("slots=[1,2]", ["slots=1", "slots=2"]),
        ("size_mbit=[1,2],[3,4]", ["size_mbit=[1, 2]", "size_mbit=[3, 4]"]),
    ],
)
def test_vary_takes_values_with_or_without_brackets(amco, vary, settings):
    rows = amco("compare", "--policy", "all", "--episodes", 1, "--vary", vary, "--json").json()
    assert [row["setting"] for row in rows] == settings
    assert rows[0]["mean_makespan_s"] != rows[1]["mean_makespan_s"]


def test_the_summary_is_that_of_the_rows(amco):
    flags = ["--set", "tasks_per_slot=135", "--episodes", 2, "--out", "new/r.parquet"]
    summary = amco("simulate", *flags, "--json").json()
    rows = pq.read_table("new/r.parquet").to_pandas()
    assert summary["tasks"] == len(rows)
    assert summary["mean_makespan_s"] == pytest.approx(rows.makespan_s.mean())
    assert summary["p95_makespan_s"] == pytest.approx(rows.makespan_s.quantile(0.95))
    assert 0 < summary["failure_rate"] == pytest.approx(rows.failed.mean())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("simulate nowhere.yaml", "no scenario file 'nowhere.yaml'"),
        ("simulate --policy best", "unknown policy 'best'"),
        ("simulate --policy adqn", "amco train --policy adqn"),
        ("simulate --policy nowhere:Mine", "No module named 'nowhere'"),
        ("simulate --split even", "unknown splitter 'even'"),
        ("simulate --trace nowhere.csv", "cannot read nowhere.csv"),
        ("simulate --set slots", "KEY=VALUE"),
        ("simulate --speedup 2", "needs a trace"),
        ("simulate --episodes 0", "--episodes"),
        ("simulate --out r.csv", "must end in .parquet"),
        ("simulate --polcy all", "--polcy"),
        ("compare --vary slots", "a key and its values"),
        ("train --set nodes=11", "at most 10 nodes; use adqn-rank"),
        ("train --set batchsize=2", "did you mean 'batch_size'"),
        ("train --policy optimal", "cannot train 'optimal'"),
        ("train --resume", "nothing to resume"),
        ("serve --host 0.0.0.0", "needs an API key"),
        ("serve --nodes 0", "at least one node"),
        ("node", "--head"),
        ("bench paper", "whole images"),
    ],
)
def test_a_mistake_is_one_line_with_status_2(amco, arguments, cause):
    assert cause in amco(*arguments.split()).mistake()


@pytest.mark.parametrize(
    "scenario", [["paper", "--set", "slots=2"], ["testbed", "--set", "tasks=60"]]
)
def test_the_policy_in_the_docs_runs_in_compare(amco, tmp_path, monkeypatch, scenario):
    monkeypatch.setattr(sys, "path", list(sys.path))
    page = (ROOT / "docs" / "policies.md").read_text()
    (tmp_path / "mine.py").write_text(page.split("```python\n")[1].split("```")[0])
    policies = ["--policy", "optimal", "--policy", "mine:Thrifty", "--policy", "all@exact"]
    best, mine, same = amco("compare", *scenario, *policies, "--episodes", 3, "--json").json()
    assert (mine["policy"], mine["tasks"]) == ("mine:Thrifty", best["tasks"])
    assert mine["mean_workers"] < best["mean_workers"]
    assert best["mean_makespan_ci95_s"] > 0
    assert (same["over_first"], same["over_first_ci95"]) == (0, 0)
    assert opened((tmp_path / "runs/compare/compare.png").read_bytes()).width > 500
