"""Choosing a VAE, and what happens when a part of a model overflows."""

import os

import pytest
import torch
from diffusers import AutoencoderKL, AutoPipelineForImage2Image, UNet2DConditionModel
from safetensors.torch import save_file

from amco_ray.core.memory import MemoryState
from amco_ray.pictures.recipes import Source
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.backends.diffusion.offloading import NoRoomForPart
from amco_ray.service.worker.backends.diffusion.vaes import GuardedVae, NotFinite
from amco_ray.service.worker.backends.protocol import CannotLoad, FileMismatch
from tests.builders import box_mask, difference, noise, saved
from tests.service.worker import tiny_models
from tests.service.worker.real_backends import real_backend

REQUEST = DrawRequest("a red circle", "", 32, 32, 2, 5.0, (1,), model="m", sampler="Euler")
REDRAWING = REQUEST._replace(sources=(Source(saved(noise(32, 32)), None),), strength=0.5)


def backend_with(pipeline, folder, dtype="float32"):
    pipeline.save_pretrained(folder / "m")
    (folder / "vaes").mkdir(exist_ok=True)
    return real_backend(model=str(folder / "m"), vaes_dir=folder / "vaes", dtype=dtype)


def draw(backend, request=REQUEST, **changes):
    request = request._replace(**changes)
    backend.load(request, MemoryState(("m",)))
    return backend.draw(request, lambda: None)[0].image


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("kind", ["plain", "xl", "flux"])
def test_a_chosen_vae_draws_as_if_it_were_built_in_and_leaves_no_trace(tmp_path, kind):
    mixed = tiny_models.build(kind)
    mixed.vae = tiny_models.build(kind, seed=1).vae
    built_in = backend_with(mixed, tmp_path / "mixed")
    vaes = tmp_path / "vaes"
    mixed.vae.save_pretrained(vaes / "folder")
    original = tiny_models.original_vae_tensors(mixed.vae)
    save_file(original, vaes / "original.safetensors")
    torch.save({"state_dict": original | {"loss.logvar": torch.zeros(())}}, vaes / "trained.pt")
    save_file(mixed.vae.state_dict(), vaes / "diffusers.safetensors")
    backend = backend_with(tiny_models.build(kind), tmp_path)

    before = draw(backend)
    expected = draw(built_in)
    for name in ("folder", "original", "trained", "diffusers"):
        assert difference(draw(backend, vae=name), expected) == 0 < difference(before, expected)
    assert difference(draw(backend, REDRAWING, vae="trained"), draw(built_in, REDRAWING)) == 0
    assert difference(draw(backend), before) == 0


def test_a_vae_that_cannot_be_used_is_named_and_runs_no_code(tmp_path):
    (vaes := tmp_path / "vaes").mkdir()
    torch.save({"state_dict": RunsCode(tmp_path / "ran")}, vaes / "evil.pt")
    sd3_vae = tiny_models.original_vae_tensors(tiny_models.build("sd3").vae)
    save_file(sd3_vae, vaes / "for sd3.safetensors")
    backend = backend_with(tiny_models.build("plain"), tmp_path)
    with pytest.raises(CannotLoad, match=r"'evil\.pt' cannot be loaded: .* can run code"):
        draw(backend, vae="evil")
    with pytest.raises(FileMismatch, match=r"'for sd3\.safetensors' does not fit"):
        draw(backend, vae="for sd3")
    assert not (tmp_path / "ran").exists() and draw(backend).size == (32, 32)
    assert "can run code" in backend.profile.vaes["evil"].problem
    assert not backend.profile.vaes["for sd3"].problem


def test_a_model_does_without_a_vae_that_is_merely_named_after_it(tmp_path):
    pipeline = tiny_models.build("plain")
    backend = backend_with(pipeline, tmp_path)
    expected = draw(backend)
    sound = tiny_models.original_vae_tensors(tiny_models.build("plain", seed=1).vae)
    path = tmp_path / "vaes" / "m.vae.pt"
    for cause, contents in {
        "it is damaged": b"PK\3\4cut short",
        "is empty": b"",
        "not finite": {name: tensor * torch.nan for name, tensor in sound.items()},
        "does not fit": sound | {"decoder.conv_in.weight": torch.zeros(1)},
    }.items():
        if isinstance(contents, bytes):
            path.write_bytes(contents)
        else:
            torch.save(contents, path)
        backend.rescan()
        for _ in ("before the fault is known", "and after"):
            request = REQUEST._replace(vae=backend.profile.models["m"].vae)
            backend.load(request, backend.memory_state())
            (drawing,) = backend.draw(request, lambda: None)
            (warning,) = drawing.warnings
            assert drawing.image == expected and "not m.vae" in warning and cause in warning
            assert backend.profile.models["m"].vae is None
        assert bool(backend.profile.vaes["m.vae"].problem) == (cause != "does not fit")

    torch.save(sound, path)
    backend.rescan()
    assert difference(draw(backend, vae=backend.profile.models["m"].vae), expected) > 0


