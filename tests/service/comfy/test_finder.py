"""Finding where a request's settings go in a saved workflow."""

import contextlib
import random
import re

import pytest

from amco_ray.errors import UserError
from amco_ray.service.comfy.graph import Graph, Link
from amco_ray.service.comfy.workflows.finder import find_workflow
from amco_ray.service.comfy.workflows.sidecar import Sidecar, read_sidecar
from tests.service.comfy import graphs
from tests.service.comfy.graphs import PROMPT, changed, encode, link, node, save, text, without


def find(graph, **sidecar):
    return find_workflow(Graph.from_json(graph), Sidecar(**sidecar), "mine.yaml")


def places(workflow):
    """What was found, as text, without whatever is empty."""
    found = {name: " ".join(sorted(map(str, inputs))) for name, inputs in workflow.inputs.items()}
    for name in ("step_marks", "later_sizes", "batch_sizes", "masks"):
        found[name] = " ".join(sorted(map(str, getattr(workflow, name))))
    for name in ("output", "model", "clip", "vae"):
        found[name] = (source := getattr(workflow, name)) and f"{source.node}/{source.output}"
    found["starts_from_picture"] = workflow.starts_from_picture
    return {name: value for name, value in found.items() if value}


def problem_with(graph, **sidecar):
    with pytest.raises(UserError) as caught:
        find(graph, **sidecar)
    return str(caught.value)


CLASSIC = {
    "prompt": "positive.text",
    "negative_prompt": "negative.text",
    "seed": "sampler.seed",
    "steps": "sampler.steps",
    "guidance_scale": "sampler.cfg",
    "sampler": "sampler.sampler_name",
    "scheduler": "sampler.scheduler",
    "strength": "sampler.denoise",
    "width": "latent.width",
    "height": "latent.height",
    "batch_sizes": "latent.batch_size",
    "output": "decode/0",
    "model": "checkpoint/0",
    "clip": "checkpoint/1",
    "vae": "checkpoint/2",
}
SEPARATE = CLASSIC | {"model": "unet/0", "clip": "clip/0", "vae": "vae/0"}
Z_IMAGE = SEPARATE | {"negative_prompt": None}
FROM_PICTURE = {"image": "picture.image", "starts_from_picture": True}
FROM_PICTURE |= dict.fromkeys(["width", "height", "batch_sizes"])
SECOND_SAMPLER = {
    "guidance_scale": "sampler.cfg sampler2.cfg",
    "sampler": "sampler.sampler_name sampler2.sampler_name",
    "scheduler": "sampler.scheduler sampler2.scheduler",
}
FLUX1 = Z_IMAGE | {
    "seed": "noise.noise_seed",
    "steps": "schedule.steps",
    "guidance_scale": "guidance.guidance",
    "sampler": "method.sampler_name",
    "scheduler": "schedule.scheduler",
    "strength": "schedule.denoise",
    "width": "latent.width shift.width",
    "height": "latent.height shift.height",
}
FLUX2 = FLUX1 | {
    "scheduler": None,
    "strength": None,
    "width": "latent.width schedule.width",
    "height": "latent.height schedule.height",
}
SDXL = {
    "prompt": "positive.text_g positive.text_l positive2.text",
    "negative_prompt": "negative.text_g negative.text_l negative2.text",
    "seed": "sampler.noise_seed sampler2.noise_seed",
    "steps": "sampler.steps sampler2.steps",
    "strength": None,
    "width": "latent.width negative.target_width negative.width positive.target_width "
    "positive.width",
    "height": "latent.height negative.height negative.target_height positive.height "
    "positive.target_height",
    "step_marks": "sampler.end_at_step sampler.start_at_step sampler2.end_at_step "
    "sampler2.start_at_step",
    "vae": "checkpoint2/2",
}
EXPECTED = {
    "classic": CLASSIC,
    "with_lora_and_clip_skip": CLASSIC | {"clip_skip": "skip.stop_at_clip_layer"},
    "sdxl_with_refiner": CLASSIC | SECOND_SAMPLER | SDXL,
    "hires": CLASSIC | SECOND_SAMPLER | {"later_sizes": "enlarge"},
    "img2img": CLASSIC | FROM_PICTURE,
    "inpainting": CLASSIC | FROM_PICTURE | {"masks": "latent.mask"},
    "controlnet": CLASSIC | {"image": "picture.image", "strength": None},
    "face_detailer": CLASSIC
    | {
        "steps": "detailer.steps sampler.steps",
        "guidance_scale": "detailer.cfg sampler.cfg",
        "sampler": "detailer.sampler_name sampler.sampler_name",
        "scheduler": "detailer.scheduler sampler.scheduler",
        "output": "detailer/0",
    },
    "all_in_one_loader": CLASSIC
    | {
        "prompt": "checkpoint.positive",
        "negative_prompt": "checkpoint.negative",
        "width": "checkpoint.empty_latent_width",
        "height": "checkpoint.empty_latent_height",
        "batch_sizes": "checkpoint.batch_size",
        "clip": None,
        "vae": "checkpoint/4",
    },
    "flux1": FLUX1,
    "nunchaku": FLUX1,
    "flux2": FLUX2,
    "flux2_edit": FLUX2 | {"image": "picture.image"},
    "qwen_image": SEPARATE,
    "gguf": SEPARATE,
    "qwen_image_edit": SEPARATE
    | FROM_PICTURE
    | {"prompt": "positive.prompt", "negative_prompt": "negative.prompt"},
    "z_image": Z_IMAGE,
    "with_switches": SEPARATE
    | {"prompt": "words.value", "seed": "seed.seed", "steps": "many.value"},
    "with_prompt_writer": Z_IMAGE | {"prompt": "words.value"},
    "in_a_subgraph": {
        "prompt": "57:5.text",
        "seed": "57:8.seed",
        "steps": "57:8.steps",
        "guidance_scale": "57:8.cfg",
        "sampler": "57:8.sampler_name",
        "scheduler": "57:8.scheduler",
        "strength": "57:8.denoise",
        "width": "57:7.width",
        "height": "57:7.height",
        "batch_sizes": "57:7.batch_size",
        "output": "57:9/0",
        "model": "57:1/0",
        "clip": "57:2/0",
        "vae": "57:3/0",
    },
    "upscaler": {"image": "picture.image", "output": "enlarge/0"},
    "plain_colour": {"width": "colour.width", "height": "colour.height", "output": "colour/0"},
    "hosted_model": {
        "prompt": "hosted.model.prompt",
        "negative_prompt": "hosted.model.negative_prompt",
        "seed": "hosted.model.seed",
        "width": "hosted.model.width",
        "height": "hosted.model.height",
        "output": "hosted/0",
    },
}


