"""Samplers, schedules, changing prompts and hires fix, in each family's pipelines."""

import functools
import itertools

import pytest
import torch
from diffusers import (
    AutoPipelineForImage2Image,
    AutoPipelineForInpainting,
    DiffusionPipeline,
    UNet2DConditionModel,
)
from PIL import Image

from amco_ray.core.memory import MemoryState
from amco_ray.pictures.recipes import Source, open_trusted
from amco_ray.service.messages import DrawRequest, HiresPass, Lora
from amco_ray.service.samplers import SAMPLERS, SCHEDULES, resolve_sampling
from tests.builders import box_mask, difference, noise, saved
from tests.service.worker import tiny_models
from tests.service.worker.real_backends import draw_with_helper, real_backend

REQUEST = DrawRequest("a red circle", "blue", 32, 32, 3, 5.0, (1,))
REDRAWN = Source(saved(noise(32, 32)), None)
MASKED = REDRAWN._replace(mask=saved(box_mask((32, 32), (8, 8, 24, 24))))
KINDS = ("plain", "inpainting", "xl", "lcm", "sd3", "flux", "zero-snr")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampling")
    for kind in KINDS:
        tiny_models.build(kind).save_pretrained(folder / "models" / kind)
    tiny_models.build("xl").save_pretrained(folder / "models" / "xl-lightning")
    for name in ("sdxl_lightning_4step_lora", "ink"):
        tiny_models.save_lora(tiny_models.build("xl"), folder / "loras" / f"{name}.safetensors")
    return folder


def backend_on(folder):
    return real_backend(models_dir=folder / "models", loras_dir=folder / "loras")


@pytest.fixture(scope="module")
def draw(folder):
    backend = backend_on(folder)

    def draw(model, **changes):
        request = REQUEST._replace(model=model, **changes)
        backend.load(request, MemoryState(KINDS))
        return [drawing.image for drawing in backend.draw(request, lambda: None)]

    return draw


@pytest.fixture
def unet_calls(monkeypatch):
    """The timestep and the prompts of each call of any UNet."""
    calls = []
    embed_time = UNet2DConditionModel.get_time_embed
    embed_text = UNet2DConditionModel.process_encoder_hidden_states

    def note_time(unet, sample, timestep):
        calls.append({"timestep": round(float(timestep)), "side": sample.shape[-1]})
        return embed_time(unet, sample, timestep)

    def note_text(unet, encoder_hidden_states, added_cond_kwargs):
        calls[-1]["prompts"] = encoder_hidden_states
        return embed_text(unet, encoder_hidden_states, added_cond_kwargs)

    monkeypatch.setattr(UNet2DConditionModel, "get_time_embed", note_time)
    monkeypatch.setattr(UNet2DConditionModel, "process_encoder_hidden_states", note_text)
    return calls


def timesteps_of(calls):
    return [call["timestep"] for call in calls]


def by_diffusers(pipeline, **options):
    pipeline.set_progress_bar_config(disable=True)
    options = {"num_inference_steps": 4, "guidance_scale": 5.0} | options
    return pipeline(REQUEST.prompt, generator=torch.Generator().manual_seed(1), **options).images[0]


@pytest.mark.parametrize("kind", ["xl", "flux"])
def test_a_seed_keeps_its_picture_in_any_batch_with_every_solver(draw, kind):
    """test_every_pair.py has every pair, in every family."""
    samplers = list(SAMPLERS)[kind == "flux" :: 2]
    for sampler, schedule in zip(samplers, itertools.cycle(list(SCHEDULES)[1:])):
        pair = resolve_sampling(sampler, schedule, is_flow=kind == "flux")
        with_pair = functools.partial(draw, kind, sampler=pair.sampler, scheduler=pair.scheduler)
        together, (alone,) = with_pair(seeds=(2, 1), steps=2), with_pair(steps=2)
        assert difference(together[1], alone) <= 2 < difference(*together), pair


