"""Drawing on a device that is too small, which is one whose memory is limited by accounting."""

import asyncio
import contextlib

import numpy as np
import pytest
import torch
from diffusers import AutoencoderKL
from safetensors.torch import save_file

from amco_ray.assets import DEMO_MODEL
from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest, HiresPass, Lora, Source
from amco_ray.service.profiles import MemorySaving
from amco_ray.service.worker import host_ram
from amco_ray.service.worker.backends.diffusion.placement import Placement
from amco_ray.service.worker.backends.diffusion.vaes import tile_side_for
from amco_ray.service.worker.backends.protocol import CannotLoad
from amco_ray.service.worker.calibration import calibrate
from amco_ray.service.worker.drawing import draw_in_parts
from amco_ray.service.worker.host_ram import HostRam
from amco_ray.service.worker.watchdog import WatchedThread
from tests.builders import box_mask, difference, noise, saved
from tests.service.worker import small_card, tiny_models
from tests.service.worker.real_backends import load, real_backend
from tests.service.worker.small_card import SmallCard

TINY = DrawRequest("a red circle", "", 16, 16, 2, 5.0, (1,), model="a")
DEMO = DrawRequest("a red circle", "", 128, 128, 2, 2.0, (1,), model=DEMO_MODEL.name)
# Of 255. docs/memory.md states them.
TILED_MEAN_TOLERANCE = 2
OFFLOADED_TOLERANCE = 0


def draw(backend, request):
    load(backend, request)
    return backend.draw(request, lambda: None)[0]


def savings_of(backend, request):
    return backend.profile.models[request.model].memory_savings


def mean_difference(first, second):
    return np.abs(np.asarray(first.image, int) - np.asarray(second.image, int)).mean()