def expected(name):
    return {setting: value for setting, value in EXPECTED[name].items() if value}


@pytest.mark.parametrize("name", EXPECTED)
def test_every_setting_is_found_in_the_usual_shapes(name):
    assert places(find(getattr(graphs, name)())) == expected(name)


@pytest.mark.parametrize("name", EXPECTED)
def test_ids_and_the_order_of_nodes_change_nothing(name):
    graph = getattr(graphs, name)()
    rng = random.Random(name)
    for _ in range(4):
        numbers = rng.sample(range(100, 999), len(graph))
        new_ids = {old: f"n{number}" for old, number in zip(graph, numbers, strict=True)}
        nodes = list(graphs.renamed(graph, new_ids).items())
        rng.shuffle(nodes)
        found = places(find(dict(nodes)))
        for setting, value in found.items():
            if isinstance(value, str):
                for old, new in new_ids.items():
                    value = value.replace(new, old)
                found[setting] = " ".join(sorted(value.split()))
        assert found == expected(name)


def test_the_graph_that_was_read_is_left_as_it_is():
    graph = Graph.from_json(graphs.with_switches())
    find_workflow(graph, Sidecar(), "mine.yaml")
    assert graph.nodes == Graph.from_json(graphs.with_switches()).nodes


def test_a_workflow_knows_its_own_values():
    workflow = find(graphs.flux2())
    assert workflow.saved_size == (1024, 768)
    assert (workflow.saved_number("steps"), workflow.saved_value("prompt")) == (20, PROMPT)
    assert find(graphs.flux2_edit()).saved_size is None


# Prompts.


def prompt_from(source, **nodes):
    """A graph whose encoder takes its text from the node `source`."""
    return changed(graphs.classic(), "positive", text=link(source)) | nodes


def joined(first, second):
    return node("StringConcatenate", string_a=first, string_b=second, delimiter=", ")


