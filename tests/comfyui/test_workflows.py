"""Checkpoints and saved workflows on one real ComfyUI, beside what it draws when asked directly."""

import base64
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

from amco_ray.service.config import load_service
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from tests.builders import box_mask, difference, noise, opened, saved
from tests.comfyui import workflows
from tests.comfyui.workflows import SIDE, small
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.graphs import changed, link, node
from tests.service.harness import Local, result

PICTURE = noise(SIDE, SIDE)
MASK = box_mask((SIDE, SIDE), (8, 8, 24, 24))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workflows")
    workflows.save(folder, "classic", workflows.classic(), "utf-8-sig")
    workflows.save(folder, "custom", workflows.custom_sampler())
    workflows.save(folder, "two-passes", workflows.two_passes())
    workflows.save(folder, "img2img", small(graphs.img2img()))
    workflows.save(folder, "inpainting", small(graphs.inpainting()))
    workflows.save(folder, "doubler", workflows.doubler())
    return folder


@pytest.fixture(scope="module")
def service(comfyui, folder):
    settings = {"nodes": [{"name": "w0", "remote": comfyui.url}], "workflows_dir": folder}
    settings |= {"model_settings": {"small": {"size": SIDE, "steps": 5}}}
    settings |= {"deadline_per_image_s": 300, "stall_s": 300}
    config = load_service(**settings)
    with pytest.MonkeyPatch.context() as patch:
        # An idle worker's probes would change the server's cache and its generator in mid-test.
        patch.setattr("amco_ray.service.worker.recalibrator.FIRST_WAIT_S", 3600.0)
        with Local(RemoteBackend(config, config.nodes[0]), **settings) as local:
            eventually(lambda: local.http.get("/readyz").status_code == 200, 200)
            yield local


@pytest.fixture(scope="module")
def alone(comfyui):
    """Has the server draw a graph, with PICTURE in its input folder."""
    PICTURE.save(comfyui.scratch / "input" / "photo.png")
    return lambda graph: comfyui.queue(graph, poll_s=0.05)()


def picture_of(response):
    picture, warnings = result(response)
    assert not warnings
    return picture


def as_linux_names_it(graph):
    return changed(graph, "lora", lora_name="styles/ink.safetensors")


def test_a_png_that_comfyui_made_is_found_while_it_runs_and_its_seed_draws_it_again(
    service, folder, comfyui, alone
):
    made = alone(changed(workflows.classic(), "positive", text="a boat, 船"))
    file = max((comfyui.scratch / "output").glob("*.png"), key=lambda path: path.stat().st_mtime)
    (folder / "boat.png").write_bytes(file.read_bytes())
    picture = picture_of(service.generate(model="boat", prompt="", seed=graphs.SEED))
    assert difference(picture, made) == 0
    assert "prompt" in made.info and "prompt" not in picture.info  # the graph stays the operator's


def test_a_custom_sampler_takes_the_prompts_seed_size_steps_and_sampler(service, alone):
    request = {"negative_prompt": "fog", "seed": 9, "size": "48x32", "steps": 3, "sampler": "Heun"}
    picture = picture_of(service.generate(model="custom", prompt="a (cat:1.3)", **request))
    graph = as_linux_names_it(workflows.custom_sampler())
    changed(graph, "positive", text="a (cat:1.3)")
    changed(graph, "negative", text="fog")
    changed(graph, "sampler", noise_seed=9)
    changed(graph, "latent", width=48)
    changed(graph, "schedule", steps=3)
    assert difference(picture, alone(changed(graph, "method", sampler_name="heun"))) == 0


def test_two_passes_give_the_larger_picture_on_both_apis(service, alone):
    expected = alone(changed(workflows.two_passes(), "sampler", seed=3))
    response = service.generate(model="two-passes", prompt=graphs.PROMPT, seed=3)
    assert difference(picture_of(response), expected) == 0 and expected.size == (64, 64)
    body = {"seed": 3, "override_settings": {"sd_model_checkpoint": "two-passes"}}
    (image,) = service.http.post("/sdapi/v1/txt2img", json=body).json()["images"]
    assert difference(opened(image), expected) == 0


def test_a_lora_and_a_vae_go_into_a_workflow_that_has_none(service, alone):
    response = service.generate(model="classic", prompt="x <lora:ink:0.8>", seed=1, vae="other.vae")
    graph = small(graphs.with_lora_and_clip_skip())
    graph["vae"] = node("VAELoader", vae_name="other.vae.pt")
    changed(graph, "decode", vae=link("vae"))
    changed(graph, "skip", stop_at_clip_layer=-1)
    changed(graph, "positive", text="x")
    expected = alone(as_linux_names_it(changed(graph, "sampler", seed=1)))
    assert difference(picture_of(response), expected) == 0


