"""AUTOMATIC1111's and Forge's settings, menus and replies."""

import base64
import json

import numpy as np
import pytest
import webuiapi
from PIL import Image

from amco_ray.service.http.sdapi.choices import CallerChoices
from amco_ray.service.http.sdapi.progress import _steps_done
from amco_ray.service.messages import DrawRequest, HiresPass
from tests.builders import box_mask, difference, noise, saved
from tests.service.harness import Local
from tests.service.http.test_sdapi import SIZE, client
from tests.service.stocked import Stocked, arrived, model

FLUX = {"override_settings": {"sd_model_checkpoint": "flux"}}
HIRES = {"enable_hr": True}


@pytest.fixture(scope="module")
def local():
    with Local(Stocked()) as running:
        yield running


def txt2img(local, **body):
    return local.http.post("/sdapi/v1/txt2img", json=body)


def overriding(**settings):
    return {"override_settings": settings}


@pytest.mark.parametrize(
    ("sampler", "schedule", "drawn", "warned"),
    [
        ("Euler a", "karras", ("Euler a", "karras"), False),
        ("k_euler_a", "", ("Euler a", None), False),
        ("Heun", "SGM Uniform", ("Heun", "sgm_uniform"), False),
        ("DPM++ 2M", "", ("DPM++ 2M", None), False),
        ("DPM++ 2M", "Automatic", ("DPM++ 2M", "karras"), False),
        ("DPM++ 3M SDE", "", ("DPM++ 3M SDE", "exponential"), False),
        ("DDIM", "normal", ("DDIM", None), False),
        ("DPM++ 2M Karras", "Normal", ("DPM++ 2M", "karras"), False),
        ("", "normal", (None, None), False),
        ("Heun", "normal", ("Heun", "normal"), False),
        ("", "Karras", ("DPM++ 2M", "karras"), False),
        ("", "Automatic", (None, None), False),
        ("Euler", "Align Your Steps GITS", ("Euler", "align_your_steps"), True),
        ("Euler", "Karras Dynamic", ("Euler", "karras"), True),
        ("DPM++ 2M", "Bong Tangent", ("DPM++ 2M", "karras"), True),
    ],
)
def test_any_sampler_takes_any_schedule(local, sampler, schedule, drawn, warned):
    request, warnings = arrived(local, txt2img(local, sampler_name=sampler, scheduler=schedule))
    assert ((request.sampler, request.scheduler), len(warnings)) == (drawn, warned)


@pytest.mark.parametrize(
    ("body", "field", "value", "warning"),
    [
        (overriding(CLIP_stop_at_last_layers=2), "clip_skip", 2, ""),
        ({"clip_skip": 3, **overriding(CLIP_stop_at_last_layers=1)}, "clip_skip", 3, ""),
        ({"clip_skip": -1, **overriding(sd_model_checkpoint="anime")}, "clip_skip", 2, ""),
        (overriding(sd_vae="kl-f8.vae.pt"), "vae", "kl-f8", ""),
        (overriding(sd_vae="None", sd_model_checkpoint="anime"), "vae", None, ""),
        (overriding(sd_vae="N/A", sd_model_checkpoint="anime"), "vae", "kl-f8", ""),
        (
            overriding(forge_additional_modules=["clip_l.safetensors", "C:\\VAE\\ft-mse.sft"]),
            "vae",
            "ft-mse",
            "'clip_l.safetensors' was ignored",
        ),
        ({"prompt": "(a:1.2)", "prompt_syntax": "plain"}, "prompt_syntax", "plain", ""),
        ({"prompt": "(a:1.2)"}, "prompt", "(a:1.2)", ""),
        ({"cfg_scale": 1, "distilled_cfg_scale": 2.5, **FLUX}, "guidance_scale", 2.5, ""),
        ({"cfg_scale": 1, **FLUX}, "guidance_scale", 3.5, ""),
        ({"cfg_scale": 4, **FLUX}, "guidance_scale", 4, ""),
        ({"cfg_scale": 7, "distilled_cfg_scale": 3, **FLUX}, "guidance_scale", 3, "cfg_scale was"),
        ({"cfg_scale": 1, "distilled_cfg_scale": 3.5}, "guidance_scale", 1, ""),
        (
            {"cfg_scale": 1, "distilled_cfg_scale": 3.5, **overriding(sd_model_checkpoint="lcm")},
            "guidance_scale",
            1,
            "",
        ),
        (
            {"enable_hr": "", "hr_scale": "", "hr_resize_x": 7.5, "hr_upscaler": 0},
            "hires",
            None,
            "",
        ),
        ({"clip_skip": True}, "clip_skip", 1, ""),
        (overriding(sd_vae="None"), "wants_built_in_vae", True, ""),
        ({"hr_scale": 0, "denoising_strength": 0, "hr_prompt": "y"}, "hires", None, ""),
        (
            {"hr_resize_y": 96, "hr_second_pass_steps": 7, "hr_upscaler": "None", **HIRES},
            "hires",
            (96, 96, 0.75, 7, "Lanczos"),
            "",
        ),
        (
            {"hr_upscaler": "4x-Ultra", **HIRES},
            "hires",
            (128, 128, 0.75, 20, "Lanczos"),
            "4x-Ultra",
        ),
        ({"denoising_strength": 0, **HIRES}, "hires", (128, 128, 0.01, 20, "Latent"), "raised"),
        ({"prompt": "x", "hr_prompt": "y", **HIRES}, "prompt", "x", "hr_prompt was ignored"),
        (
            {
                "prompt": "x",
                "hr_prompt": "x",
                "hr_additional_modules": ["Use same choices"],
                **HIRES,
            },
            "prompt",
            "x",
            "",
        ),
    ],
)
def test_settings_reach_the_worker(local, body, field, value, warning):
    request, warnings = arrived(local, txt2img(local, **body))
    assert getattr(request, field) == value
    assert [warning in each for each in warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("body", "param"),
    [
        (overriding(CLIP_stop_at_last_layers=13), "CLIP_stop_at_last_layers"),
        ({"clip_skip": [2]}, "clip_skip"),
        (overriding(sd_vae=5), "sd_vae"),
        (overriding(sd_vae="other"), "vae"),
        (overriding(forge_additional_modules=[5]), "forge_additional_modules"),
        ({"hr_scale": 0.5, **HIRES}, "hr_scale"),
        ({"hr_resize_x": -8, **HIRES}, "hr_resize_x"),
        ({"denoising_strength": 2, **HIRES}, "denoising_strength"),
    ],
)
def test_a_bad_setting_is_refused_by_name(local, body, param):
    assert txt2img(local, **body).json()["error"]["param"] == param