def describer():
    return node("TextGenerate", prompt="Describe this.", image=link("picture"))


TEXT_SOURCES = {
    "beside a system prompt": (
        {
            "last": joined(link("rules"), link("words")),
            "rules": text("Be brief.", "System prompt"),
            "words": text(PROMPT),
        },
        "words.value",
    ),
    "titled, beside a trigger word": (
        {"last": joined("inkstyle", link("words")), "words": text(PROMPT, "Prompt")},
        "words.value",
    ),
    "titled, within a template": (
        {
            "last": node("StringReplace", string=link("form"), find="X", replace=link("words")),
            "form": text("a poster of X", "Prompt template"),
            "words": text(PROMPT, "User input"),
        },
        "words.value",
    ),
    "behind a node that shows the last run's text": (
        {
            "last": node("ShowText|pysssss", text=link("words"), text_0="an older prompt"),
            "words": text(PROMPT),
        },
        "words.value",
    ),
    "in a styler": (
        {"last": node("PromptStyler", text_positive=PROMPT, text_negative="", style="ink")},
        "last.text_positive",
    ),
    "with wildcards": (
        {"last": node("ImpactWildcardProcessor", wildcard_text="{a|b}", populated_text="a")},
        "last.populated_text last.wildcard_text",
    ),
    "in a switch": (
        {"last": graphs.switch(False, link("other"), PROMPT), "other": text("unused")},
        "positive.text",
    ),
    "in place of a picture's description": (
        {"last": describer(), "picture": graphs.load_picture()},
        "positive.text",
    ),
}


@pytest.mark.parametrize("case", TEXT_SOURCES)
def test_the_prompt_goes_where_a_person_would_type_it(case):
    nodes, place = TEXT_SOURCES[case]
    assert places(find(prompt_from("last", **nodes)))["prompt"] == place


def test_a_text_that_is_left_empty_beside_another_stays_empty():
    encoder = node("CLIPTextEncodeFlux", clip_l="", t5xxl=PROMPT, guidance=3.5, clip=link("clip"))
    assert places(find(graphs.flux1() | {"positive": encoder}))["prompt"] == "positive.t5xxl"


def test_an_encoder_for_both_sides_gives_no_negative_prompt():
    graph = changed(graphs.classic(), "sampler", negative=link("positive"))
    assert "negative_prompt" not in places(find(graph))


def test_a_detailer_with_the_same_prompt_follows_it():
    graph = changed(graphs.face_detailer(), "face", text=PROMPT)
    assert places(find(graph))["prompt"] == "face.text positive.text"


def test_a_loader_may_take_its_prompt_from_another_node():
    graph = changed(graphs.all_in_one_loader(), "checkpoint", positive=link("words"))
    assert places(find(graph | {"words": text(PROMPT)}))["prompt"] == "words.value"


def test_prompts_and_the_latent_are_found_through_bundles():
    bundled = {"positive": link("positive"), "negative": link("negative"), "latent": link("latent")}
    unpacked = {"positive": link("more", 4), "negative": link("more", 5)}
    graph = changed(graphs.classic(), "sampler", **unpacked, latent_image=link("more", 6)) | {
        "bundle": node("Context (rgthree)", **bundled),
        "number": node("PrimitiveInt", value=3),
        "more": node(
            "Context Big (rgthree)",
            base_ctx=link("bundle"),
            seed=link("number"),
            steps=link("number"),
        ),
    }
    assert places(find(graph)) == CLASSIC


# Samplers and switches.


def test_a_sampler_that_only_makes_a_depth_map_gets_no_settings():
    graph = changed(graphs.controlnet(), "control", image=link("depth")) | {
        "encoded": node("VAEEncode", pixels=link("picture"), vae=link("depth_vae")),
        "one_step": node("BasicScheduler", scheduler="normal", steps=1, denoise=1.0),
        "estimate": node(
            "SamplerCustomAdvanced", sigmas=link("one_step"), latent_image=link("encoded")
        ),
        "depth_vae": node("VAELoader", vae_name="depth.safetensors"),
        "depth": node("VAEDecode", samples=link("estimate"), vae=link("depth_vae")),
    }
    assert places(find(graph)) == expected("controlnet")


