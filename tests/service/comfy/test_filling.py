"""A request's settings, as they go into a saved workflow."""

import json

import pytest

from amco_ray.service.comfy.graph import Graph
from amco_ray.service.comfy.parts import ServerChoices, Uploads
from amco_ray.service.comfy.workflows.filling import graph_to_check, workflow_graph
from amco_ray.service.comfy.workflows.finder import find_workflow
from amco_ray.service.comfy.workflows.sidecar import Sidecar
from amco_ray.service.messages import DrawRequest, Lora
from tests.service.comfy import graphs

CHOICES = ServerChoices(
    loras={"ink": "styles\\ink.safetensors"},
    vaes={"soft": "soft.pt"},
    samplers=("euler", "heun", "res_multistep", "euler_cfg_pp"),
    schedules=("normal", "simple", "karras"),
)
KEPT = ("size", "steps", "guidance_scale", "strength")
PICTURE = Uploads("up.png [temp]", None)
MASKED = Uploads("up.png [temp]", "mask.png [temp]")


def workflow_of(saved):
    return find_workflow(Graph.from_json(saved), Sidecar(), "x.yaml")


def filled(saved, uploads=None, size=None, **named):
    """What is not named has a value that no workflow here has, so that its use would show."""
    width, height = size or (808, 808)
    left = tuple(
        setting for setting in KEPT if setting not in named and not (setting == "size" and size)
    )
    request = DrawRequest("", "", width, height, 77, 9.9, (graphs.SEED,), left_to_workflow=left)
    return workflow_graph(workflow_of(saved), request._replace(**named), uploads, CHOICES)


def changes(saved, *arguments, **named):
    """Each input that the server gets and the file does not have, as JSON has them."""
    sent = json.loads(json.dumps(filled(saved, *arguments, **named).graph.as_json()))
    return {
        f"{node_id}.{name}": value
        for node_id, node in sent.items()
        for name, value in node["inputs"].items()
        if saved.get(node_id, {"inputs": {}})["inputs"].get(name) != value
    }


@pytest.mark.parametrize(
    "shape",
    ["classic", "sdxl_with_refiner", "hires", "flux1", "flux2", "qwen_image", "z_image", "gguf"],
)
def test_a_request_that_names_nothing_but_the_files_own_seed_changes_nothing(shape):
    saved = getattr(graphs, shape)()
    assert changes(saved) == {}
    assert not any("Save" in node.class_type for node in filled(saved).graph.nodes.values())


@pytest.mark.parametrize(
    "prompt", ['["checkpoint", 0]', '", "class_type": "Evil', "%date:yy% {a|b} \\ \n 猫", "(a:1.2)"]
)
def test_a_prompt_is_one_text_value_whatever_it_holds(prompt):
    assert changes(graphs.classic(), prompt=prompt) == {"positive.text": prompt}


def test_a_plain_prompt_has_no_weights_and_no_embeddings():
    sent = changes(graphs.classic(), prompt="(a:2) embedding:b", prompt_syntax="plain")
    assert sent == {"positive.text": r"\(a:2\) embedding :b"}


def test_flux_2_gets_its_size_in_its_scheduler_too_and_its_guidance_with_its_prompt():
    assert changes(graphs.flux2(), size=(640, 480), steps=8, guidance_scale=0.5, seeds=(5,)) == {
        "latent.width": 640,
        "latent.height": 480,
        "schedule.width": 640,
        "schedule.height": 480,
        "schedule.steps": 8,
        "guidance.guidance": 0.5,
        "noise.noise_seed": 5,
    }


def test_no_guidance_is_a_cfg_of_one():
    assert changes(graphs.classic(), guidance_scale=0) == {"sampler.cfg": 1}


@pytest.mark.parametrize(("steps", "handover"), [(50, 40), (10, 8), (2, 1), (1, 1)])
def test_a_refiner_keeps_its_fifth_of_the_steps(steps, handover):
    assert changes(graphs.sdxl_with_refiner(), steps=steps) == {
        "sampler.steps": steps,
        "sampler.end_at_step": handover,
        "sampler2.steps": steps,
        "sampler2.start_at_step": handover,
    }


