"""Each kind of model, drawn by a real backend and judged by diffusers."""

import json

import numpy as np
import pytest
import torch
from diffusers import AutoencoderKL, AutoPipelineForInpainting, DiffusionPipeline
from safetensors.torch import load_file
from transformers import CLIPTextModel

from amco_ray.assets import DEMO_MODEL
from amco_ray.errors import UserError
from amco_ray.experiments.demo_model import score, train
from amco_ray.service.messages import DrawRequest, Lora, Source
from amco_ray.service.worker.backends.diffusion.devices import choose_device
from amco_ray.service.worker.backends.protocol import CannotLoad
from amco_ray.service.worker.calibration import simplest_request
from tests.builders import box_mask, difference, noise, saved
from tests.service.worker import model_files, tiny_models
from tests.service.worker.real_backends import real_backend

REQUEST = DrawRequest("a red circle", "", 32, 32, 3, 5.0, (1, 2, 3))
SOURCES = [Source(saved(noise(32, 32, seed)), saved(box_mask((32, 32)))) for seed in range(3)]


def backend_for(model, **settings):
    return real_backend(model=str(model), **settings)


def draw(backend, request=REQUEST):
    return [drawing.image for drawing in backend.draw(request, lambda: None)]


@pytest.mark.parametrize("kind", ["plain", "inpainting", "xl", "lcm", "sd3", "flux"])
def test_each_kind_of_model_does_all_three_jobs_whatever_the_batch(tmp_path, kind):
    tiny_models.build(kind).save_pretrained(tmp_path)
    backend = backend_for(tmp_path)
    assert backend.profile.models[tmp_path.name].side == (256 if kind == "flux" else 32)
    for request in (
        REQUEST._replace(width=48),
        REQUEST._replace(sources=[source._replace(mask=None) for source in SOURCES], strength=0.7),
        REQUEST._replace(sources=SOURCES),
    ):
        together = draw(backend, request)
        assert together[0].size == (request.width, 32)
        assert difference(together[2], draw(backend, request.part([2]))[0]) <= 2
        assert difference(together[2], together[1]) > 10


@pytest.mark.parametrize("kind", ["plain", "inpainting"])
def test_a_single_file_draws_what_its_folder_does(tmp_path, kind):
    (pipeline := tiny_models.build(kind)).save_pretrained(tmp_path / "folder")
    tiny_models.save_single_file(pipeline, tmp_path / "one.safetensors")
    expected = draw(backend_for(tmp_path / "folder"))[0]
    for weights in (tmp_path / "folder").rglob("*.safetensors"):
        weights.unlink()
    single = backend_for(tmp_path / "one.safetensors", model_config_dir=str(tmp_path / "folder"))
    assert difference(draw(single)[0], expected) <= 1


@pytest.mark.parametrize("variant", [None, "fp16"])
def test_a_hub_id_loads_from_the_users_cache(tmp_path, monkeypatch, variant):
    repository = tmp_path / "models--someone--tiny"
    revision = "a" * 40
    tiny_models.build("plain").save_pretrained(repository / "snapshots" / revision, variant=variant)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(revision)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert len(draw(backend_for("someone/tiny"))) == 3


def by_diffusers(pipeline, seed=1, **options):
    """What diffusers itself draws."""
    pipeline.set_progress_bar_config(disable=True)
    options = {"num_inference_steps": 3, "guidance_scale": 5.0} | options
    generator = torch.Generator().manual_seed(seed)
    return pipeline(REQUEST.prompt, generator=generator, **options).images[0]


@pytest.mark.parametrize("kind", ["plain", "xl", "lcm", "sd3", "flux"])
def test_a_picture_is_the_one_that_diffusers_draws(tmp_path, kind):
    tiny_models.build(kind).save_pretrained(tmp_path)
    expected = by_diffusers(
        DiffusionPipeline.from_pretrained(tmp_path), seed=2, width=32, height=32
    )
    assert difference(draw(backend_for(tmp_path))[1], expected) <= 2


@pytest.mark.parametrize("markers", [["v_pred"], ["v_pred", "ztsnr"]])
def test_a_single_file_marked_v_pred_is_sampled_so(tmp_path, markers):
    (pipeline := tiny_models.build("plain")).save_pretrained(tmp_path / "folder")
    tiny_models.save_single_file(pipeline, tmp_path / "one.safetensors", markers)
    kind = type(pipeline.scheduler)
    settings = {"prediction_type": "v_prediction"}
    if "ztsnr" in markers:
        kind = tiny_models.EulerDiscreteScheduler
        settings |= {"rescale_betas_zero_snr": True, "timestep_spacing": "trailing"}
    pipeline.scheduler = kind.from_config(pipeline.scheduler.config, **settings)
    single = backend_for(tmp_path / "one.safetensors", model_config_dir=str(tmp_path / "folder"))
    assert difference(draw(single)[0], by_diffusers(pipeline)) <= 2


