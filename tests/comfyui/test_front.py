"""`amco serve --comfy-port` before real ComfyUI servers."""

import contextlib
import json
import os
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from amco_ray.service.comfy.front.splitting import (
    SPLITTABLE_SAMPLERS,
    splittable_batch,
    with_only_images,
)
from amco_ray.service.comfy.graph import Graph
from tests.browser import open_page
from tests.builders import difference
from tests.comfyui import workflows
from tests.comfyui.protocol_script import comparable, record_of
from tests.comfyui.server import running_comfyui
from tests.commands import Serving, eventually, own_environment, plain_http
from tests.service.comfy.front.fronting import ComfyClient, fronting
from tests.service.comfy.graphs import changed

KEY = "the key"
AUTHORISED = {"authorization": f"Bearer {KEY}"}
SMALL = {"small": {"size": 32, "steps": 5}, "small-v": {"size": 32, "steps": 5}}


@pytest.fixture(scope="module")
def second(files, tmp_path_factory):
    with running_comfyui(files.models, tmp_path_factory.mktemp("scratch")) as server:
        yield server


@contextlib.contextmanager
def serving(state_dir, *servers, workers_up=2):
    flags = [flag for server in servers for flag in ("--remote", server.url)]
    flags += ["--comfy-port", 0, "--state-dir", state_dir, "--set", "stall_s=120"]
    flags += ["--set", f"model_settings={json.dumps(SMALL)}"]
    with (
        Serving(*flags, env=own_environment(AMCO_API_KEY=KEY)) as service,
        ComfyClient(service.comfy_url, headers=AUTHORISED) as service.comfy,
    ):
        ready = f"{service.url}/readyz"
        eventually(lambda: plain_http("GET", ready).json()["workers_up"] == workers_up, 200)
        yield service


def drawing(seed=1, batch=1, side=workflows.SIDE, **sampler):
    graph = changed(workflows.classic(), "latent", batch_size=batch, width=side, height=side)
    return changed(graph, "sampler", seed=seed, **sampler)


def servers_that_ran(service):
    jobs = plain_http("GET", f"{service.url}/v1/jobs", headers=AUTHORISED).json()["data"]
    return {node for job in jobs if job["status"] == "succeeded" for node in job["comfy"]["ran_on"]}


def look(page, name):
    """Set AMCO_SCREENSHOTS to a folder, to see what the browser saw."""
    if folder := os.environ.get("AMCO_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png")


def test_todays_editor_signs_in_queues_six_shows_them_and_cancels_a_seventh(
    comfyui, second, tmp_path
):
    expect.set_options(timeout=180_000)
    (path := tmp_path / "lighthouse.json").write_text(json.dumps(drawing(steps=40)))
    with serving(tmp_path / "state", comfyui, second) as service, open_page(1500, 900) as page:
        page.set_default_timeout(180_000)
        page.goto(service.comfy_url)
        page.get_by_label("API key").fill(KEY)
        look(page, "sign-in")
        page.get_by_role("button", name="Sign in").click()
        page.wait_for_function("window.app?.vueAppReady && window.app.extensionManager")
        page.get_by_text("Unsaved Workflow").first.wait_for()
        page.set_input_files("#comfy-file-input", path)
        page.get_by_text("lighthouse", exact=True).first.wait_for()
        page.keyboard.press("Escape")  # a first visit offers templates
        page.get_by_role("textbox", name="Batch Count").fill("6")
        page.get_by_test_id("queue-button").click()
        page.get_by_test_id("queue-overlay-toggle").click()
        rows = page.locator("[data-job-id]")
        expect(rows.filter(has_text=re.compile(r"KSampler ?: [1-9]\d?%"))).to_have_count(1)
        look(page, "progress")
        expect(rows.locator("img[src*='/view']")).to_have_count(6)
        widths = "images => images.map(image => image.naturalWidth)"
        eventually(lambda: rows.locator("img").evaluate_all(widths) == [workflows.SIDE] * 6)
        look(page, "six")
        assert len(servers_that_ran(service)) == 2

        page.evaluate(
            "app.graph.nodes.flatMap(n => n.widgets ?? []).find(w => w.name == 'steps').value = 150"
        )
        page.get_by_role("textbox", name="Batch Count").fill("1")
        page.get_by_test_id("queue-button").click()
        expect(rows.filter(has_text="KSampler")).to_have_count(1)
        page.get_by_label("Cancel current run").click()
        expect(page.get_by_test_id("queue-overlay-toggle")).to_contain_text("0 active")
        look(page, "cancelled")
        statuses = [job["status"] for job in service.comfy.get("/api/jobs").json()["jobs"]]
        assert statuses == ["cancelled", *["completed"] * 6]
        assert not [problem for problem in page.problems if "TypeError" in problem]
        for server in (comfyui, second):  # this version would run it to its end
            server.http.post("/interrupt")

        page.goto(service.url)
        page.get_by_label("API key").fill(KEY)
        page.get_by_role("button", name="Use key").click()
        expect(page.locator("#prompt-rows img")).to_have_count(6)
        assert set(page.locator("#prompt-rows .done .nodes").all_inner_texts()) == {
            f"127.0.0.1-{server.port}" for server in (comfyui, second)
        }
        look(page, "console")


