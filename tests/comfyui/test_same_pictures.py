"""One file, one models folder and one request, drawn by the service and by a real ComfyUI."""

import itertools
import os
from typing import NamedTuple

import pytest

from amco_ray.service.config import load_service
from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend
from tests.builders import difference
from tests.comfyui.server import ComfyUI, graph_for
from tests.service.harness import Local, result
from tests.service.worker import lora_files

REQUEST = {
    "model": "small",
    "prompt": "a red fox in the snow",
    "negative_prompt": "blurry",
    "size": "32x32",
    "seed": 7,
    "steps": 5,
    "guidance_scale": 4,
    "sampler": "euler",
    "scheduler": "normal",
}
SCHEDULES = ("normal", "karras", "exponential", "sgm_uniform", "simple", "ddim_uniform")
SAMPLERS = (
    *("euler", "euler_ancestral", "heun", "heunpp2", "dpm_2", "dpm_2_ancestral", "lms", "dpm_fast"),
    *("dpmpp_2s_ancestral", "dpmpp_sde", "dpmpp_sde_gpu", "dpmpp_2m", "dpmpp_2m_sde"),
    *("dpmpp_2m_sde_gpu", "dpmpp_3m_sde", "dpmpp_3m_sde_gpu", "ddpm", "lcm", "ddim", "uni_pc"),
    "uni_pc_bh2",
)
# docs/samplers.md lists these, with the reason.
KNOWN_TO_DIFFER = {("dpmpp_sde", "karras"), ("dpmpp_2m_sde", "karras")}
TOLERANCE = 2
PLAINLY_ANOTHER_PICTURE = 10


class Judge(NamedTuple):
    service: Local
    comfyui: ComfyUI
    pipeline: object
    models: object

    def ours(self, **changes):
        picture, warnings = result(self.service.generate(**REQUEST | changes))
        assert not warnings or changes.get("sampler") == "dpm_fast"
        return picture

    def both(self, lora=None, **changes):
        wait_for_comfyui = self.comfyui.queue(graph_for(REQUEST | changes, lora))
        if lora:
            file, scale, text_scale = lora
            changes["prompt"] = f"{REQUEST['prompt']} <lora:{file}:{text_scale}:{scale}>"
        return self.ours(**changes), wait_for_comfyui()

    def check(self, unlike=None, lora=None, **changes):
        """Both draw the same, and it is not what the request without the setting draws."""
        ours, comfyuis = self.both(lora, **changes)
        assert difference(ours, comfyuis) <= TOLERANCE
        assert difference(ours, self.ours(**unlike or {})) > PLAINLY_ANOTHER_PICTURE


@pytest.fixture(scope="module")
def judge(files, comfyui):
    models, pipeline = files.models, files.pipeline
    settings = {"models_dir": models, "model_config_dir": str(files.configs), "model": "small"}
    settings |= {"dtype": "float32", "deadline_per_image_s": 300, "stall_s": 300}
    settings |= {"model_settings": {"small-v": {"size": REQUEST["size"]}}}
    settings |= {"steps": 2, "max_batch": 1}  # so that the worker times itself quickly
    settings |= {"nodes": [{"name": "w0", "threads": max(1, os.cpu_count() // 2)}]}
    config = load_service(**settings)
    with Local(DiffusionBackend(config, config.node("w0")), **settings) as service:
        yield Judge(service, comfyui, pipeline, models)


def test_every_sampler_and_schedule_that_it_has_is_compared_here(judge):
    assert set(judge.comfyui.choices("KSampler", "scheduler")) == set(SCHEDULES)
    assert set(judge.comfyui.choices("KSampler", "sampler_name")) == {*SAMPLERS, "dpm_adaptive"}


@pytest.mark.parametrize(("sampler", "scheduler"), list(itertools.product(SAMPLERS, SCHEDULES)))
def test_a_sampler_with_a_schedule(judge, sampler, scheduler):
    gap = difference(*judge.both(sampler=sampler, scheduler=scheduler))
    assert gap > TOLERANCE if (sampler, scheduler) in KNOWN_TO_DIFFER else gap <= TOLERANCE


def test_the_model_shows_the_difference_between_samplers_and_between_schedules(judge):
    judge.check(sampler="heun")
    pictures = {schedule: judge.ours(scheduler=schedule) for schedule in SCHEDULES}
    alike = [
        (first, second)
        for first, second in itertools.combinations(SCHEDULES, 2)
        if difference(pictures[first], pictures[second]) <= TOLERANCE
    ]
    assert alike == [("sgm_uniform", "simple")]  # whose timesteps are within 1 of each other


@pytest.mark.parametrize("sampler", ["euler_ancestral", "dpmpp_2m"])
def test_v_prediction_with_zero_terminal_snr(judge, sampler):
    judge.check(model="small-v", sampler=sampler, scheduler="simple")


@pytest.mark.parametrize("clip_skip", [2, 4])
def test_clip_skip(judge, clip_skip):
    judge.check(clip_skip=clip_skip)


def test_a_long_prompt_beside_a_short_negative_one(judge):
    first_chunk = "red fox snow " * 25
    judge.check({"prompt": first_chunk}, prompt=first_chunk + "blue sky with clouds " * 20)


@pytest.mark.parametrize("field", ["prompt", "negative_prompt"])
def test_an_embedding(judge, field):
    judge.check(**{field: f"{REQUEST[field]} embedding:mystyle at night"})


def test_another_vae(judge):
    judge.check(vae="other.vae.pt")


@pytest.mark.parametrize("sampler", ["euler_ancestral", "dpmpp_2m"])
def test_hires_fix_in_latents(judge, sampler):
    hires = {"scale": 2, "strength": 0.6, "steps": 3}
    ours, comfyuis = judge.both(sampler=sampler, scheduler="karras", hires=hires)
    assert ours.size == (64, 64) and difference(ours, comfyuis) <= TOLERANCE


def saved_lora(judge, kind):
    file = judge.models / "loras" / f"{kind}.safetensors"
    lora_files.save_kohya_lora(judge.pipeline, file, kind)
    return file.name


@pytest.mark.parametrize("kind", [kind for kind in lora_files.KINDS if kind != "lokr tucker"])
def test_a_lora_with_two_weights(judge, kind):
    judge.check(lora=(saved_lora(judge, kind), 0.8, 0.4))


def test_a_lokr_with_tucker_cores_differs_because_comfyui_fails_on_those_layers(judge):
    ours, comfyuis = judge.both(lora=(saved_lora(judge, "lokr tucker"), 0.8, 0.4))
    assert "ERROR lokr" in judge.comfyui.log and difference(ours, comfyuis) > TOLERANCE
