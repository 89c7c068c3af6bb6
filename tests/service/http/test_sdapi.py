"""AUTOMATIC1111's dialect, through the `webuiapi` client."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import webuiapi
from PIL import Image

from amco_ray.service.config import Emulation
from tests.builders import box_mask, difference, noise
from tests.commands import eventually
from tests.service.harness import Local, Scripted, result

SIZE = {"width": 64, "height": 64}


def client(local, user="me"):
    api = webuiapi.WebUIApi(
        baseurl=f"{local.url}/sdapi/v1", username=user, password=local.key or "-"
    )
    api.session.trust_env = False
    return api


def test_it_draws_what_the_other_dialect_draws(service):
    service.key = None
    api, prompt = client(service), "a red circle on a blue background"
    drawn = api.txt2img(prompt=prompt, seed=3, batch_size=2, n_iter=2, cfg_scale=2, steps=8, **SIZE)
    assert (drawn.info["all_seeds"], drawn.json["amco"]["warnings"]) == ([3, 4, 5, 6], [])
    line = "Steps: 8, Sampler: Euler a, CFG scale: 2, Seed: 6, Size: 64x64, Model: demo-model"
    line += ", Prompt syntax: a1111"
    assert drawn.images[3].info["parameters"] == drawn.info["infotexts"][3] == f"{prompt}\n{line}"
    body = {"prompt": prompt, "seed": 6, "steps": 8, "sampler": "Euler a"}
    other = api.session.post(f"{service.url}/v1/images/generations", json=body)
    assert difference(drawn.images[3], result(other)[0]) <= 2


@pytest.mark.parametrize("form", ["white", "opaque", "inverted"])
def test_inpainting_changes_only_the_masked_part(local, form):
    picture, mask = noise(96, 64), box_mask((96, 64))
    given_mask = {
        "white": mask,
        "opaque": Image.merge("RGBA", [Image.new("L", mask.size)] * 3 + [mask]),
        "inverted": mask.point(lambda value: 255 - value),
    }[form]
    options = {"mask_blur": 0, "inpainting_mask_invert": int(form == "inverted")}
    drawn = client(local).img2img([picture], mask_image=given_mask, **options).image
    assert (
        (np.asarray(drawn) != np.asarray(picture)).any(2) == (np.asarray(mask) > 0)
    ).mean() > 0.999


def test_a_blurred_mask_blends_and_a_whole_picture_takes_the_size_asked(local):
    api, picture = client(local), noise()
    changed = (np.asarray(api.img2img([picture], mask_image=box_mask()).image) != picture).any(2)
    assert changed[32, 14] and not changed[32, 1]
    assert api.img2img([picture], width=80, height=80).image.size == (80, 80)


def test_a_switch_of_model_is_the_callers_own():
    backend = Scripted()
    backend._times = Emulation(per_image_s=0.01, models=("first", "second v1.5"))
    backend.rescan()
    with Local(backend, key="k") as local:
        api, other = client(local), client(local, "other")
        assert api.util_get_model_names() == ["first", "second v1.5"]
        api.util_set_model("second")
        api.set_options(api.get_options())
        assert [each.txt2img(**SIZE).info["sd_model_name"] for each in (api, other)] == [
            "second v1.5",
            "first",
        ]
        plain = api.session.post(f"{local.url}/v1/images/generations", json={"prompt": "x"})
        assert plain.json()["amco"]["model"] == "first"
        assert "the nearest are" in api.set_options({"sd_model_checkpoint": "third"})["detail"]
        own = other.txt2img(
            override_settings={"sd_model_checkpoint": "second v1.5.safetensors [0123456789]"},
            **SIZE,
        )
        assert (own.info["sd_model_name"], other.util_get_current_model()) == (
            "second v1.5",
            "first",
        )


def test_progress_and_interrupt_concern_the_caller_alone():
    with Local(backend := Scripted()) as local, ThreadPoolExecutor() as pool:
        release = threading.Event()
        backend.before = lambda order: release.wait(30)
        asked = [pool.submit(client(local).txt2img, **SIZE)]
        eventually(local.backlog)
        asked.append(pool.submit(client(local, "other").txt2img, **SIZE))
        eventually(lambda: local.backlog() == 2)
        eventually(lambda: client(local).get_progress()["progress"] > 0)
        assert client(local, "idle").get_progress()["state"]["job_count"] == 0
        client(local).interrupt()
        assert asked[0].result().images == []
        release.set()
        assert len(asked[1].result().images) == 1


@pytest.mark.parametrize(
    ("field", "value", "named"),
    [
        ("restore_faces", True, "restore_faces"),
        ("script_name", "x/y/z plot", "script_name"),
        ("alwayson_scripts", {"ControlNet": {"args": [{"model": "canny"}]}}, "ControlNet"),
        ("override_settings", {"eta_noise_seed_delta": 31337}, "eta_noise_seed_delta"),
        ("sampler_name", "Hoyn", "sampler_name"),
        ("batch_size", 65, "limit of 64"),
    ],
)
def test_what_we_lack_is_refused_by_name(local, field, value, named):
    response = local.http.post("/sdapi/v1/txt2img", json={field: value})
    assert response.status_code == 400 and named in response.json()["detail"]


def test_sillytaverns_neutral_fields_and_menus_are_accepted(local):
    body = {
        **dict.fromkeys(("restore_faces", "enable_hr", "do_not_save_grid"), False),
        "hr_upscaler": "Latent",
        "hr_scale": 1.0,
        "denoising_strength": 0.7,
        "clip_skip": 1,
        "override_settings": {"CLIP_stop_at_last_layers": 1, "sd_vae": "Automatic"},
        "alwayson_scripts": {"ADetailer": {"args": [False]}},
        "sampler_name": "DDIM",
        "scheduler": "normal",
        "auth": "me:secret",
        "novelty": 1,
    }
    response = local.http.post("/sdapi/v1/txt2img", json=body)
    assert response.json()["amco"]["warnings"] == ["novelty has no effect here, and was ignored."]
    assert "secret" not in response.text
    for menu in ("samplers", "schedulers", "upscalers", "latent-upscale-modes", "sd-vae", "loras"):
        assert isinstance(local.http.get(f"/sdapi/v1/{menu}").json(), list)


def test_basic_auth_needs_the_key_and_lets_no_other_site_in():
    with Local(Scripted(), key="k:1") as local:

        def status(password, **headers):
            return local.http.post(
                "/sdapi/v1/txt2img", json={}, auth=("me", password), headers=headers
            ).status_code

        assert [status("k:1"), status("k"), status("k:1", origin="http://other.example")] == [
            200,
            401,
            403,
        ]


@pytest.mark.parametrize("wanted", [True, False])
def test_parameters_hold_any_script_and_can_be_turned_off(wanted):
    with Local(Scripted(), png_parameters=wanted) as local:
        for size in ("64x64", "200x200"):
            info = result(local.generate(prompt="猫", size=size))[0].info
            assert info.get("parameters", "").startswith("猫\nSteps: 20") == wanted
