"""A sample of each stored format, which every later version must open. Never rewrite these."""

import json
import shutil

import pyarrow.parquet as pq
import pytest
from safetensors import safe_open

from amco_ray import Results, UserError, load_scenario, simulate, train
from amco_ray.files.parquet import read_parquet
from amco_ray.files.settings import read_settings
from amco_ray.policy.catalogue import load_planner
from amco_ray.service.comfy.workflows.sidecar import read_sidecar
from amco_ray.service.config import ModelSettings, load_service
from amco_ray.service.deploy import record
from amco_ray.training.checkpoint import resumable_folder
from amco_ray.training.course import Course
from amco_ray.training.recipe import load_recipe
from tests.commands import DATA, ROOT

FORMATS = DATA / "formats"
V1 = FORMATS / "v1"
OPENERS = {
    "adqn.safetensors": load_planner,
    "results.parquet": Results.load,
    "log/node-0.parquet": load_scenario,
    "scenario.yaml": load_scenario,
    "service.yaml": load_service,
    "recipe.yaml": load_recipe,
}


def test_a_policy_and_a_scenario_still_give_their_stored_results():
    stored = Results.load(V1 / "results.parquet")
    again = simulate(V1 / "scenario.yaml", V1 / "adqn.safetensors")
    assert stored.details["policy"] == "adqn"
    assert again.columns["makespan_s"] == pytest.approx(stored.columns["makespan_s"])


def test_a_rank_policy_and_a_log_still_give_their_stored_results():
    again = simulate(V1 / "log", V1 / "adqn-rank.safetensors")
    stored = Results.load(V1 / "results-of-log.parquet")
    assert again.columns["images"].tolist() == [1, 8, 4, 16, 2]
    assert again.columns["makespan_s"] == pytest.approx(stored.columns["makespan_s"], rel=0.05)


def test_a_log_gathered_from_several_machines_counts_each_task_once(tmp_path):
    for machine in ("a", "b"):
        shutil.copytree(V1 / "log", tmp_path / machine)
    (tmp_path / "a" / "._node-0.parquet").write_bytes(b"what macOS adds to a copy")
    assert simulate(tmp_path).columns["images"].tolist() == [1, 8, 4, 16, 2]


def test_a_service_file_and_a_summary_still_open():
    config = load_service(V1 / "service.yaml")
    assert (config.port, config.limits.images, config.nodes[1].emulate.per_image_s) == (
        8100,
        100,
        2,
    )
    assert read_parquet(V1 / "compare.parquet", "summary")[0]["policy"].to_pylist() == [
        "all",
        "local",
    ]


def resume(folder, progress=None):
    recipe = load_recipe(V1 / "recipe.yaml", episodes=6)
    return train(V1 / "scenario.yaml", out=folder, recipe=recipe, resume=True, on_progress=progress)


def test_a_checkpoint_still_resumes(tmp_path, shared_ray):
    seen = []
    resume(shutil.copytree(V1 / "run", tmp_path / "run"), seen.append)
    assert [(progress["episodes"], progress["updates"]) for progress in seen] == [(6, 15)]


def test_a_checkpoint_of_a_rank_policy_of_version_2_resumes_as_that_version(tmp_path, shared_ray):
    run = shutil.copytree(FORMATS / "checkpoint-v1-rank", tmp_path / "run")
    recipe = load_recipe(
        hidden=[4],
        episodes=6,
        episodes_per_step=2,
        updates_per_step=5,
        batch_size=8,
        replay_size=32,
        validation_episodes=1,
    )
    seen = []
    scenario = load_scenario("studio", tasks=20)
    train(scenario, out=run, recipe=recipe, resume=True, on_progress=seen.append)
    assert [(progress["episodes"], progress["updates"]) for progress in seen] == [(6, 15)]
    with safe_open(run / "policy.safetensors", "numpy") as policy:
        assert policy.metadata()["format_version"] == "2"


def test_a_resumed_run_cannot_change_a_key_that_is_newer_than_its_checkpoint(tmp_path):
    recipe = load_recipe()
    saved = Course(load_scenario("studio"), "adqn-rank", recipe, seed=0).describe()
    del saved["scenario"]["max_cached"], saved["scenario"]["cached_load_s"]
    index = {"format_version": 1, "folder": "none", "method": "adqn-rank", "checksums": {}}
    (tmp_path / "checkpoint.json").write_text(json.dumps(index | saved))
    assert resumable_folder(tmp_path, Course(load_scenario("studio"), "adqn-rank", recipe, seed=0))
    with_cache = load_scenario("studio", max_cached=4)
    with pytest.raises(UserError, match="it has max_cached = "):
        resumable_folder(tmp_path, Course(with_cache, "adqn-rank", recipe, seed=0))