def test_a_second_pass_keeps_its_enlargement_its_seed_and_its_steps():
    assert changes(graphs.hires(), size=(640, 320), seeds=(5,), steps=30) == {
        "latent.width": 640,
        "latent.height": 320,
        "enlarge.width": 960,
        "enlarge.height": 480,
        "sampler.seed": 5,
        "sampler.steps": 30,
    }


def test_a_saved_batch_becomes_one_image():
    assert changes(graphs.changed(graphs.classic(), "latent", batch_size=4)) == {
        "latent.batch_size": 1
    }


@pytest.mark.parametrize(
    ("named", "sent"), [("Heun", "heun"), ("res_multistep",) * 2, ("Euler CFG++", "euler_cfg_pp")]
)
def test_a_sampler_goes_by_the_servers_name_even_if_our_own_nodes_lack_it(named, sent):
    assert changes(graphs.flux1(), sampler=named) == {"method.sampler_name": sent}


def test_what_the_server_lacks_is_replaced_with_a_warning():
    built = filled(graphs.z_image(), sampler="LMS", scheduler="align_your_steps")
    inputs = built.graph.nodes["sampler"].inputs
    assert (inputs["sampler_name"], inputs["scheduler"]) == ("euler", "karras")
    assert len(built.warnings) == 2


def test_a_lora_goes_between_separate_loaders_and_all_their_users():
    assert changes(graphs.flux1(), loras=(Lora("ink", 0.8, 0.4),), vae="soft") == {
        "amco-lora-0.lora_name": "styles\\ink.safetensors",
        "amco-vae.vae_name": "soft.pt",
        "amco-lora-0.model": ["unet", 0],
        "amco-lora-0.strength_model": 0.8,
        "amco-lora-0.clip": ["clip", 0],
        "amco-lora-0.strength_clip": 0.4,
        "shift.model": ["amco-lora-0", 0],
        "positive.clip": ["amco-lora-0", 1],
        "decode.vae": ["amco-vae", 0],
    }


@pytest.mark.parametrize("shape", ["img2img", "controlnet", "qwen_image_edit", "flux2_edit"])
def test_an_upload_replaces_the_picture_and_nothing_else(shape):
    assert changes(getattr(graphs, shape)(), PICTURE) == {"picture.image": PICTURE.image}


def test_a_mask_goes_where_the_pictures_own_went():
    assert changes(graphs.inpainting(), MASKED, strength=0.5) == {
        "picture.image": MASKED.image,
        "latent.mask": ["amco-mask", 0],
        "sampler.denoise": 0.5,
        "amco-mask.image": MASKED.mask,
        "amco-mask.channel": "red",
    }


def test_a_picture_replaces_an_empty_latent_and_only_its_strengths_share_of_steps_runs():
    assert changes(graphs.classic(), PICTURE, steps=10, strength=0.4) == {
        "amco-image.image": PICTURE.image,
        "amco-encode.pixels": ["amco-image", 0],
        "amco-encode.vae": ["checkpoint", 2],
        "sampler.latent_image": ["amco-encode", 0],
        "sampler.steps": 4,
        "sampler.denoise": 0.4,
    }


def test_a_scheduler_with_no_denoise_has_its_first_steps_cut_off():
    sent = changes(graphs.flux2(), PICTURE, steps=10, strength=0.4)
    assert (sent["sampler.sigmas"], sent["amco-split.step"]) == (["amco-split", 1], 6)
    assert (sent["schedule.steps"], sent["schedule.width"]) == (10, 808)


def test_a_server_need_not_have_the_picture_that_requests_replace():
    values = [value for _, value in graph_to_check(workflow_of(graphs.img2img())).inputs()]
    assert "photo.png" not in values and "sd15.safetensors" in values