def test_a_node_that_only_holds_a_seed_and_steps_is_no_sampler():
    graph = changed(graphs.classic(), "sampler", seed=link("panel"), steps=link("panel", 1))
    assert places(find(graph | {"panel": node("SettingsPanel", seed=1, steps=20)})) == CLASSIC


def test_a_setting_that_the_first_sampler_lacks_does_not_go_to_a_later_one():
    graph = changed(graphs.flux1(), "decode", samples=link("sampler2")) | {
        "schedule": node("ManualSigmas", sigmas="1.0, 0.5, 0.0"),
        "negative": encode("blurry", link("clip")),
        "sampler2": graphs.k_sampler(model=link("unet"), latent_image=link("sampler")),
    }
    assert not {"steps", "scheduler", "negative_prompt"} & places(find(graph)).keys()


def test_guidance_is_the_cfg_where_that_is_in_use():
    graph = graphs.qwen_image()
    graph["guidance"] = node("FluxGuidance", guidance=4.0, conditioning=link("positive"))
    changed(graph, "sampler", positive=link("guidance"))
    assert places(find(graph))["guidance_scale"] == "sampler.cfg"
    changed(graph, "sampler", cfg=1.0)
    assert places(find(graph))["guidance_scale"] == "guidance.guidance"


def test_a_hosted_model_gets_the_seed_and_not_the_writer_of_its_prompt():
    graph = changed(graphs.hosted_model(), "hosted", **{"model.prompt": link("writer")})
    found = places(find(graph | {"writer": node("HostedTextNode", prompt=PROMPT, seed=5)}))
    assert (found["prompt"], found["seed"]) == ("writer.prompt", "hosted.model.seed")


def test_a_branch_that_is_switched_off_is_left_out():
    assert "lora" not in find(graphs.with_switches(fast=False)).graph.nodes
    workflow = find(graphs.with_switches(fast=True))
    assert (places(workflow)["steps"], workflow.model) == ("few.value", Link("unet"))
    assert "lora" in workflow.graph.nodes


EMPTY, PHOTO = link("empty"), link("latent")


@pytest.mark.parametrize(
    "switch",
    [
        graphs.switch(True, EMPTY, PHOTO),
        node("easy ifElse", boolean=False, on_true=PHOTO, on_false=EMPTY),
        node("ImpactConditionalBranch", cond=False, tt_value=PHOTO, ff_value=EMPTY),
        node("ImpactSwitch", select=2, input1=PHOTO, input2=EMPTY),
        node("Any Switch (rgthree)", any_03=PHOTO, any_02=EMPTY),
    ],
    ids=lambda switch: switch["class_type"],
)
def test_a_picture_that_is_switched_off_is_not_needed(switch):
    graph = changed(graphs.img2img(), "sampler", latent_image=link("which"))
    workflow = find(graph | {"which": switch, "empty": graphs.classic()["latent"]})
    assert (workflow.needs_picture, workflow.saved_size) == (False, (512, 768))


def test_a_switch_may_choose_the_output():
    graph = graphs.hires() | {
        "which": graphs.switch(False, link("decode"), link("decode_draft")),
        "save": save("which"),
    }
    assert places(find(graph)) == CLASSIC | {"output": "decode_draft/0"}


# Sizes and pictures.


def test_a_later_stage_with_its_own_latent_follows_the_size_and_keeps_its_vae():
    graph = changed(graphs.classic(), "decode", samples=link("sampler2"), vae=link("vae2")) | {
        "draft": node("DraftConditioning", positive=link("positive"), latent=link("sampler")),
        "large": node("EmptyLatentImage", width=2048, height=3072, batch_size=1),
        "sampler2": graphs.k_sampler(positive=link("draft"), latent_image=link("large")),
        "vae2": node("VAELoader", vae_name="other.safetensors"),
    }
    workflow = find(graph)
    assert (workflow.later_sizes, workflow.vae) == (("large",), None)


def test_a_crop_keeps_its_size():
    crop = node("ImageCrop", width=256, height=256, x=8, y=8, image=link("decode"))
    assert find(graphs.classic() | {"crop": crop, "save": save("crop")}).later_sizes == ()


def test_whole_numbers_may_be_written_with_a_point():
    assert find(changed(graphs.hires(), "enlarge", width=768.0)).later_sizes == ("enlarge",)
    assert (
        len(find(changed(graphs.sdxl_with_refiner(), "sampler", end_at_step=20.0)).step_marks) == 4
    )


