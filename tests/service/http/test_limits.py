"""Limits come before work, and all of a request's work counts."""

import base64
import json
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from PIL import Image

from amco_ray.pictures.recipes import Redrawing
from tests.builders import noise, opened, png_of, saved
from tests.commands import eventually
from tests.service.harness import Local, Scripted, metric

PICTURE = saved(noise())
AS_TEXT = base64.b64encode(PICTURE).decode()
LARGE = saved(Image.new("L", (2100, 2100)))
ROUTES = {
    "/v1/images/generations": {},
    "/v1/images/edits": {"images": [{"image_url": AS_TEXT}]},
    "/sdapi/v1/txt2img": {},
    "/sdapi/v1/img2img": {"init_images": [AS_TEXT], "mask": AS_TEXT},
}
PADDING = " " * 5000


def refusal(response, status=400):
    assert response.status_code == status, response.text[:300]
    assert len(response.content) < 1000
    return response.json()["error"]["param"], response.json()["error"]["message"]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("headers", [{}, {"prefer": "respond-async"}], ids=["plain", "job"])
@pytest.mark.parametrize("prompt", ["<lora:a:1>" * 500, f"<lora:a:1>{PADDING}"], ids=len)
def test_a_prompt_is_measured_as_it_arrived(local, route, headers, prompt):
    response = local.http.post(route, json=ROUTES[route] | {"prompt": prompt}, headers=headers)
    expected = f"prompt: {len(prompt)} characters is above the limit of 4000"
    assert refusal(response) == ("prompt", expected)


@pytest.mark.parametrize(
    ("route", "fields", "param"),
    [
        ("/v1/images/generations", {"model": f"emulated{PADDING}"}, "model"),
        ("/v1/images/generations", {"user": PADDING}, "user"),
        ("/v1/images/generations", {"sampler": f"Euler{PADDING}"}, "sampler"),
        ("/v1/images/generations", {"output_format": f"png{PADDING}"}, "output_format"),
        ("/v1/images/generations", {"loras": [{"name": f"a{PADDING}"}]}, "loras"),
        ("/v1/images/edits", {"loras": f'["a"{PADDING}]'}, "loras"),
        ("/sdapi/v1/txt2img", {"scheduler": PADDING}, "scheduler"),
        ("/sdapi/v1/img2img", {"override_settings": {"a": {"b": [PADDING]}}}, "override_settings"),
        ("/sdapi/v1/txt2img", {"novelty": [10**600] * 10}, "novelty"),
        ("/sdapi/v1/options", {"sd_model_checkpoint": PADDING}, "sd_model_checkpoint"),
    ],
)
def test_so_is_every_other_text(local, route, fields, param):
    response = local.http.post(route, json=ROUTES.get(route, {}) | {"prompt": "x"} | fields)
    named, message = refusal(response)
    assert named == param and "above the limit of 4000" in message


def test_a_script_that_is_off_may_keep_its_picture_which_is_not_sent_back(local):
    scripts = {"ControlNet": {"args": [{"enabled": False, "image": "A" * 100_000}]}}
    response = local.http.post("/sdapi/v1/txt2img", json={"alwayson_scripts": scripts})
    assert response.status_code == 200 and len(response.content) < 10_000


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("digits", [600, 3000])
def test_huge_numbers_are_client_errors(local, route, digits):
    names = ("batch_size", "n_iter") if "sdapi" in route else ("n",)
    numbers = "".join(f'"{name}": {"9" * digits}, ' for name in names)
    body = "{" + numbers + json.dumps(ROUTES[route] | {"prompt": "x"})[1:]
    assert refusal(
        local.http.post(route, content=body, headers={"content-type": "application/json"})
    )


@pytest.mark.parametrize("at", [33, -12], ids=["before its pixels", "after them"])
def test_a_picture_of_countless_empty_parts_is_refused(local, at):
    empty_chunk = b"\0\0\0\0prVt" + zlib.crc32(b"prVt").to_bytes(4)
    param, message = refusal(local.edit(PICTURE[:at] + empty_chunk * 150_000 + PICTURE[at:]))
    assert param == "image" and "too many parts" in message


def test_so_are_the_texts_of_a_form(local):
    assert refusal(local.edit(PICTURE, loras=f'["a"{PADDING}]'))[0] == "loras"


@pytest.mark.parametrize("route", ["/sdapi/v1/img2img", "/v1/images/edits"])
@pytest.mark.parametrize(
    ("content_type", "body"),
    [
        ("application/json", b'{"novelty": [' + b"0," * 100_000 + b"0]}"),
        ("application/x-www-form-urlencoded", b"a&" * 100_000),
    ],
    ids=["json", "form"],
)
def test_a_body_of_countless_values_is_refused_unparsed(local, route, content_type, body):
    response = local.http.post(route, content=body, headers={"content-type": content_type})
    assert "limit of 28000 values" in refusal(response, 413)[1]