def test_a_loras_name_changes_the_timesteps_only_of_a_request_for_few_steps(tmp_path):
    (pipeline := tiny_models.build("plain")).save_pretrained(tmp_path / "m")
    for name in ("lightning", "ink"):
        tiny_models.save_lora(pipeline, tmp_path / "loras" / f"{name}.safetensors")
    backend = backend_for(tmp_path / "m", loras_dir=tmp_path / "loras")

    def with_lora(name, steps):
        request = REQUEST._replace(
            loras=(Lora(name),), steps=steps, seeds=(1,), width=16, height=16
        )
        backend.load(request, backend.memory_state())
        return draw(backend, request)[0]

    assert difference(with_lora("lightning", 12), with_lora("ink", 12)) > 0
    assert difference(with_lora("lightning", 13), with_lora("ink", 13)) == 0


def test_a_damaged_lora_is_listed_so_and_not_blamed_on_its_family(tmp_path):
    (pipeline := tiny_models.build("plain")).save_pretrained(tmp_path / "m")
    tiny_models.save_lora(pipeline, cut := tmp_path / "loras" / "cut.safetensors")
    nans = {name: tensor * torch.nan for name, tensor in load_file(cut).items()}
    model_files.save(nans, cut.with_stem("nan"))
    backend = backend_for(tmp_path / "m", loras_dir=tmp_path / "loras")
    cut.write_bytes(cut.read_bytes()[:-100])
    for name, cause in {"nan": "not finite", "cut": "SafetensorError"}.items():
        with pytest.raises(CannotLoad, match=f"cannot be loaded: .*{cause}") as raised:
            backend.load(REQUEST._replace(loras=(Lora(name),)), backend.memory_state())
        assert raised.type is CannotLoad
        assert cause in backend.profile.loras[name].problem


def test_a_config_may_give_its_latents_height_and_width(tmp_path):
    tiny_models.build("xl").save_pretrained(tmp_path)
    config = tmp_path / "unet" / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"sample_size": [16, 24]}))
    backend = backend_for(tmp_path)
    (image,) = draw(backend, simplest_request(backend, steps=1))
    assert image.size == (48, 32)


def test_sdxl_inpaints_at_diffusers_own_strength(tmp_path):
    (pipeline := tiny_models.build("xl")).save_pretrained(tmp_path)
    pictures = {"image": noise(32, 32), "mask_image": box_mask((32, 32)), "width": 32, "height": 32}
    expected = by_diffusers(AutoPipelineForInpainting.from_pipe(pipeline), **pictures)
    backend = backend_for(tmp_path)
    assert difference(draw(backend, REQUEST._replace(sources=SOURCES))[0], expected) <= 2
    assert len(draw(backend, REQUEST._replace(sources=SOURCES, steps=1))) == 3


def raise_once(monkeypatch, name, error):
    real = getattr(AutoencoderKL, name)
    errors = [error]

    def failing(*arguments, **options):
        if errors:
            raise errors.pop()
        return real(*arguments, **options)

    monkeypatch.setattr(AutoencoderKL, name, failing)


@pytest.mark.parametrize("stage", ["encode", "decode"])
def test_sdxl_in_float16_recovers_from_running_out_of_memory(tmp_path, monkeypatch, stage):
    tiny_models.build("xl").save_pretrained(tmp_path)
    backend = backend_for(tmp_path, dtype="float16")
    request = REQUEST._replace(sources=SOURCES)
    expected = draw(backend, request)[0]
    raise_once(monkeypatch, stage, torch.OutOfMemoryError("CUDA out of memory."))
    with pytest.raises(MemoryError):
        draw(backend, request)
    assert len(draw(backend)) == 3
    assert difference(draw(backend, request)[0], expected) == 0


def test_large_batches_are_decoded_an_image_at_a_time(monkeypatch):
    sizes = []
    real = AutoencoderKL._decode
    monkeypatch.setattr(
        AutoencoderKL, "_decode", lambda s, z, **o: sizes.append(len(z)) or real(s, z, **o)
    )
    for side in (64, 304):
        draw(
            backend_for(DEMO_MODEL),
            REQUEST._replace(width=side, height=side, steps=1, guidance_scale=1),
        )
    assert sizes == [3, 1, 1, 1]