@pytest.mark.parametrize("kind", ["xl", "sd3", "flux"])
def test_euler_on_a_schedule_that_diffusers_has_draws_as_diffusers_does(folder, draw, kind):
    pipeline = DiffusionPipeline.from_pretrained(folder / "models" / kind)
    scheduler_class = type(pipeline.scheduler)
    options = {"sigmas": [1, 0.75, 0.5, 0.25]}
    if kind == "xl":
        pipeline.scheduler = scheduler_class.from_config(
            pipeline.scheduler.config, timestep_spacing="leading"
        )
        options = {}
    schedule = "ddim_uniform" if kind == "xl" else "simple"
    ours = functools.partial(draw, kind, negative_prompt="", steps=4, scheduler=schedule)
    picture = {"image": noise(32, 32), "strength": 0.5, **options}
    size = {"width": 32, "height": 32}

    redrawing = AutoPipelineForImage2Image.from_pipe(pipeline)
    expected = by_diffusers(redrawing, **picture, **({} if kind == "xl" else size))
    assert difference(ours(sources=(REDRAWN,), strength=0.5)[0], expected) <= 2
    inpainting = AutoPipelineForInpainting.from_pipe(pipeline)
    expected = by_diffusers(inpainting, **picture, **size, mask_image=open_trusted(MASKED.mask))
    assert difference(ours(sources=(MASKED,), strength=0.5)[0], expected) <= 2
    if kind != "xl":  # where diffusers starts from slightly more noise than ComfyUI does
        assert difference(ours()[0], by_diffusers(pipeline, **size, **options)) <= 2


def test_strength_counts_steps_though_each_has_two_calls(draw, unet_calls):
    draw("plain", sampler="Heun", scheduler="simple", steps=4, sources=(MASKED,), strength=0.5)
    assert timesteps_of(unet_calls) == [499, 249, 249]


@pytest.mark.parametrize("sampler", ["DPM++ 2M", "DPM++ 2M SDE", "DPM++ SDE"])
def test_karras_on_a_model_whose_last_level_is_pure_noise(draw, unet_calls, sampler):
    draw("zero-snr", sampler=sampler, scheduler="karras", steps=21, width=16, height=16)
    assert timesteps_of(unet_calls)[:2] == [999, 999] and timesteps_of(unet_calls)[-1] == 0


def test_lcm_takes_more_steps_than_it_was_distilled_from(draw, unet_calls):
    draw("lcm", steps=51, width=16, height=16)
    assert len(unet_calls) == 51


@pytest.mark.parametrize("sampler", [None, "DPM++ 2M", "LMS"])
def test_a_few_step_lora_starts_from_pure_noise(draw, unet_calls, sampler):
    draw("xl", steps=4, sampler=sampler, loras=(Lora("sdxl_lightning_4step_lora"),))
    assert timesteps_of(unet_calls) == [999, 749, 499, 249]


def test_dpm_fast_reaches_the_lowest_level_in_a_few_step_model(draw, unet_calls):
    draw("xl-lightning", steps=4, sampler="DPM fast")
    assert timesteps_of(unet_calls)[-1] == 302  # at √(14.61 × 0.029), its second stride begins


def test_another_lora_keeps_the_models_own_timesteps(draw, unet_calls):
    draw("xl", steps=4, loras=(Lora("ink"),))
    assert timesteps_of(unet_calls) == [999, 666, 333, 0]


def test_a_few_step_sdxl_inpaints_with_all_of_its_steps(draw, unet_calls):
    draw("xl-lightning", steps=4, sources=(MASKED,))
    assert timesteps_of(unet_calls) == [999, 749, 499, 249]