def test_a_request_whose_pictures_are_too_many_pixels_together_is_refused_by_its_headers(local):
    header_alone = png_of(7000, 7000, 1, 0, b"")
    param, message = refusal(local.edit(header_alone, n=17))
    assert param == "n" and f"{17 * 7000 * 7000} pixels in all its pictures" in message


@pytest.mark.parametrize("size", ["64x64", "auto"])
def test_a_requests_pixels_count_whether_or_not_it_names_its_size(size):
    with Local(Scripted(), limits={"request_pixels": 2 * 64 * 64}) as local:
        assert local.generate(2, size=size).status_code == 200
        field, message = refusal(local.generate(3, size=size))
    assert field == "n" and "12288 pixels" in message


@pytest.fixture
def hold_large_pictures(monkeypatch):
    """Makes their decoding or their pasting wait. Gives the pictures held, and the release."""
    held, release = [], threading.Event()

    def hold(stage):
        method = {"decoding": "__init__", "pasting": "assemble"}[stage]
        original = getattr(Redrawing, method)

        def slowly(edit, *arguments):
            done = original(edit, *arguments)
            if edit.size == (2100, 2100):
                held.append(edit)
                release.wait(30)
            return done

        monkeypatch.setattr(Redrawing, method, slowly)
        return held, release

    yield hold
    release.set()


STAGES = pytest.mark.parametrize("stage", ["decoding", "pasting"])


@STAGES
def test_work_on_pictures_counts_toward_the_deadline(local, hold_large_pictures, stage):
    hold_large_pictures(stage)
    assert "deadline of 1.5 s passed" in refusal(local.edit(LARGE, deadline_s=1.5), 504)[1]


def test_a_default_deadline_is_not_used_up_before_admission_grants_it(monkeypatch):
    def slowly(*arguments, decode=Redrawing.__init__):
        time.sleep(2.1)
        decode(*arguments)

    monkeypatch.setattr(Redrawing, "__init__", slowly)
    with Local(Scripted(), deadline_per_image_s=2) as local:
        response = local.edit(PICTURE)
    assert response.status_code == 200, response.text
    assert response.json()["amco"]["deadline_s"] == 2


@STAGES
def test_work_on_pictures_counts_toward_the_queue_and_the_make_span(hold_large_pictures, stage):
    held, release = hold_large_pictures(stage)
    with Local(Scripted(), limits={"queued_images": 4}) as local, ThreadPoolExecutor() as pool:
        edit = pool.submit(local.edit, LARGE, n=2)
        eventually(lambda: held and not local.backlog())
        status = local.generate(3).status_code
        time.sleep(0.5)
        release.set()
        assert status == 429
        assert edit.result().json()["amco"]["makespan_s"] > 0.5
        assert metric(local.url, "amco_makespan_part_seconds_sum", part="pictures") > 0.5


@STAGES
def test_large_pictures_hold_up_no_small_one(local, hold_large_pictures, stage):
    held, release = hold_large_pictures(stage)
    with ThreadPoolExecutor() as pool:
        large = [pool.submit(local.edit, LARGE) for _ in range(3)]
        eventually(lambda: len(held) == 2)
        assert local.edit(PICTURE).status_code == 200
        assert len(held) == 2 and not any(each.done() for each in large)
        release.set()
        assert [each.result().status_code for each in large] == [200] * 3


@pytest.mark.parametrize("how", ["whole", "stream", "job"])
def test_a_large_reply_that_is_sent_in_parts_is_whole(local, how):
    picture, mask = noise(900, 900), Image.new("L", (900, 900))
    mask.paste(255, (0, 0, 8, 8))
    files = {"image": saved(picture), "mask": saved(mask)}
    fields = {"prompt": "x", "n": 2, "stream": how == "stream"}
    headers = {"prefer": "respond-async"} if how == "job" else {}
    response = local.http.post("/v1/images/edits", data=fields, files=files, headers=headers)
    if how == "job":
        job = response.headers["location"]
        data = eventually(lambda: local.http.get(job).json().get("data"))
    elif how == "stream":
        data = [json.loads(line[6:]) for line in response.text.split("\n") if line[:5] == "data:"]
    else:
        data = response.json()["data"]
    kept = (8, 8, 900, 900)
    pixels = [opened(each["b64_json"]).crop(kept).tobytes() for each in data]
    assert pixels == [picture.crop(kept).tobytes()] * 2