def save_with_lora_and_vae(kind, root):
    """Returns the settings for their folders. The VAE is a copy of the model's own."""
    pipeline = tiny_models.build(kind)
    pipeline.save_pretrained(root / "models" / "a")
    tiny_models.save_lora(pipeline, root / "loras" / "ink.safetensors")
    (root / "vaes").mkdir()
    save_file(pipeline.vae.state_dict(), root / "vaes" / "other.safetensors")
    return {f"{name}_dir": root / name for name in ("models", "loras", "vaes")}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Two small models, and one that is several times their size."""
    folder = tmp_path_factory.mktemp("models")
    for seed, name in enumerate("ab"):
        pipeline = tiny_models.build("plain", seed)
        pipeline.save_pretrained(folder / name)
    pipeline.unet = type(pipeline.unet).from_config(
        pipeline.unet.config, block_out_channels=(32, 64)
    )
    pipeline.save_pretrained(folder / "large")
    return folder


def test_each_saving_follows_the_last_as_the_card_shrinks(monkeypatch):
    request = DEMO._replace(loras=(Lora("hollow"),))
    with SmallCard().installed(monkeypatch) as card:
        backend = real_backend()
        plain = draw(backend, request)
        assert not (plain.ran_out_of_memory or plain.warnings or savings_of(backend, request))
        for offload in ("none", "parts", "blocks"):
            card.limit_bytes = 0.95 * card.peak_bytes
            redone = draw(backend, request)
            assert savings_of(backend, request) == (MemorySaving((128, 128), True, offload),)
            card.peak_bytes = 0
            again = draw(backend, request)
            assert redone.ran_out_of_memory and not again.ran_out_of_memory
            assert difference(again.image, redone.image) == 0
            assert 0 < mean_difference(again, plain) <= TILED_MEAN_TOLERANCE
            assert "in tiles" in again.warnings[0]

        card.limit_bytes = 0.5 * card.peak_bytes
        with pytest.raises(MemoryError, match="1 images of 128x128"):
            draw(backend, request)
        card.limit_bytes = 1e9  # as when another program has left the card
        recovered = draw(backend, request)
        assert difference(recovered.image, plain.image) == 0 and not savings_of(backend, request)


def test_a_batch_that_ran_out_of_memory_is_not_held_to_its_predicted_time(monkeypatch):
    thread = WatchedThread("draw")

    def draw_twice():
        with SmallCard().installed(monkeypatch) as card:
            backend = real_backend()
            assert not draw(backend, DEMO).ran_out_of_memory and thread.is_stalled()
            card.limit_bytes = 0.95 * card.peak_bytes
            assert draw(backend, DEMO).ran_out_of_memory and not thread.is_stalled()

    asyncio.run(thread.run(0, draw_twice))


def test_a_source_is_encoded_in_tiles_and_smaller_pictures_stay_plain(monkeypatch):
    with SmallCard().installed(monkeypatch) as card:
        backend = real_backend()
        source = Source(saved(draw(backend, DEMO).image), None)
        request = DEMO._replace(sources=(source,), strength=0.5)
        plain = draw(backend, request)
        card.limit_bytes = 0.95 * card.peak_bytes
        assert 0 < mean_difference(draw(backend, request), plain) <= TILED_MEAN_TOLERANCE
        assert not draw(backend, DEMO._replace(width=64, height=64)).warnings
        larger = draw(backend, DEMO._replace(width=136, height=128))
        assert larger.warnings and larger.image.size == (136, 128)


@pytest.mark.parametrize(
    ("size", "side"), [((1024, 1024), 64), ((4096, 512), 64), ((512, 520), 40), ((128, 64), None)]
)
def test_tiles_are_smaller_than_the_picture(size, side):
    assert tile_side_for(size, pixels_per_latent=8) == side


@pytest.mark.parametrize(
    ("kind", "dtype", "changes"),
    [
        ("checked", "float32", {}),
        (
            "plain",
            "float32",
            {"hires": HiresPass(24, 24, 0.5, 1, "Lanczos"), "clip_skip": 2, "vae": "other"},
        ),
        (
            "xl",
            "float16",
            {"sources": (Source(saved(noise(16, 16)), saved(box_mask((16, 16)))),)},
        ),
        ("sd3", "float32", {}),
        ("flux", "float32", {}),
    ],
)
def test_an_offloaded_picture_is_the_plain_one(tmp_path, monkeypatch, kind, dtype, changes):
    folders = save_with_lora_and_vae(kind, tmp_path)
    bare = TINY._replace(**changes)
    inked = bare._replace(loras=(Lora("ink"),))
    on_host = real_backend(dtype=dtype, **folders)
    expected = [draw(on_host, request) for request in (inked, bare)]
    weights_bytes = on_host.profile.models["a"].memory_bytes

    card = SmallCard(0.9 * weights_bytes, counts_results=False)
    with card.installed(monkeypatch):
        backend = real_backend(dtype=dtype, **folders)
        for offload in ("parts", "blocks"):
            # CLIP reads capitals as small letters, but the prompt has to be encoded again.
            prompt = inked.prompt.upper() if offload == "blocks" else inked.prompt
            drawn = draw(backend, inked._replace(prompt=prompt))
            assert difference(drawn.image, expected[0].image) <= OFFLOADED_TOLERANCE
            assert (drawn.flagged, drawn.warnings) == (expected[0].flagged, expected[0].warnings)
            assert savings_of(backend, bare) == (MemorySaving(bare.image_size, False, offload),)
            card.limit_bytes = 0.95 * card.peak_bytes
        card.limit_bytes = 1e9
        assert difference(draw(backend, bare).image, expected[1].image) == 0
        assert card.used_bytes >= weights_bytes


def test_a_vae_that_pushes_its_model_off_the_card_leaves_the_loras_right(tmp_path, monkeypatch):
    folders = save_with_lora_and_vae("plain", tmp_path)
    inked = TINY._replace(loras=(Lora("ink"),))
    with SmallCard(counts_results=False).installed(monkeypatch) as card:
        backend = real_backend(**folders)
        expected = [draw(backend, request).image for request in (TINY, inked)]
        card.limit_bytes = card.used_bytes + 1000
        assert difference(draw(backend, inked._replace(vae="other")).image, expected[1]) == 0
        assert savings_of(backend, TINY)[0].offload == "parts"
        draw(backend, TINY._replace(loras=(Lora("ink", 0.5),)))
        assert difference(draw(backend, TINY).image, expected[0]) == 0


def test_a_vae_whose_weights_do_not_fit_is_offloaded_by_blocks_and_not_tiled(tmp_path, monkeypatch):
    pipeline = tiny_models.build("plain")
    pipeline.vae = AutoencoderKL.from_config(pipeline.vae.config, block_out_channels=(32, 64))
    pipeline.save_pretrained(tmp_path / "a")
    vae_bytes = sum(parameter.nbytes for parameter in pipeline.vae.parameters())
    request = TINY._replace(width=48, height=48)
    expected = draw(real_backend(models_dir=tmp_path), request)
    with SmallCard(0.9 * vae_bytes, counts_results=False).installed(monkeypatch):
        backend = real_backend(models_dir=tmp_path)
        drawn = draw(backend, request)
        assert savings_of(backend, request) == (MemorySaving((48, 48), False, "blocks"),)
        assert difference(drawn.image, expected.image) <= OFFLOADED_TOLERANCE


def test_a_card_that_the_weights_fill_to_the_last_byte_spoils_no_model(models, monkeypatch):
    with SmallCard().installed(monkeypatch) as card:
        roomy = real_backend(models_dir=models)
        weights_bytes = card.used_bytes
        expected = draw(roomy, TINY)
    with SmallCard(weights_bytes).installed(monkeypatch) as card:
        backend = real_backend(models_dir=models)
        card.limit_bytes = 1e9
        assert difference(draw(backend, TINY).image, expected.image) == 0


def test_a_new_parts_copy_does_not_pass_for_the_whole_models(monkeypatch):
    parts = [torch.nn.Linear(2, 2)]
    with SmallCard().installed(monkeypatch):
        placement = Placement(lambda: parts, small_card.NAME)
        placement.to_device(keep_host_copy=True)
        assert placement.drop_host_copy()
        parts.append(torch.nn.Linear(2, 2))
        placement.to_device(keep_host_copy=True)
        assert not placement.has_host_copy


def test_a_worker_whose_decode_does_not_fit_still_starts(monkeypatch):
    request = DEMO._replace(steps=1)
    with SmallCard().installed(monkeypatch) as card:
        backend = real_backend(model_settings={DEMO.model: {"size": "128x128", "steps": 1}})
        draw(backend, request)
        card.limit_bytes = 0.9 * card.peak_bytes
        cost = calibrate(backend, max_batch=2, on_step=lambda: None)
        assert savings_of(backend, request)[0] == MemorySaving((128, 128), True, "none")
        assert cost.price(request.shape).max_batch == 1 and cost.one_image_s > 0


def test_a_batch_is_halved_before_anything_else_is_tried(models, monkeypatch):
    request = TINY._replace(model="b", seeds=(1, 2, 3, 4))
    with SmallCard().installed(monkeypatch) as card:
        backend = real_backend(models_dir=models)
        draw(backend, request.part([0, 1]))
        card.limit_bytes = 1.05 * card.peak_bytes
        drawn = draw_in_parts(backend, request, lambda: None)
        assert (drawn.max_images, len(drawn.drawings)) == (2, 4)
        assert all(drawing.ran_out_of_memory for drawing in drawn.drawings)
        assert backend.memory_state().models == ("a", "b") and not savings_of(backend, request)


def test_other_models_go_to_the_cache_before_a_picture_is_tiled(models, monkeypatch):
    request = TINY._replace(model="b", width=48, height=48)
    both = MemoryState(("a", "b"))
    with SmallCard().installed(monkeypatch) as card:
        backend = real_backend(models_dir=models)
        plain = draw(backend, request)
        card.limit_bytes = card.peak_bytes - backend.profile.models["a"].memory_bytes / 2
        for is_first_time in (True, False):
            backend.load(TINY, both)
            backend.load(request, both)
            (drawn,) = backend.draw(request, lambda: None)
            assert drawn.ran_out_of_memory == is_first_time
            assert difference(drawn.image, plain.image) == 0
            assert backend.memory_state() == MemoryState(("b",), cached=("a",))


@pytest.mark.parametrize("max_cached", [None, 0])
def test_a_model_larger_than_the_card_is_scheduled_and_drawn(models, monkeypatch, max_cached):
    request = TINY._replace(model="large")
    on_host = real_backend(models_dir=models)
    expected = draw(on_host, request)
    card = SmallCard(on_host.profile.models["large"].memory_bytes / 3)
    with card.installed(monkeypatch):
        backend = real_backend(models_dir=models, max_cached=max_cached)
        assert difference(draw(backend, request).image, expected.image) <= OFFLOADED_TOLERANCE
        assert savings_of(backend, request) == (MemorySaving((16, 16), False, "blocks"),)
        assert backend.profile.inventory.has(request.shape)
        assert backend.memory_state().models == ("large",)
        with pytest.raises(MemoryError, match="offloaded"):
            backend.help(request, {})


def test_a_worker_whose_first_model_is_larger_than_the_card_is_timed_offloaded(models, monkeypatch):
    settings = {"models_dir": models, "model": "large", "steps": 1}
    weights_bytes = real_backend(**settings).profile.models["large"].memory_bytes
    with SmallCard(weights_bytes / 3, counts_results=False).installed(monkeypatch):
        backend = real_backend(**settings)
        cost = calibrate(backend, max_batch=1, on_step=lambda: None)
        assert cost.shape.model == "large" and cost.one_image_s > 0
        savings = backend.profile.models["large"].memory_savings
        assert {saving.offload for saving in savings} == {"blocks"}


def test_a_model_with_no_copy_in_the_host_is_offloaded_with_its_loras_undone(monkeypatch):
    bare = DEMO._replace(width=64, height=64)
    hollow = bare._replace(loras=(Lora("hollow"),))
    with SmallCard().installed(monkeypatch) as card:
        backend = real_backend(max_cached=0)
        expected = [draw(backend, request).image for request in (bare, hollow)]
        card.limit_bytes = card.used_bytes + 1000
        assert difference(draw(backend, hollow).image, expected[1]) <= OFFLOADED_TOLERANCE
        assert difference(draw(backend, bare).image, expected[0]) <= OFFLOADED_TOLERANCE
        assert savings_of(backend, bare)[0].offload != "none"


@pytest.mark.parametrize("has_card", [True, False])
def test_a_model_that_can_never_fit_evicts_none(models, monkeypatch, has_card):
    with SmallCard().installed(monkeypatch) if has_card else contextlib.nullcontext() as card:
        backend = real_backend(models_dir=models, max_loaded=1)
        draw(backend, TINY._replace(model="b"))
        before = backend.memory_state()
        if card:
            card.limit_bytes = card.peak_bytes
        monkeypatch.setattr(host_ram, "read_host_ram", lambda: HostRam(1e6, 1e5))
        with pytest.raises(CannotLoad, match="'large' cannot be loaded: it needs"):
            draw(backend, TINY._replace(model="large"))
        assert backend.memory_state() == before == MemoryState(("b",), cached=("a",))


def test_a_cpu_tiles_but_has_nowhere_to_offload_to(monkeypatch):
    def refuse_whole_pictures(vae, latents, **options):
        if not vae.use_tiling or latents.shape[-1] > 32:
            raise torch.OutOfMemoryError
        return decode(vae, latents, **options)

    decode = AutoencoderKL._decode
    monkeypatch.setattr(AutoencoderKL, "_decode", refuse_whole_pictures)
    backend = real_backend()
    assert draw(backend, DEMO).warnings
    with pytest.raises(MemoryError):
        draw(backend, DEMO._replace(width=160))
    assert savings_of(backend, DEMO) == (MemorySaving((128, 128), True, "none"),)