def test_a_damaged_or_newer_checkpoint_is_refused(tmp_path):
    run = shutil.copytree(V1 / "run", tmp_path / "run")
    (weights,) = run.glob("**/station_1/module_state.pkl")
    data = bytearray(weights.read_bytes())
    data[len(data) // 2] ^= 1
    weights.write_bytes(data)
    with pytest.raises(UserError, match=r"is damaged: .*station_1.* has changed"):
        resume(run)
    shutil.rmtree(weights.parent)
    with pytest.raises(UserError, match=r"is damaged: .*station_1.* is missing"):
        resume(run)
    (run / "checkpoint.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(UserError, match="upgrade amco-ray"):
        resume(run)


@pytest.mark.parametrize("name", OPENERS)
def test_a_file_from_a_newer_version_is_refused(tmp_path, name):
    path = tmp_path / (V1 / name).name
    if path.suffix == ".parquet":
        table = pq.read_table(V1 / name)
        header = json.loads(table.schema.metadata[b"amco"]) | {"format_version": 2}
        pq.write_table(table.replace_schema_metadata({"amco": json.dumps(header)}), path)
    else:
        data = (V1 / name).read_bytes()
        path.write_bytes(
            data.replace(b'version":"1', b'version":"2').replace(b"version: 1", b"version: 2")
        )
    with pytest.raises(UserError, match=r"format version 2, .* upgrade amco-ray"):
        OPENERS[name](path)


@pytest.mark.parametrize("name", [name for name in OPENERS if not name.endswith(".yaml")])
@pytest.mark.parametrize("truncate", [True, False])
def test_a_damaged_file_is_refused(tmp_path, name, truncate):
    data, path = bytearray((V1 / name).read_bytes()), tmp_path / (V1 / name).name
    if path.suffix == ".parquet":  # the last byte of the first column's data
        data[3 + pq.read_metadata(V1 / name).row_group(0).column(0).total_compressed_size] ^= 1
    else:
        data[-9] ^= 1
    path.write_bytes(data[:-50] if truncate else data)
    with pytest.raises(UserError, match="damaged"):
        OPENERS[name](path)


@pytest.mark.parametrize("name", ["adqn-paper", "adqn-fast"])
def test_the_committed_policies_are_near_optimal(name):
    def mean_s(policy):
        return simulate("paper", policy, episodes=5).summary()["mean_makespan_s"]

    assert mean_s(ROOT / "policies" / name) < 1.1 * mean_s("optimal")


def test_a_rank_policy_of_version_2_and_a_log_with_models_still_give_their_stored_results():
    again = simulate(FORMATS / "log-v1-models", FORMATS / "adqn-rank-v2" / "policy.safetensors")
    stored = Results.load(FORMATS / "adqn-rank-v2" / "results.parquet").columns
    assert again.columns["model"].tolist() == ["a", "b", "a", "b"]
    assert again.columns["makespan_s"] == pytest.approx(stored["makespan_s"], rel=0.05)


def test_a_rank_policy_of_version_3_and_a_scenario_with_a_cache_still_give_their_stored_results():
    sample = FORMATS / "adqn-rank-v3"
    again = simulate(sample / "scenario.yaml", sample / "policy.safetensors")
    stored = Results.load(sample / "results.parquet").columns
    assert again.columns["makespan_s"].mean() == pytest.approx(
        stored["makespan_s"].mean(), rel=0.05
    )


def test_a_rank_policy_from_a_newer_version_is_refused(tmp_path):
    data = (FORMATS / "adqn-rank-v2" / "policy.safetensors").read_bytes()
    (tmp_path / "p.safetensors").write_bytes(
        data.replace(b'format_version":"2', b'format_version":"4')
    )
    with pytest.raises(UserError, match="upgrade amco-ray"):
        load_planner(tmp_path / "p.safetensors")


def test_a_sidecar_still_opens():
    values = read_settings(FORMATS / "model-v1" / "model.amco.yaml", "model")
    assert ModelSettings(**values) == ModelSettings(size=(768, 512), steps=8, sampler="Euler a")


def test_a_workflow_sidecar_still_opens_and_a_newer_one_is_refused(tmp_path):
    sample = FORMATS / "workflow-sidecar-v1" / "portrait.amco.yaml"
    assert read_sidecar(sample).model_dump(exclude_none=True) == {
        "output": "9",
        "prompt": ("6.text", "57:15.text"),
        "negative_prompt": (),
        "seed": ("3.seed",),
        "width": ("5.width",),
        "height": ("5.height",),
    }
    (tmp_path / sample.name).write_text(sample.read_text().replace("version: 1", "version: 2"))
    with pytest.raises(UserError, match=r"format version 2, .* upgrade amco-ray"):
        read_sidecar(tmp_path / sample.name)


def test_a_service_record_still_opens_and_a_newer_or_damaged_one_is_refused(tmp_path):
    spec, policy = record.load(sample := FORMATS / "service-record-v1")
    assert (spec.config.nodes[1].remote, spec.key_digest, policy.name) == (
        "http://192.0.2.7:7860",
        "0" * 64,
        "frugal",
    )
    assert "steps" not in spec.config.model_fields_set  # or it would override every model's own
    record.save(tmp_path, spec, policy)
    assert record.load(tmp_path) == (spec, policy)
    text = (sample / "service.json").read_text()
    for changed, words in (
        (text.replace('version": 1', 'version": 2'), "upgrade"),
        (text[:-9], "damaged"),
    ):
        (tmp_path / "service.json").write_text(changed)
        with pytest.raises(UserError, match=words):
            record.load(tmp_path)