@pytest.mark.parametrize(
    "message",
    [
        'NVML_SUCCESS == r INTERNAL ASSERT FAILED at "../c10/cuda/CUDACachingAllocator.cpp":830',
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "MPS backend out of memory (MPS allocated: 8.00 GB)",
    ],
)
def test_each_devices_way_of_running_out_of_memory_is_known(monkeypatch, message):
    raise_once(monkeypatch, "decode", RuntimeError(message))
    with pytest.raises(MemoryError):
        draw(backend_for(DEMO_MODEL))


def test_the_cpus_own_refusal_counts_as_out_of_memory(monkeypatch):
    monkeypatch.setattr(
        AutoencoderKL, "decode", lambda *_, **__: torch.empty(2**60, dtype=torch.int8)
    )
    with pytest.raises(MemoryError):
        draw(backend_for(DEMO_MODEL))


@pytest.mark.parametrize(
    ("features", "dtype"),
    [
        ({"avx512_bf16": True}, "bfloat16"),
        ({"amx_bf16": True}, "bfloat16"),
        ({"avx512_f": True}, "float32"),
    ],
)
def test_auto_takes_bfloat16_where_the_cpu_has_it(tmp_path, monkeypatch, features, dtype):
    assert "architecture" in torch.cpu.get_capabilities()
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: features)
    tiny_models.build("plain").save_pretrained(tmp_path)
    assert backend_for(tmp_path, dtype="auto").profile.device == f"cpu {dtype}"
    assert backend_for(DEMO_MODEL, dtype="auto").profile.device == "cpu float32"


def test_seeds_that_share_their_low_bits_differ():
    seeds = (5, 5 + 2**32, 5 + 2**33, 5 + 2**32)
    first, second, third, again = draw(
        backend_for(DEMO_MODEL), REQUEST._replace(seeds=seeds, width=64, height=64)
    )
    assert min(difference(first, second), difference(second, third)) > 20
    assert difference(second, again) <= 2


def test_a_prompt_is_encoded_once(monkeypatch):
    backend = backend_for(DEMO_MODEL)
    calls = []
    real = CLIPTextModel.forward
    monkeypatch.setattr(
        CLIPTextModel, "forward", lambda s, ids, **o: calls.append(len(ids)) or real(s, ids, **o)
    )
    draw(backend)
    draw(backend)
    assert calls == [1, 1]  # the prompt, and the empty one


def test_a_plain_prompt_that_is_cut_says_where():
    request = REQUEST._replace(prompt="red " * 14 + "blue circle", negative_prompt="green " * 15)
    request = request._replace(prompt_syntax="plain")
    backend = backend_for(DEMO_MODEL)
    prompt, negative = backend.draw(request, lambda: None)[0].warnings
    assert "14 of the prompt's 16 tokens" in prompt and 'before "blue circle"' in prompt
    assert "negative prompt's 15 tokens" in negative
    fitting = request._replace(prompt="red " * 14, negative_prompt="")
    assert not backend.draw(fitting, lambda: None)[0].warnings


@pytest.mark.parametrize("on", [True, False])
def test_the_safety_checker_stays_on_unless_turned_off(tmp_path, on):
    tiny_models.build("checked").save_pretrained(tmp_path)
    backend = backend_for(tmp_path, **({} if on else {"safety_checker": False}))
    for request in (REQUEST, REQUEST._replace(sources=SOURCES)):
        image, flagged, *_ = backend.draw(request, lambda: None)[0]
        assert (flagged, np.asarray(image).any()) == (on, not on)


def test_the_dtype_is_kept_by_all_three_pipelines(tmp_path):
    tiny_models.build("plain").save_pretrained(tmp_path)
    backend = backend_for(tmp_path, dtype="bfloat16")
    assert len(draw(backend, REQUEST._replace(sources=SOURCES))) == 3
    assert str(backend._tiers.loaded(tmp_path.name)._text_to_image.unet.dtype) == "torch.bfloat16"


def test_a_pickled_checkpoint_is_refused(tmp_path):
    (tmp_path / "old.ckpt").touch()
    with pytest.raises(UserError, match="can run code"):
        backend_for(tmp_path / "old.ckpt")


def test_a_gpu_that_is_not_there_is_named():
    with pytest.raises(UserError, match=r"cuda:99, but torch finds \d+ CUDA devices"):
        choose_device("cuda:99")


def test_the_demo_model_gets_its_colours_right():
    assert sum(scene.colours_match(image) for scene, image in score.sample(10)) >= 9


def test_the_demo_models_script_saves_a_model_that_loads(tmp_path, monkeypatch):
    monkeypatch.setattr(train, "_SCENES", 8)
    train.main(tmp_path, vae_steps=3, unet_steps=3)
    assert backend_for(tmp_path).profile.models[tmp_path.name].side == 64
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 10**7