@pytest.mark.parametrize("route", ["txt2img", "img2img"])
@pytest.mark.parametrize("guidance", [{}, {"cfg_scale": 1}])
def test_reading_a_body_looks_for_an_unlisted_model_once(tmp_path, monkeypatch, route, guidance):
    """A service with one model takes any name for it, but scans its disks at each look."""
    nodes = [{"name": "w0", "remote": "http://127.0.0.1:9"}]  # the harness never calls it
    body = overriding(sd_model_checkpoint="unlisted") | guidance
    if route == "img2img":
        body["init_images"] = [base64.b64encode(saved(noise())).decode()]
    with Local(Stocked({"only": model("only")}), workflows_dir=tmp_path, nodes=nodes) as local:
        scans = []
        rescan = local.station.workers.rescan
        monkeypatch.setattr(local.station.workers, "rescan", lambda: scans.append(1) or rescan())
        assert local.http.post(f"/sdapi/v1/{route}", json=body).status_code == 200
    assert len(scans) == 2  # one for the body, and one when the station prepares the request


def test_hires_fix_through_the_client_and_its_info(local):
    drawn = client(local).txt2img(
        enable_hr=True,
        hr_scale=1.5,
        hr_upscaler=webuiapi.HiResUpscaler.LatentNearestExact,
        denoising_strength=0.5,
        negative_prompt="y",
        subseed=7,
        batch_size=2,
        sampler_name="DPM++ 2M",
        **SIZE,
    )
    assert (drawn.image.size, drawn.json["amco"]["warnings"]) == ((96, 96), [])
    expected = {
        "width": 64,
        "all_negative_prompts": ["y", "y"],
        "subseed": 7,
        "all_subseeds": [7, 8],
        "subseed_strength": 0,
        "sd_model_hash": None,
        "sampler_name": "DPM++ 2M Karras",
        "denoising_strength": 0.5,
        "extra_generation_params": {
            "Denoising strength": 0.5,
            "Hires upscale": 1.5,
            "Hires steps": 20,
            "Hires upscaler": "Latent (nearest-exact)",
            "Schedule type": "Karras",
        },
    }
    assert {key: drawn.info[key] for key in expected} == expected


def test_info_has_the_keys_of_automatic1111(local):
    keys = """prompt all_prompts negative_prompt all_negative_prompts seed all_seeds subseed
        all_subseeds subseed_strength width height sampler_name cfg_scale steps batch_size
        restore_faces face_restoration_model sd_model_name sd_model_hash sd_vae_name sd_vae_hash
        seed_resize_from_w seed_resize_from_h denoising_strength extra_generation_params
        index_of_first_image infotexts styles job_timestamp clip_skip
        is_using_inpainting_conditioning version"""
    assert sorted(json.loads(txt2img(local).json()["info"])) == sorted(keys.split())


def test_progress_counts_the_steps_of_both_passes():
    request = DrawRequest("", "", 64, 64, 20, 7, (0,), hires=HiresPass(128, 128, 0.5, 10))
    # The second pass's steps take four times as long, so the first pass is a third of the time.
    assert [_steps_done(request, share) for share in (0.25, 0.5, 0.99)] == [
        (15, 30),
        (22, 30),
        (29, 30),
    ]