def test_a_hosted_model_with_a_preset_size_takes_no_other():
    assert "width" not in places(find(changed(graphs.hosted_model(), "hosted", size_preset="2K")))


def test_a_batch_from_which_one_latent_is_picked_keeps_its_size():
    graph = changed(graphs.classic(), "sampler", latent_image=link("pick"))
    graph["pick"] = node("LatentFromBatch", batch_index=2, length=1, samples=link("latent"))
    assert find(graph).batch_sizes == ()


def test_a_mask_may_have_its_own_loader():
    graph = changed(graphs.inpainting(), "latent", mask=link("mask"))
    graph["mask"] = node("LoadImageMask", image="mask.png", channel="red")
    assert places(find(graph)) == expected("inpainting")


def test_keeping_a_pictures_transparency_needs_no_mask():
    graph = changed(graphs.upscaler(), "enlarge", image=link("join"))
    graph["join"] = node("JoinImageWithAlpha", image=link("picture"), alpha=link("picture", 1))
    assert find(graph).masks == ()


def test_an_empty_latent_from_an_edits_encoder_takes_no_strength():
    graph = changed(graphs.qwen_image_edit(), "sampler", latent_image=link("positive", 2))
    assert "strength" not in places(find(graph))


# The output.


def test_a_preview_serves_if_nothing_is_saved():
    graph = graphs.classic() | {"save": node("PreviewImage", images=link("decode"))}
    assert places(find(graph)) == CLASSIC


def test_a_node_that_saves_a_picture_and_passes_it_on_is_left_out():
    graph = graphs.classic() | {
        "enlarge": node("ImageScaleBy", scale_by=2.0, image=link("save")),
        "save_large": save("enlarge"),
    }
    workflow = find(graph)
    assert workflow.output == Link("enlarge")
    assert workflow.graph.nodes["enlarge"].inputs["image"] == Link("decode")
    assert not {"save", "save_large"} & workflow.graph.nodes.keys()


# Doubts, and what settles them.


def two_pictures():
    graph = changed(graphs.qwen_image_edit(), "positive", image2=link("second"))
    return graph | {"second": graphs.load_picture("other.png")}


def unknown_encoder():
    return graphs.classic() | {"positive": node("OddEncoder", words=PROMPT)}


def unknown_conditioning():
    graph = changed(graphs.classic(), "sampler", positive=link("odd"))
    return graph | {"odd": node("OddPatch", source=link("positive"))}


def with_comparison():
    both = node("ImageStitch", image1=link("picture"), image2=link("small"))
    small = node("ImageScaleBy", scale_by=0.5, image=link("decode"))
    return graphs.img2img() | {"small": small, "both": both, "save_both": save("both")}


def with_edges():
    edges = node("Canny", image=link("decode"))
    return graphs.classic() | {"edges": edges, "save_edges": save("edges")}