@pytest.mark.parametrize("kind", ["plain", "xl", "sd3", "flux"])
def test_words_that_change_with_the_step_change_the_picture_only_if_they_differ(draw, kind):
    (red,) = draw(kind, prompt="a red circle")
    for same in ("a (red:1.0) circle", "a [blue:red:0] circle", "a [red|red] circle"):
        assert difference(draw(kind, prompt=same)[0], red) == 0, same
    assert difference(draw(kind, prompt="a [red:green:1] circle")[0], red) > 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sampler": "Euler"}, "RRGG"),
        ({}, "RRRGG"),  # PNDM runs its first step twice
        ({"sampler": "Heun"}, "RRRRGGG"),
        ({"sampler": "Euler", "hires": HiresPass(48, 48, 0.5, 2)}, "RRGGGG"),
    ],
)
def test_a_word_changes_at_its_step_whatever_the_calls_of_a_step(draw, unet_calls, settings, words):
    draw("plain", prompt="[red:green:0.5]", steps=4, **settings)
    first = unet_calls[0]["prompts"]
    assert "".join("R" if call["prompts"].equal(first) else "G" for call in unet_calls) == words


@pytest.mark.parametrize("kind", ["plain", "inpainting", "xl", "lcm", "sd3", "flux"])
def test_hires_fix_enlarges_and_a_seed_keeps_its_picture(draw, kind):
    pictures = []
    for upscaler in ("Latent", "Lanczos"):
        hires = HiresPass(64, 48, strength=0.5, steps=1, upscaler=upscaler)
        (alone,) = draw(kind, hires=hires, steps=2)
        together = draw(kind, hires=hires, steps=2, seeds=(2, 1))
        assert alone.size == (64, 48) and difference(together[1], alone) <= 2
        pictures.append(alone)
    assert (difference(*pictures) > 10) == (kind != "inpainting")


def test_hires_fix_with_lanczos_is_a_redrawing_of_the_enlarged_picture(draw, unet_calls):
    euler = functools.partial(draw, "plain", sampler="Euler", scheduler="simple")
    (fixed,) = euler(hires=HiresPass(48, 48, strength=0.5, steps=2, upscaler="Lanczos"))
    calls = [(call["side"], call["timestep"]) for call in unet_calls]
    assert calls == [(16, 999), (16, 666), (16, 333), (24, 499), (24, 249)]
    source = Source(saved(euler()[0].resize((48, 48), Image.Resampling.LANCZOS)), None)
    (by_hand,) = euler(sources=(source,), width=48, height=48, steps=4, strength=0.5)
    assert difference(fixed, by_hand) == 0


def test_a_shape_counts_the_second_pass_and_a_samplers_extra_calls():
    request = REQUEST._replace(steps=20, hires=HiresPass(64, 64, strength=0.5, steps=10))
    assert request.shape[:2] == (64 * 64, 20 / 4 + 10)
    assert request._replace(sampler="Heun").shape[:2] == (64 * 64, 30)
    # diffusers' DPM++ SDE, which makes one call in a step, draws only the first pass.
    assert request._replace(sampler="DPM++ SDE", scheduler="karras").shape.steps == 20 / 4 + 20


def test_a_hires_pass_of_few_steps_keeps_some_of_the_first_picture(draw, unet_calls):
    draw("plain", scheduler="simple", steps=1, hires=HiresPass(48, 48, strength=0.7, steps=2))
    assert timesteps_of(unet_calls) == [999, 666, 333]


@pytest.mark.parametrize("kind", ["xl", "sd3"])
def test_a_helper_shares_both_passes_of_a_long_and_changing_prompt(folder, kind):
    owner = backend_on(folder)
    helper = backend_on(folder)
    request = REQUEST._replace(
        model=kind,
        prompt="[red:(green:1.3):1] circle BREAK blue background",
        sampler="Heun",
        scheduler="simple",
        steps=2,
        clip_skip=2,
        hires=HiresPass(48, 48, strength=0.5, steps=1),
    )
    helper.load(request, MemoryState((kind,)))
    (expected,) = helper.draw(request, lambda: None)
    (shared,), shared_calls = draw_with_helper(owner, helper, request)
    assert shared_calls == 4 and difference(shared, expected.image) <= 2