def test_overwriting_the_files_in_place_changes_nothing_that_is_loaded(tmp_path):
    pipeline = tiny_models.build("plain")
    pipeline.save_pretrained(tmp_path / "m")
    tiny_models.save_single_file(pipeline, tmp_path / "single.safetensors")
    save_file(tiny_models.original_vae_tensors(pipeline.vae), tmp_path / "other.vae.sft")
    backend = real_backend(models_dir=tmp_path)

    def pictures():
        for changes in ({}, {"model": "single"}, {"vae": "other.vae"}):
            request = REQUEST._replace(**changes)
            backend.load(request, backend.memory_state())
            yield backend.draw(request, lambda: None)[0].image

    before = list(pictures())
    for path in (*tmp_path.rglob("*.safetensors"), tmp_path / "other.vae.sft"):
        with path.open("r+b") as file:  # a shorter file would end the tests with SIGBUS
            file.write(bytes(path.stat().st_size))
    assert list(pictures()) == before


def test_a_model_whose_vae_is_taesd_redraws_as_diffusers_does(tmp_path):
    pipeline = tiny_models.build("plain")
    pipeline.vae.save_pretrained(tmp_path / "vaes" / "full")
    pipeline.vae = tiny_models.build_taesd()
    backend = backend_with(pipeline, tmp_path)
    expected = AutoPipelineForImage2Image.from_pipe(pipeline)(
        REQUEST.prompt,
        image=noise(32, 32),
        strength=0.5,
        num_inference_steps=4,
        guidance_scale=5.0,
        generator=torch.Generator().manual_seed(1),
    ).images[0]
    assert difference(draw(backend, REDRAWING, steps=4, sampler=None), expected) <= 1
    masked = Source(saved(noise(32, 32)), saved(box_mask((32, 32))))
    assert draw(backend, sources=(masked,)).size == (32, 32)
    with pytest.raises(FileMismatch, match="the model's own is an AutoencoderTiny"):
        draw(backend, vae="full")


def overflowing(vae):
    """Its values pass float16's 65504 inside, until a normalisation brings them back."""
    for layer in (vae.decoder.conv_in, vae.encoder.conv_in):
        layer.weight.data *= 2e5 / 4
        layer.bias.data[0] = 6.5e4
    vae.register_to_config(force_upcast=False)


@pytest.mark.parametrize("kind", ["plain", "xl"])
def test_a_vae_that_overflows_in_float16_runs_in_float32_from_then_on(tmp_path, monkeypatch, kind):
    overflowing((pipeline := tiny_models.build(kind)).vae)
    exact = backend_with(pipeline, tmp_path)
    backend = backend_with(pipeline, tmp_path, "float16")
    expected = [draw(exact, request) for request in (REQUEST, REDRAWING)]
    dtypes = []
    decode = AutoencoderKL._decode
    monkeypatch.setattr(
        AutoencoderKL, "_decode", lambda vae, z: dtypes.append(z.dtype) or decode(vae, z)
    )
    drawn = [draw(backend, request) for request in (REQUEST, REDRAWING)]
    assert dtypes == [torch.float16, torch.float32, torch.float32]
    assert max(map(difference, drawn, expected)) <= 8


def test_no_room_for_a_vae_in_float32_is_not_blamed_on_the_picture(monkeypatch):
    def cast_on_a_full_card(module, dtype):
        if dtype == torch.float32:
            raise torch.OutOfMemoryError

    overflowing(vae := tiny_models.build("plain").vae)
    GuardedVae(vae.half())
    monkeypatch.setattr(torch.nn.Module, "to", cast_on_a_full_card)
    with pytest.raises(NoRoomForPart):  # VaeOutOfMemory would have the picture tiled
        vae.decode(torch.ones(1, 4, 8, 8, dtype=torch.half))


def test_a_vae_that_gives_nans_in_any_precision_is_an_error(tmp_path):
    (pipeline := tiny_models.build("plain")).vae.decoder.conv_out.bias.data[0] = torch.nan
    with pytest.raises(NotFinite, match="the VAE gives NaNs"):
        draw(backend_with(pipeline, tmp_path, "float16"))


def test_a_card_whose_float16_gives_nans_gets_the_model_in_float32(tmp_path, monkeypatch):
    def as_on_a_gtx_16(unet, sample, timestep):
        half_calls.extend([timestep] if sample.dtype == torch.float16 else [])
        return embed_time(unet, sample, timestep) * (torch.nan if sample.dtype == torch.half else 1)

    half_calls = []
    embed_time = UNet2DConditionModel.get_time_embed
    monkeypatch.setattr(UNet2DConditionModel, "get_time_embed", as_on_a_gtx_16)
    pipeline = tiny_models.build("plain")
    expected = draw(backend_with(pipeline, tmp_path))
    backend = backend_with(pipeline, tmp_path, "float16")
    assert difference(draw(backend), expected) == 0
    half_calls.clear()
    assert difference(draw(backend), expected) == 0 and not half_calls
    assert backend.profile.device == "cpu float32"


def test_a_request_that_overflows_by_itself_is_an_error_and_slows_no_other(tmp_path):
    backend = backend_with(tiny_models.build("plain"), tmp_path, "float16")
    with pytest.raises(NotFinite, match=r"m overflowed in float16.*lower the guidance"):
        draw(backend, guidance_scale=1e9)
    assert backend.profile.device == "cpu float16"
