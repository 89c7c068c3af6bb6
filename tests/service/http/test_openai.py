"""The stock client against `amco serve`, with real diffusion."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openai
import pytest
from PIL import Image, ImageOps

from amco_ray.experiments.demo_model.scenes import Scene
from tests.builders import box_mask, difference, opened, random_policy_file, saved
from tests.commands import eventually
from tests.service.harness import metric

SCENE = Scene("red", "circle", "blue")
PICTURE = SCENE.draw(np.random.default_rng(0))


@pytest.fixture
def client(service):
    return openai.OpenAI(base_url=f"{service.url}/v1", api_key="unused", max_retries=0)


def pictures(reply):
    return [opened(each.b64_json) for each in reply.data]


def test_n_images_come_from_several_workers_and_depend_on_their_seeds_alone(client):
    reply = client.images.generate(prompt=SCENE.prompt(), n=16, extra_body={"seed": 10})
    assert {image["node"] for image in reply.amco["images"]} == {"node-0", "node-1"}
    assert sum(shard["images"] for shard in reply.amco["plan"]) == 16
    assert all(SCENE.colours_match(picture) for picture in pictures(reply))
    assert difference(*pictures(reply)[:2]) > 50
    for index in (0, 7, 15):
        alone = client.images.generate(prompt=SCENE.prompt(), extra_body={"seed": 10 + index})
        assert difference(pictures(alone)[0], pictures(reply)[index]) <= 2


@pytest.mark.parametrize(
    ("output_format", "size"), [("png", "1024x1024"), ("jpeg", "96x64"), ("webp", "70x51")]
)
def test_formats_sizes_and_harmless_fields(client, output_format, size):
    reply = client.images.generate(
        prompt="a very long prompt " * 20, model="dall-e-3", size=size, output_format=output_format,
        quality="hd", style="vivid", user="me", response_format="b64_json", moderation="low",
        background=None, output_compression=80, extra_body={"steps": 2, "negative_prompt": "green"},
    )  # fmt: skip
    (picture,) = pictures(reply)
    assert (picture.format.lower(), f"{picture.width}x{picture.height}") == (output_format, size)


def test_streaming_sends_each_image(client):
    request = {"prompt": SCENE.prompt(), "n": 4, "extra_body": {"seed": 1, "steps": 3}}
    events = list(client.images.generate(stream=True, partial_images=2, **request))
    whole = pictures(client.images.generate(**request))
    assert [event.type for event in events] == ["image_generation.completed"] * 4
    for event in events:
        assert difference(opened(event.b64_json), whole[event.amco["images"][0]["index"]]) <= 2


def test_inpainting_draws_the_prompt_inside_the_transparent_part_only(client):
    mask = PICTURE.copy()
    mask.putalpha(ImageOps.invert(box_mask(box=(2, 2, 62, 62))))
    wanted = Scene("yellow", "square", "blue")
    request = {
        "image": saved(PICTURE),
        "mask": saved(mask),
        "prompt": wanted.prompt(),
        "extra_body": {"seed": 0},
    }
    result = pictures(client.images.edit(n=2, **request))[0]
    assert wanted.colours_match(result)
    assert difference(result.crop((0, 0, 64, 2)), PICTURE.crop((0, 0, 64, 2))) == 0
    (event,) = client.images.edit(stream=True, **request)
    assert event.type == "image_edit.completed"
    assert difference(opened(event.b64_json), result) <= 2


@pytest.mark.parametrize("width", [96, 192])
def test_a_circle_drawn_in_a_wide_picture_is_round(client, width):
    picture = saved(Image.new("RGB", (width, 64), (40, 80, 220)))
    mask = saved(box_mask((width, 64), (width // 8, 8, width * 7 // 8, 56)))
    extra, ratios = {"seed": 0, "steps": 10}, []
    for each in pictures(
        client.images.edit(image=picture, mask=mask, prompt=SCENE.prompt(), n=5, extra_body=extra)
    ):
        rows, columns = np.nonzero(np.asarray(each)[..., 0] > 150)
        ratios.append(np.ptp(columns) / np.ptp(rows))
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


def test_image_to_image_stays_near_its_source_at_low_strength(client):
    extra = {"strength": 0.1, "seed": 0}
    reply = client.images.edit(image=[saved(PICTURE)], prompt="a green cross", extra_body=extra)
    assert SCENE.colours_match(pictures(reply)[0])


def test_models_and_errors_take_openais_shape(client):
    assert [model.id for model in client.models.list()] == ["demo-model"]
    assert client.models.retrieve("demo-model").id == "demo-model"
    with pytest.raises(openai.BadRequestError) as refusal:
        client.images.generate(prompt="x", response_format="bytes")
    assert refusal.value.param == "response_format"


def test_twenty_mixed_requests_at_once_get_their_own_images_across_a_policy_swap(
    client, service, amco, tmp_path
):
    def request(index):
        prompt = Scene.random(np.random.default_rng(index)).prompt()
        common = {"prompt": prompt, "n": 1 + index % 3, "extra_body": {"seed": index, "steps": 4}}
        if index % 4 == 0:
            return pictures(
                client.images.edit(image=saved(PICTURE), mask=saved(box_mask()), **common)
            )
        if index % 4 == 1:
            return pictures(client.images.edit(image=saved(PICTURE), **common))
        return pictures(client.images.generate(size=f"64x{32 * (index % 4)}", **common))

    (tmp_path / "two.safetensors").write_bytes(random_policy_file(nodes=2).to_bytes())
    expected = [request(index) for index in range(20)]
    try:
        with ThreadPoolExecutor(20) as pool:
            replies = pool.map(request, range(20))
            assert amco("swap", "two.safetensors", "--url", service.url).status == 0
        for alone, together in zip(expected, replies, strict=True):
            assert all(difference(*pair) <= 2 for pair in zip(alone, together, strict=True))
        other = amco("status", "--json", "--url", service.url).json()["nodes"][1]["url"]
        assert metric(other, "amco_policy_info", policy="two") == 1
    finally:
        amco("swap", "adqn-rank", "--url", service.url)


def test_the_live_log_trains_a_policy_that_the_service_takes(amco, client, service, shared_ray):
    for count in (8, 4, 6):
        client.images.generate(prompt="x", n=count, extra_body={"steps": 2})
    eventually(lambda: list(service.log.glob("*.parquet")))
    report = amco("train", service.log, "--episodes", 2, "--out", "own", "--json").json()
    assert report["shipped"]["tasks"] == report["tasks"]
    try:
        assert "Now serving own" in amco("swap", report["file"], "--url", service.url).out
        assert client.images.generate(prompt="x", extra_body={"steps": 1}).amco["policy"] == "own"
    finally:
        amco("swap", "adqn-rank", "--url", service.url)
