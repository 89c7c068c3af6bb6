"""The graphs that we build. tests/comfyui has a real server draw them."""

import random

import pytest

from amco_ray.service.comfy.checkpoint_graph import checkpoint_graph
from amco_ray.service.comfy.parts import ServerChoices, Uploads
from amco_ray.service.comfy.prompt_text import translated_sections
from amco_ray.service.messages import DrawRequest, HiresPass

CHOICES = ServerChoices({"m": "sub\\m.safetensors"}, samplers=("euler",), schedules=("normal",))
EMBEDDINGS = {"bad_hands": "neg\\bad_hands", "my style": "my style"}
REQUEST = DrawRequest(
    "a", "", 512, 512, 20, 3.5, (7,), model="m", sampler="Euler", scheduler="normal"
)


def nodes_for(uploads=None, embedded_guidance=False, **changes):
    built = checkpoint_graph(REQUEST._replace(**changes), uploads, CHOICES, embedded_guidance)
    return built.graph.needed_for(built.picture.node).nodes, built.warnings


@pytest.mark.parametrize(
    ("prompt", "translated"),
    [
        ("a ((red)) [fox]", ["a (red:1.21) (fox:0.909091)"]),
        # In ComfyUI, the inner weight would replace the outer.
        ("(a (b:2):1.5)", ["(a :1.5)(b:3)"]),
        (r"smile \(artist\) :)", [r"smile \(artist\) :\)"]),
        ("a BREAK b", ["a ", " b"]),
        (
            "x,BAD_HANDS,(embedding:bad_hands.pt:2)",
            ["x, embedding:neg\\bad_hands ,( embedding:neg\\bad_hands :2)"],
        ),
        ("embedding:../../other", ["embedding :../../other"]),
        ("[a|a]", ["a"]),
        (r"(a\\:2)", ["(a\\ :2)"]),
    ],
)
def test_a_prompt_is_written_in_comfyuis_language(prompt, translated):
    warnings = []
    assert translated_sections(prompt, 20, EMBEDDINGS, warnings) == translated and not warnings


@pytest.mark.parametrize(
    ("prompt", "translated"), [("[a:b:0.2]", "b"), ("[a:b:15]", "a"), ("my style", "my style")]
)
def test_what_that_language_cannot_say_gives_a_warning(prompt, translated):
    warnings = []
    assert (
        translated_sections(prompt, 20, EMBEDDINGS, warnings) == [translated] and len(warnings) == 1
    )


def test_any_prompt_is_only_text_whose_working_brackets_are_paired():
    rng = random.Random(0)
    pieces = [*'()[]:|\\" a', "1.5", "BREAK ", "bad_hands", "embedding:"]
    for _ in range(500):
        prompt = "".join(rng.choices(pieces, k=12))
        for text in translated_sections(prompt, 4, EMBEDDINGS, []):
            brackets = [c for c in text.replace(r"\(", "").replace(r"\)", "") if c in "()"]
            assert brackets == ["(", ")"] * (len(brackets) // 2), prompt


def test_flux_takes_its_guidance_with_its_prompt():
    nodes, _ = nodes_for(embedded_guidance=True)
    assert (nodes["guidance"].inputs["guidance"], nodes["sampler"].inputs["cfg"]) == (3.5, 1)
    assert nodes["checkpoint"].inputs["ckpt_name"] == "sub\\m.safetensors"


def test_image_to_image_runs_the_end_of_the_whole_schedule():
    inputs = nodes_for(Uploads("in.png", None), strength=0.3)[0]["sampler"].inputs
    assert (inputs["steps"], inputs["start_at_step"]) == (20, 14)


def test_hires_fix_runs_all_of_its_steps_and_says_if_its_upscaler_is_another():
    nodes, warnings = nodes_for(hires=HiresPass(768, 768, 0.5, 8, "Latent (nearest)"))
    inputs = nodes["second-sampler"].inputs
    assert (inputs["steps"], inputs["start_at_step"]) == (16, 8)
    assert warnings == ["has no Latent (nearest) upscaler, so nearest-exact was used."]


def test_a_prompt_that_ends_as_a_file_does_is_no_load():
    nodes, _ = nodes_for(prompt="a rubbish.bin")
    assert [node_id for node_id, node in nodes.items() if node.loads_weights] == ["checkpoint"]