def test_options_are_the_callers_own_survive_being_posted_back_and_are_saved(local):
    def settings(api, **more):
        info = api.txt2img(**SIZE, **more).info
        return info["sd_vae_name"], info["clip_skip"]

    api, other = client(local, "chooser"), client(local, "other")
    api.set_options({"sd_vae": "FT-MSE.safetensors", "CLIP_stop_at_last_layers": 3})
    for each in (api, other):
        each.set_options(each.get_options() | {"sd_model_checkpoint": "anime"})
    assert "no VAE" in api.set_options({"sd_vae": "x", "CLIP_stop_at_last_layers": 4})["detail"]
    assert (settings(api), settings(other)) == (("ft-mse", 3), ("kl-f8", 2))
    assert settings(api, **overriding(sd_vae="None", CLIP_stop_at_last_layers=1)) == (None, 1)

    after_restart = CallerChoices(local.config.state_folder / "choices" / "w0.json")
    assert list(after_restart._choices.values()) == [("anime", "ft-mse", 3), ("anime", None, None)]

    api.set_options({"forge_additional_modules": [], "CLIP_stop_at_last_layers": 1})
    assert settings(api) == ("kl-f8", 2)
    api.set_options({"forge_additional_modules": ["ft-mse.safetensors"]})
    assert api.get_options()["sd_vae"] == "ft-mse"


def test_the_menus_list_what_requests_take(local):
    api = client(local)
    for sampler in api.get_samplers():
        body = {"sampler_name": sampler["aliases"][0], "steps": 1}
        request, warnings = arrived(local, txt2img(local, **body))
        assert (request.sampler, warnings) == (sampler["name"].removesuffix(" Karras"), [])
    assert {"automatic", "karras", "sgm_uniform"} <= set(api.util_get_scheduler_names())
    assert [each["name"] for each in api.get_upscalers()] == ["None", "Lanczos", "Nearest"]
    latent = [each.value for each in webuiapi.HiResUpscaler if each.name.startswith("Latent")]
    assert [each["name"] for each in api.get_latent_upscale_modes()] == latent
    assert api.get_sd_vae()[1] == {"model_name": "kl-f8", "filename": "anime/kl-f8.vae.pt"}
    embeddings = {kind: list(names) for kind, names in api.get_embeddings().items()}
    assert embeddings == {"loaded": ["EasyNegative", "my cat"], "skipped": ["trap"]}
    aliases = {each["name"]: each["alias"] for each in api.get_loras()}
    assert [aliases[name] for name in ("ink", "oil", "l0")] == ["InkStyle_v2", "oil", "l0"]
    for kind in ("vae", "embeddings"):
        assert local.http.post(f"/sdapi/v1/refresh-{kind}").status_code == 200


def test_a_mask_of_another_size_is_scaled_over_each_picture(local):
    pictures, mask = [noise(96, 64), noise(64, 128)], box_mask((32, 32), (16, 0, 32, 32))
    drawn = client(local).img2img(pictures, mask_image=mask, mask_blur=0, batch_size=2)
    for picture, result in zip(pictures, drawn.images, strict=True):
        changed, half = (np.asarray(result) != picture).any(2), picture.width // 2
        assert not changed[:, : half - 2].any() and changed[:, half + 2 :].mean() > 0.99
    assert "The mask was scaled from 32x32 to 96x64." in drawn.json["amco"]["warnings"]


def test_a_blank_mask_is_plain_img2img(local):
    api, options = client(local), {"seed": 1, "width": 80, "height": 80}
    masked = api.img2img([noise()], mask_image=Image.new("L", (64, 64)), **options)
    assert difference(masked.image, api.img2img([noise()], **options).image) == 0
    assert "The mask is blank" in masked.json["amco"]["warnings"][0]


@pytest.mark.parametrize("mask", [None, box_mask()])
def test_a_strength_of_0_gives_the_picture_back_and_draws_nothing(local, mask):
    drawn_before = len(local.backends[0].requests)
    reply = client(local).img2img(
        [noise()], mask_image=mask, denoising_strength=0, batch_size=2, seed=5, **SIZE
    )
    assert [difference(image, noise()) for image in reply.images] == [0, 0]
    assert (reply.info["all_seeds"], reply.info["denoising_strength"]) == ([5, 6], 0)
    assert len(local.backends[0].requests) == drawn_before


@pytest.mark.parametrize("steps", [1, 3, 20, 49, 125])
def test_a_strength_too_small_for_a_step_gets_one(local, steps):
    reply = client(local).img2img([noise()], denoising_strength=0.001, steps=steps, **SIZE)
    assert int(steps * local.backends[0].requests[-1].strength) == 1
    assert "for one whole step" in reply.json["amco"]["warnings"][0]