def test_one_script_gets_the_same_replies_from_a_real_server_and_from_us(comfyui, second):
    with ComfyClient(comfyui.url) as direct:
        direct_record = record_of(direct)
    with fronting(second, model_settings=SMALL, stall_s=120) as local:
        front_record = record_of(local.comfy)
    second.http.post("/interrupt")
    assert list(front_record) == list(direct_record)
    pairs = {
        step: (comparable(front_record[step]), comparable(direct_record[step]))
        for step in direct_record
    }
    assert not {step: pair for step, pair in pairs.items() if pair[0] != pair[1]}


def test_killing_a_server_and_then_the_service_loses_none_of_twenty(files, comfyui, tmp_path):
    def count_done():
        return len(service.comfy.get("/history").json())

    with running_comfyui(files.models, tmp_path) as victim:
        with serving(tmp_path / "state", comfyui, victim) as service:
            ids = [service.comfy.queue(drawing(seed)) for seed in range(20)]
            eventually(lambda: len(servers_that_ran(service)) == 2, 300)
            eventually(lambda: victim.http.get("/queue").json()["queue_running"], every_s=0.01)
            victim.process.kill()
            done = count_done()
            eventually(lambda: count_done() > done, 300)
            assert count_done() < 18
            service.kill()
        with serving(tmp_path / "state", comfyui, victim, workers_up=1) as service:
            eventually(lambda: count_done() == 20, 600, 0.5)
            pictures = [service.comfy.pictures(prompt_id)[0] for prompt_id in ids]
    assert len({picture.tobytes() for picture in pictures}) == 20
    for seed in (0, done, 19):
        assert difference(pictures[seed], comfyui.queue(drawing(seed))()) == 0


def _enlarged_by(scale):
    enlarge = {"samples": ["sampler", 0], "upscale_method": "bilinear", "scale_by": scale}
    graph = changed(workflows.two_passes(), "latent", batch_size=2)
    return graph | {"enlarge": {"class_type": "LatentUpscaleBy", "inputs": enlarge}}


BATCHES = {
    **{name: drawing(batch=2, steps=3, sampler_name=name) for name in SPLITTABLE_SAMPLERS},
    "two passes": _enlarged_by(1.5),
    "ancestral": drawing(batch=2, steps=3, sampler_name="euler_ancestral"),
    "an odd size": drawing(batch=2, steps=3, side=40),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_may_be_split_just_where_its_part_is_the_wholes_own_picture(comfyui, name):
    graph = BATCHES[name]
    with ComfyClient(comfyui.url) as client:
        whole = client.pictures(client.queue(graph))
        (part,) = client.pictures(client.queue(with_only_images(graph, "latent", range(1, 2))))
    assert (difference(part, whole[1]) <= 1) == bool(splittable_batch(Graph.from_json(graph)))
    assert difference(part, whole[0]) > 1


def test_a_batch_is_split_over_two_real_servers(comfyui, second):
    graph = drawing(seed=77, batch=6)
    with fronting(comfyui, second, model_settings=SMALL, stall_s=120, policy="all") as local:
        pictures = local.comfy.pictures(local.comfy.queue(graph))
        assert servers_that_ran(local) == {"w0", "w1"}
    with ComfyClient(comfyui.url) as client:
        assert max(map(difference, pictures, client.pictures(client.queue(graph)))) <= 1
