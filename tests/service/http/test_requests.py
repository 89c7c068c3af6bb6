"""Requests as people and OpenAI's clients write them."""

import base64
import json
from typing import Literal, get_args, get_origin, get_type_hints

import openai
import pytest
from openai import types
from openai.types import image_edit_params, image_generate_params

from tests.builders import box_mask, difference, noise, saved
from tests.service.harness import Local, Scripted, result

PICTURE, MASK = saved(noise()), saved(box_mask())
LACKING = {"frame_count", "frame_duration_ms", "svg", "markup"}
LACKING_VALUES = {"transparent", "gif", "svg"}
EXAMPLES = {"n": 2, "output_compression": 50, "partial_images": 1, "frame_count": 2, "mask": MASK}
EXAMPLES |= {"frame_duration_ms": 90, "svg": {"model": "m"}, "markup": PICTURE, "image": PICTURE}


@pytest.fixture
def client(local):
    return openai.OpenAI(base_url=f"{local.url}/v1", api_key="-", max_retries=0)


def literals(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [value for inner in get_args(annotation) for value in literals(inner)]


@pytest.mark.parametrize("route", ["generate", "edit"])
def test_each_field_in_openais_types_works_or_is_refused_by_name(client, route):
    kinds = image_generate_params.ImageGenerateParamsBase, image_edit_params.ImageEditParamsBase
    needed = {"prompt": "x"} | ({"image": PICTURE} if route == "edit" else {})
    for name, annotation in get_type_hints(kinds[route == "edit"]).items():
        for value in literals(annotation) or [EXAMPLES.get(name, "text")]:
            if name in LACKING or value in LACKING_VALUES:
                with pytest.raises(openai.BadRequestError) as refusal:
                    getattr(client.images, route)(**needed | {name: value})
                assert refusal.value.param.startswith(name)
            else:
                reply = getattr(client.images.with_raw_response, route)(**needed | {name: value})
                assert types.ImagesResponse.model_validate_json(reply.text).data


def test_events_have_all_that_openais_types_require(client):
    (made,) = client.images.generate(prompt="x", stream=True)
    (edited,) = client.images.edit(prompt="x", image=PICTURE, stream=True)
    assert types.ImageGenCompletedEvent.model_validate(made.to_dict()).usage.total_tokens == 0
    assert types.ImageEditCompletedEvent.model_validate(edited.to_dict()).size == "64x64"


def reference(data):
    return {"image_url": f"data:image/png;base64,{base64.b64encode(data).decode()}"}


def test_an_edit_as_json_is_the_same_edit(local):
    body = {"prompt": "x", "seed": 1, "images": [reference(PICTURE)], "mask": reference(MASK)}
    as_json, _ = result(local.http.post("/v1/images/edits", json=body))
    assert difference(as_json, result(local.edit(PICTURE, MASK, seed=1))[0]) == 0


@pytest.mark.parametrize(
    ("fields", "param", "cause"),
    [
        (
            {"images": [{"image_url": "http://127.0.0.1:9/a.png"}]},
            "images.image_url",
            "never fetched",
        ),
        ({"images": [{"file_id": "file-1"}]}, "images.file_id", "no stored files"),
        ({"mask": {"file_id": "file-1"}}, "mask.file_id", "no stored files"),
        ({"images": [{"image_url": "data:image/png;base64,é"}]}, "images.image_url", "base64"),
        ({"images": [reference(PICTURE)] * 17}, "images", "at most 16"),
        ({"images": None}, "images", "required"),
    ],
)
def test_a_json_edit_that_cannot_work_is_refused_by_name(local, fields, param, cause):
    body = {"prompt": "x", "images": [reference(PICTURE)]} | fields
    error = local.http.post("/v1/images/edits", json=body).json()["error"]
    assert error["param"] == param
    assert cause in error["message"]


def test_of_several_images_the_first_is_edited(client):
    reply = client.images.edit(prompt="x", image=[saved(noise(80, 64)), PICTURE])
    assert (len(reply.data), reply.amco["rendered_size"]) == (1, "72x56")
    assert "the others were not used" in reply.amco["warnings"][0]


@pytest.mark.parametrize("size", ["96X64", " 96 x 64 ", "96×64", "96*64"])
def test_values_are_read_as_people_type_them(local, size):
    picture, warnings = result(
        local.generate(size=size, output_format="JPG", num_inference_steps=2)
    )
    assert (picture.size, picture.format, warnings) == ((96, 64), "JPEG", "")


def test_no_schema_has_a_pattern_that_a_message_could_show(local):
    assert '"pattern"' not in json.dumps(local.http.get("/openapi.json").json())


def test_a_seed_of_minus_one_is_random(local):
    seeds = {local.generate(seed=-1).json()["amco"]["images"][0]["seed"] for _ in range(3)}
    assert len(seeds) == 3 and min(seeds) >= 0


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"style": "vivid"}, "style has no effect"),
        ({"output_compression": 5}, "output_compression has no effect"),
        ({"negative_prompt": "y", "guidance_scale": 1}, "negative prompt was not used"),
        ({"size": "70x51"}, "multiples of 8"),
    ],
)
def test_what_is_ignored_or_adjusted_is_said(local, fields, warning):
    assert warning in result(local.generate(**fields))[1]


@pytest.mark.parametrize(
    ("size", "usual", "widened"),
    [("128x128", "64x64", "128x128"), ("32x32", "64x64", "32x32"), ("96x96", "96x96", "96x96")],
)
def test_a_size_that_the_model_draws_badly_is_drawn_within_its_range(local, size, usual, widened):
    reply = local.generate(size=size)
    picture, warnings = result(reply)
    assert ("{}x{}".format(*picture.size), reply.json()["amco"]["rendered_size"]) == (size, usual)
    assert bool(warnings) == (size != usual)
    with Local(Scripted(1e-4), area_range=[0.25, 4]) as wide:
        assert wide.generate(size=size).json()["amco"]["rendered_size"] == widened