# Each has a graph, the message's words, the setting, and what its first suggestion then gives.
DOUBTS = {
    "two pictures": (
        two_pictures(),
        r"loads several pictures.*picture.image in node picture \(LoadImage\), second.image in",
        "image",
        "picture.image",
    ),
    "a refiner with another prompt": (
        changed(graphs.sdxl_with_refiner(), "positive2", text="fine detail"),
        r"any of several texts: positive.text_g in .*positive.text_l in .*positive2.text in",
        "prompt",
        "positive.text_g",
    ),
    "two joined texts": (
        prompt_from("join", join=joined(PROMPT, "in ink")),
        r"any of several texts: join.string_a in .*, join.string_b in",
        "prompt",
        "join.string_a",
    ),
    "only a system prompt": (
        prompt_from("rules", rules=text(PROMPT, "System prompt")),
        r"any of several texts: positive.text in",
        "prompt",
        "positive.text",
    ),
    "an unknown node before the sampler": (
        unknown_conditioning(),
        r"no text was found that leads to its first sampler: positive.text in",
        "prompt",
        "positive.text",
    ),
    "a comparison": (
        with_comparison(),
        r"several pictures.*'output: save' for node save \(SaveImage\) or 'output: save_both'",
        "output",
        "decode/0",
    ),
    "a map made from the picture": (
        with_edges(),
        r"several pictures.*'output: save' for .* or 'output: save_edges'",
        "output",
        "decode/0",
    ),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_suggests_lines_that_settle_it(case, tmp_path):
    graph, words, setting, first_choice = DOUBTS[case]
    message = problem_with(graph)
    assert re.search(words, message)
    assert "mine.yaml" in message
    assert PROMPT not in message and ".png" not in message  # callers see it

    results = []
    for line in re.findall(rf"'({setting}: [^']+)'", message):
        (tmp_path / "mine.yaml").write_text(line)
        sidecar = read_sidecar(tmp_path / "mine.yaml")
        workflow = find_workflow(Graph.from_json(graph), sidecar, "mine.yaml")
        results.append(places(workflow).get(setting))
    assert len(set(results)) == 2
    assert results[0] == first_choice


def test_an_unknown_encoder_can_be_named():
    assert "In mine.yaml, write a line like 'prompt: " in problem_with(unknown_encoder())
    assert places(find(unknown_encoder(), prompt="positive.words"))["prompt"] == "positive.words"


def test_a_workflow_that_saves_nothing_can_name_its_output():
    graph = without(graphs.classic(), "save")
    assert "add a Save Image node, or write 'output: NODE' in mine.yaml" in problem_with(graph)
    assert places(find(graph, output="decode")) == CLASSIC


def test_a_sidecar_changes_only_the_settings_that_it_names():
    found = places(find(graphs.hires(), seed="sampler.seed, sampler2.seed", steps="none"))
    wanted = expected("hires") | {"seed": "sampler.seed sampler2.seed"}
    assert found == without(wanted, "steps")


def test_a_sidecar_can_keep_a_picture_as_part_of_the_workflow():
    assert not find(graphs.controlnet(), image="none").needs_picture


@pytest.mark.parametrize(
    ("sidecar", "words"),
    [
        ({"prompt": "positive"}, "the inputs of node positive .* are positive.text, positive.clip"),
        ({"prompt": "positive.txt"}, "are positive.text, positive.clip"),
        ({"steps": 30}, "no such node .*default values go in the workflow itself"),
        ({"output": 99}, "'output: 99', which is not a node"),
        ({"width": "none"}, "mine.yaml must name both width and height, or neither"),
    ],
)
def test_a_wrong_sidecar_is_explained(sidecar, words):
    assert re.search(words, problem_with(graphs.classic(), **sidecar))


VIDEO = node("VHS_VideoCombine", filename_prefix="clip", images=link("decode"))


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        (graphs.classic() | {"save": VIDEO}, "it makes a video"),
        (without(graphs.classic(), "latent"), "its latent_image from node latent, which is not in"),
        (without(graphs.classic(), "decode"), "its images from node decode, which is not in"),
        (changed(graphs.classic(), "sampler", latent_image=link("sampler")), "go in a circle"),
        (graphs.classic() | {"latent": {"inputs": {}}}, "node latent has no class_type"),
    ],
)
def test_a_graph_that_cannot_make_a_picture_is_refused(graph, words):
    assert words in problem_with(graph)


def damage(graph, rng):
    ids = list(graph)
    victim = graph[rng.choice(ids)]
    other = graph[rng.choice(ids)]
    name = rng.choice([*victim["inputs"], *other["inputs"], "switch", "on_true", "value"])
    junk = [None, "", "a.png", True, -1, 10**30, float("nan"), [], {}, [1, 2, 3], ["gone", 0]]
    match rng.randrange(6):
        case 0:
            del graph[rng.choice(ids)]
        case 1:
            victim["inputs"].pop(name, None)
        case 2:
            victim["class_type"] = other["class_type"]
        case 3:
            victim["inputs"][name] = rng.choice(junk)
        case _:
            victim["inputs"][name] = link(rng.choice(ids), rng.randrange(3))


def test_a_damaged_graph_is_either_read_or_refused_with_a_message():
    rng = random.Random(0)
    read = 0
    for _ in range(700):
        graph = getattr(graphs, rng.choice(list(EXPECTED)))()
        for _ in range(rng.randint(1, 5)):
            if graph:
                damage(graph, rng)
        with contextlib.suppress(UserError):
            workflow = find(graph)
            for setting in workflow.inputs:
                workflow.saved_number(setting)
            read += 1
    assert 100 < read < 600
