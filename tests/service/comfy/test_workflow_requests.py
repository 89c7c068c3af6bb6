"""Saved workflows as models: what a request may name, on every route."""

import base64
import json

import pytest
from PIL import Image

from amco_ray.service.config import load_service
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from tests.builders import noise, opened, saved
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.pooling import folder_of, makers, pooling, status_of
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.harness import Local, Scripted, result

WORKFLOWS = {
    "flux2": graphs.changed(graphs.changed(graphs.flux2(), "width", value=96), "height", value=64),
    "z-image": graphs.changed(graphs.z_image(), "latent", width=64, height=64),
    "an-edit": graphs.qwen_image_edit(),
    "plain": graphs.plain_colour(),
}


@pytest.fixture(scope="module")
def server():
    with ComfyStandIn().start() as server:
        for graph in WORKFLOWS.values():
            server.installed.install(graph)
        yield server


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return folder_of(tmp_path_factory.mktemp("workflows"), **WORKFLOWS)


@pytest.fixture(scope="module")
def local(server, folder):
    with pooling(server, workflows_dir=folder, steps=3, guidance_scale=9) as local:
        yield local


def sent(server, node_id, prompt):
    """A node's inputs, in the last graph that has this prompt. A worker also sends probes."""
    holders = [
        accepted.graph
        for accepted in server.prompts
        if json.dumps(prompt) in json.dumps(accepted.graph)
    ]
    return holders[-1][node_id]["inputs"]


def error_of(response, status):
    assert response.status_code == status, response.text
    return response.json()["error"]["message"]


def test_it_is_listed_on_both_apis_with_its_own_defaults_and_not_the_services(local):
    listed = {model["id"]: model for model in local.http.get("/v1/models").json()["data"]}
    flux = listed["flux2"]
    assert (flux["family"], flux["size"]) == ("workflow", "96x64")
    assert (flux["steps"], flux["guidance_scale"]) == (20, 3.5)
    names = {model["model_name"] for model in local.http.get("/sdapi/v1/sd-models").json()}
    assert names == set(listed) >= {"sd15", *WORKFLOWS}


def test_the_default_is_not_a_workflow_that_needs_a_picture(local):
    assert local.generate().json()["amco"]["model"] == "flux2"


def test_naming_a_sampler_leaves_its_schedule_and_the_reverse(local, server):
    assert not result(local.generate(prompt="one", model="z-image", sampler="DPM++ 2M"))[1]
    inputs = sent(server, "sampler", "one")
    assert (inputs["sampler_name"], inputs["scheduler"], inputs["steps"]) == (
        "dpmpp_2m",
        "simple",
        8,
    )
    assert not result(local.generate(prompt="two", model="z-image", scheduler="karras"))[1]
    inputs = sent(server, "sampler", "two")
    assert (inputs["sampler_name"], inputs["scheduler"]) == ("res_multistep", "karras")


def test_each_setting_that_it_has_no_input_for_gives_a_warning(local):
    named = {"negative_prompt": "x", "scheduler": "karras", "clip_skip": 2}
    _, warnings = result(local.generate(model="flux2", **named))
    assert "no input for negative_prompt" in warnings and "no input for scheduler" in warnings
    assert "CLIP skip was not used" in warnings
    _, warnings = result(local.generate(2, model="plain", steps=4))
    assert all(f"no input for {setting}" in warnings for setting in ("prompt", "steps", "seed"))


def test_a_pictures_text_has_only_the_settings_that_are_known(local):
    text = result(local.generate(model="z-image"))[0].info["parameters"]
    assert "Steps: 8," in text and "CFG scale: 1," in text
    text = result(local.generate(model="plain"))[0].info["parameters"]
    assert "Size: 64x48" in text and "Steps" not in text and "CFG" not in text


def test_a_size_off_its_grid_is_drawn_on_it_and_comes_back_as_asked(local, server):
    picture, warnings = result(local.generate(prompt="odd", model="flux2", size="100x70"))
    assert picture.size == (100, 70) and "multiples of 16" in warnings
    assert sent(server, "latent", "odd")["width"] == 96


def test_a_request_of_the_wrong_kind_is_refused_with_what_to_do(local):
    assert "'image: none' in its sidecar" in error_of(local.generate(model="an-edit"), 400)
    assert "cannot start from a picture" in error_of(local.edit(saved(noise()), model="plain"), 400)
    assert "hires fix off" in error_of(local.generate(model="flux2", hires={"scale": 2}), 400)