def test_an_edit_replaces_a_workflows_picture_and_keeps_its_denoise(service, alone):
    """This ComfyUI's encoder takes noise from the last sampler's generator, so one runs first."""
    fields = {"model": "img2img", "prompt": graphs.PROMPT, "seed": 4}
    alone(workflows.classic())
    edited = picture_of(service.edit(saved(PICTURE), **fields))
    alone(workflows.classic())
    assert difference(edited, alone(changed(small(graphs.img2img()), "sampler", seed=4))) == 0
    assert difference(edited, picture_of(service.edit(saved(PICTURE), **fields, strength=0.9))) > 10


@pytest.mark.parametrize("model", ["small", "classic", "custom"])
def test_a_weak_edit_stays_nearer_to_the_picture_than_a_strong_one(service, model):
    def edit(picture, strength):
        fields = {"model": model, "seed": 4, "steps": 10, "strength": strength}
        return np.asarray(picture_of(service.edit(saved(picture), **fields)), float)

    white, black = (Image.new("RGB", (SIDE, SIDE), colour) for colour in ("white", "black"))
    weak, strong = (np.abs(edit(white, s) - edit(black, s)).mean() for s in (0.1, 1))
    assert weak > 2 * strong


@pytest.mark.parametrize("model", ["small", "classic", "custom", "img2img", "inpainting"])
def test_a_repair_changes_only_what_is_masked(service, model):
    files = {"image": saved(PICTURE), "mask": saved(MASK)}
    response = service.http.post("/v1/images/repairs", files=files, data={"model": model})
    has_changed = (np.asarray(result(response)[0]) != np.asarray(PICTURE)).any(axis=2)
    is_masked = np.asarray(MASK) > 0
    assert not has_changed[~is_masked].any() and has_changed[is_masked].mean() > 0.9


def test_an_upscaler_gets_the_whole_picture_and_its_result_stays_large(service):
    picture = noise(101, 37)
    body = {"init_images": [base64.b64encode(saved(picture)).decode()]}
    body["override_settings"] = {"sd_model_checkpoint": "doubler"}
    (image,) = service.http.post("/sdapi/v1/img2img", json=body).json()["images"]
    assert difference(opened(image), picture.resize((202, 74), Image.Resampling.NEAREST)) == 0


def test_a_nodes_own_error_reaches_the_caller_with_the_nodes_name(service, folder, files):
    broken = files.models / "vae" / "broken.safetensors"
    broken.write_bytes(b"not weights at all")
    graph = workflows.custom_sampler()
    graph["vae"] = node("VAELoader", "My decoder", vae_name=broken.name)
    workflows.save(folder, "broken", graph)
    try:
        response = service.generate(model="broken")
    finally:
        broken.unlink()
    assert response.status_code == 500
    assert "node vae (VAELoader, 'My decoder') failed: " in response.json()["error"]["message"]
    picture_of(service.generate(model="classic"))


def test_a_request_that_is_given_up_leaves_the_queue_and_spares_anothers_prompt(service, comfyui):
    def queue():
        return comfyui.http.get("/queue").json()

    wait_for_other_prompt = comfyui.queue(
        changed(workflows.classic(), "sampler", steps=80, seed=77)
    )
    eventually(lambda: service.http.get("/v1/cluster").json()["nodes"][0]["others_backlog_s"])
    job = service.generate(model="classic", headers={"Prefer": "respond-async"}).json()
    eventually(lambda: queue()["queue_pending"], every_s=0.01)
    assert service.http.delete(f"/v1/jobs/{job['id']}").is_success
    assert eventually(lambda: not (now := queue())["queue_pending"] and now)["queue_running"]
    assert wait_for_other_prompt().size == (SIDE, SIDE)


def test_a_dropped_websocket_loses_nothing_and_nothing_is_sampled_twice(service, comfyui, alone):
    server = service.backends[0]._comfy._server
    picture_of(service.generate(model="classic"))
    traces, log_length = comfyui.traces(), len(comfyui.log)
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(service.generate, model="classic", prompt="", seed=8, steps=41)
        eventually(lambda: "/41" in comfyui.log[log_length:], every_s=0.01)
        server._stream.close()
        picture = picture_of(answer.result())
    log = comfyui.log[log_length:]
    assert log.count("got prompt") == 2 and log.count(" 0/41") == 1
    eventually(lambda: comfyui.traces() <= traces)
    expected = alone(changed(workflows.classic(), "sampler", seed=8, steps=41))
    assert difference(picture, expected) == 0