def test_an_edit_sends_the_picture_whole_and_leaves_the_workflows_denoise(local, server):
    result(local.edit(saved(noise(150, 70)), model="an-edit", prompt="make it blue"))
    name = sent(server, "picture", "make it blue")["image"].removesuffix(" [temp]")
    assert opened(server.installed.files["temp"][name]).tobytes() == noise(150, 70).tobytes()
    assert sent(server, "sampler", "make it blue")["denoise"] == 1


def test_a_strength_of_nought_gives_the_picture_back_whatever_the_workflow(local):
    body = {"init_images": [base64.b64encode(saved(noise())).decode()], "denoising_strength": 0}
    body["override_settings"] = {"sd_model_checkpoint": "plain"}
    (image,) = local.http.post("/sdapi/v1/img2img", json=body).json()["images"]
    assert opened(image).tobytes() == noise().tobytes()


@pytest.mark.parametrize("output_format", ["png", "jpeg", "webp"])
def test_a_job_keeps_what_was_left_to_the_workflow_and_gives_the_size_that_came(
    local, server, monkeypatch, output_format
):
    monkeypatch.setattr(server, "png", saved(Image.new("RGBA", (192, 128), (9, 9, 9, 128))))
    request = {"prompt": output_format, "model": "flux2", "output_format": output_format}
    job = local.generate(**request, headers={"Prefer": "respond-async"}).json()
    url = f"/v1/jobs/{job['id']}"
    done = eventually(lambda: (now := local.http.get(url).json())["status"] == "succeeded" and now)
    picture = opened(done["data"][0]["b64_json"])
    assert picture.size == (192, 128) and picture.has_transparency_data == (output_format != "jpeg")
    assert sent(server, "latent", output_format)["width"] == ["width", 0]


def test_files_are_taken_up_while_it_runs_and_the_error_says_what_to_write(local, server, folder):
    graph = graphs.changed(graphs.classic(), "latent", width=64, height=64)
    graph["other"] = graphs.encode("another text")
    links = {"conditioning_1": ["positive", 0], "conditioning_2": ["other", 0]}
    graph["both"] = graphs.node("ConditioningCombine", **links)
    server.installed.install(graphs.changed(graph, "sampler", positive=["both", 0]))
    folder_of(folder, mixed=graph)
    message = error_of(local.generate(model="mixed"), 500)
    assert "mixed.yaml" in message and "prompt: positive.text" in message
    assert str(folder) not in message and "mixed.json" in status_of(local)["problems"]

    (folder / "mixed.yaml").write_text("prompt: other.text")
    result(local.generate(prompt="settled", model="mixed"))
    assert sent(server, "positive", "settled")["text"] == graphs.PROMPT

    (folder / "mixed.json").write_text(json.dumps({"nodes": [], "links": []}))
    local.http.get("/v1/models")
    assert "Export (API)" in error_of(local.generate(model="mixed"), 500)
    (folder / "mixed.json").unlink()
    local.http.get("/v1/models")
    assert "there is no model" in error_of(local.generate(model="mixed"), 404)


def test_model_settings_replace_a_workflows_own_defaults(server, folder):
    settings = {"sd15": {"size": 64}, "z-image": {"steps": 4, "size": "96x48", "sampler": "heun"}}
    with pooling(server, workflows_dir=folder, model_settings=settings) as local:
        assert result(local.generate(prompt="set", model="z-image"))[0].size == (96, 48)
    inputs = sent(server, "sampler", "set")
    assert (inputs["steps"], inputs["sampler_name"], inputs["cfg"]) == (4, "heun", 1)


def test_a_workflow_takes_its_name_from_checkpoints_on_any_node(tmp_path):
    graph = graphs.changed(graphs.classic(), "latent", width=64, height=64)
    folder = folder_of(tmp_path, emulated=graph)
    with ComfyStandIn(checkpoints=("sd15.safetensors", "emulated.safetensors")).start() as server:
        settings = {"nodes": [{"name": "pc", "remote": server.url}], "workflows_dir": folder}
        config = load_service(**settings)
        with Local(Scripted(), RemoteBackend(config, config.nodes[0]), **settings) as local:
            assert makers(local.generate(8, "named", model="emulated")) == {"w1"}
            assert sent(server, "checkpoint", "named")["ckpt_name"] == "sd15.safetensors"
            result(local.generate(prompt="whole", model="emulated.safetensors", size="64x64"))
            assert sent(server, "checkpoint", "whole")["ckpt_name"] == "emulated.safetensors"
