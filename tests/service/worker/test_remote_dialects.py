"""Each kind of server is asked in its own dialect. Tests look at what a stand-in made of a call."""

import contextlib

import pytest

from amco_ray.pictures.recipes import Source
from amco_ray.service.config import load_service
from amco_ray.service.messages import DrawRequest, HiresPass, Lora
from amco_ray.service.server_client import ServerUnavailable
from amco_ray.service.worker.backends.protocol import CannotLoad
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from amco_ray.service.worker.backends.remote.model_info import remote_model_info
from tests.builders import noise, opened, saved
from tests.service.worker.stand_in import Refusal, StandIn, colour_of
from tests.service.worker.stand_in_kinds import (
    CppStandIn,
    ForgeStandIn,
    OldStandIn,
    SdNextStandIn,
)

KINDS = {
    "new": StandIn,
    "old": OldStandIn,
    "forge": ForgeStandIn,
    "next": SdNextStandIn,
    "cpp": CppStandIn,
}
WEB_UIS = ["new", "old", "forge", "next"]
FLUX_MODULES = ("ae.safetensors", "clip_l.safetensors", "t5xxl_fp16.safetensors")


class Pooled:
    """A stand-in, and a backend that draws on it as a worker would."""

    def __init__(self, server):
        self.server = server
        config = load_service(nodes=[{"name": "pc", "remote": server.url}])
        self.backend = RemoteBackend(config, config.nodes[0])
        self.backend.rescan()

    def draw(self, **changes):
        """What the server's last call came to."""
        request = DrawRequest("a cat", "", 64, 64, 4, 7.0, (5,), model=self.server.models[0])
        request = request._replace(**changes)
        self.load_s = self.backend.load(request, self.backend.memory_state()).model_s
        self.drawings = self.backend.draw(request, lambda: None)
        self.warnings = " ".join(self.drawings[0].warnings)
        return self.server.drawn[-1]


@pytest.fixture
def pool():
    with contextlib.ExitStack() as stack:

        def start(kind, *models):
            server = KINDS[kind](models or ("sd15",), per_step_s=0)
            return Pooled(stack.enter_context(server.start()))

        yield start


# What is asked for; the server's own sampler and schedule; and what a warning says, if any.
SAMPLING = {
    "new": [
        (("Euler a", "karras"), ("Euler a", "karras"), ""),
        (("DPM++ SDE GPU", "sgm_uniform"), ("DPM++ SDE", "sgm_uniform"), ""),
        (("Euler", "ddim_uniform"), ("Euler", "ddim"), ""),
        (("Heun", "normal"), ("Heun", "uniform"), ""),
        ((None, "beta"), (None, "beta"), ""),
        (("UniPC BH2", None), ("UniPC bh2", None), ""),
        (("UniPC", None), ("UniPC bh1", None), ""),
        (("DDIM", "karras"), ("DDIM", None), "no Karras schedule for DDIM"),
        (("Euler", "turbo"), ("Euler", None), "no Turbo schedule"),
        (("DDPM", "karras"), (None, "karras"), "no DDPM"),
    ],
    "old": [
        (("DPM++ 2M", "karras"), ("DPM++ 2M", "karras"), ""),
        (("DPM++ 2M SDE GPU", "exponential"), ("DPM++ 2M SDE", "exponential"), ""),
        (("Euler a", "karras"), ("Euler a", "karras"), ""),
        (("Euler a", None), ("Euler a", None), ""),
        (("Euler", "normal"), ("Euler", None), ""),
        (("Euler", "simple"), ("Euler", None), "no Simple schedule for Euler"),
    ],
    "forge": [
        (("Euler", "simple"), ("Euler", "simple"), ""),
        (("Heun", "normal"), ("Heun", "normal"), ""),
    ],
    "next": [
        (("DPM++ 2M", "karras"), ("DPM++ 2M", "karras"), ""),
        (("DPM++ 2M", None), ("DPM++ 2M", None), ""),
        (("LMS", "beta"), ("LMSD", "betas"), ""),
        (("Euler a", "karras"), ("Euler a", None), "no Karras schedule for Euler a"),
        (("Euler", "simple"), ("Euler", None), "no Simple schedule"),
        (("DPM fast", None), (None, None), "no DPM fast"),
    ],
    "cpp": [
        (("Euler a", "karras"), ("euler_a", "karras"), ""),
        (("DPM++ 2S a", "align_your_steps"), ("dpm++2s_a", "ays"), ""),
        (("Heun", "normal"), ("heun", "discrete"), ""),
        (("Euler", "beta"), ("euler", None), "no Beta schedule"),
        (("DPM++ SDE", "karras"), (None, "karras"), "no DPM++ SDE"),
    ],
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_sampler_and_a_schedule_are_used_or_warned_of(pool, kind):
    pc = pool(kind)
    for (sampler, scheduler), expected, warning in SAMPLING[kind]:
        drawn = pc.draw(sampler=sampler, scheduler=scheduler)
        assert (drawn.sampler, drawn.schedule) == expected
        assert warning in pc.warnings and bool(warning) == bool(pc.warnings), pc.warnings


def test_a_request_with_nothing_new_is_the_one_call_that_it_always_was(pool):
    pc = pool("new")
    pc.server.calls.clear()
    pc.draw(sampler="DPM++ 2M", loras=(Lora("ink", 0.5),))
    assert pc.server.calls == [("POST", "txt2img")]
    assert pc.server.bodies[-1] == {
        "prompt": "a cat <lora:ink:0.5>",
        "negative_prompt": "",
        "width": 64,
        "height": 64,
        "steps": 4,
        "cfg_scale": 7.0,
        "seed": 5,
        "batch_size": 1,
        "sampler_name": "DPM++ 2M",
        "override_settings": {"sd_model_checkpoint": "sub\\sd15.safetensors [0123456789]"},
        "override_settings_restore_afterwards": False,
    }


@pytest.mark.parametrize("kind", WEB_UIS)
def test_files_are_named_as_a_local_folder_would_name_them(pool, kind):
    profile = pool(kind).backend.profile
    assert set(profile.vaes) - {"ae"} == {"anime.vae", "vae-ft-mse"}
    assert set(profile.embeddings) == {"EasyNegative", "for_sdxl"}
    assert {name: info.alias for name, info in profile.loras.items()} == {
        "ink": "ink_v2",
        "oil": "",
    }


@pytest.mark.parametrize("has_saved_settings", [True, False])
@pytest.mark.parametrize("kind", WEB_UIS)
def test_clip_skip_and_a_vae_hold_for_one_request_alone(pool, kind, has_saved_settings):
    pc = pool(kind)
    server = pc.server
    if not has_saved_settings:
        server.options = {"sd_model_checkpoint": server.options["sd_model_checkpoint"]}
    drawn = pc.draw(clip_skip=2, vae="anime.vae")
    assert (drawn.clip_skip, drawn.vae, pc.warnings) == (2, "anime.vae.pt", "")
    assert {name: server.setting(name) for name in server.defaults} == server.defaults
    drawn = pc.draw()
    assert (drawn.clip_skip, drawn.vae) == (1, None)


@pytest.mark.parametrize("kind", ["new", "next"])
def test_the_built_in_vae_replaces_the_one_that_is_selected(pool, kind):
    pc = pool(kind)
    pc.server.options["sd_vae"] = "anime.vae.pt"
    assert pc.draw(wants_built_in_vae=True).vae is None
    assert pc.draw().vae == "anime.vae.pt"


def test_forge_says_that_it_kept_its_vae(pool):
    pc = pool("forge")
    pc.server.select("sd15", ["anime.vae.pt"])
    assert pc.draw(wants_built_in_vae=True).vae and "not a built-in one" in pc.warnings


@pytest.mark.parametrize("kind", ["new", "forge"])
def test_a_hash_sign_starts_no_comment_or_is_warned_of(pool, kind):
    pc = pool(kind)
    asked = {"prompt": "a #1 mug", "loras": (Lora("ink"),)}
    drawn = pc.draw(**asked)
    assert (drawn.prompt, list(drawn.loras), pc.warnings) == ("a #1 mug", ["ink"], "")
    del pc.server.options["enable_prompt_comments"]  # as before any setting has been saved
    pc.backend.rescan()
    assert list(pc.draw(**asked).loras) == ["ink"] and "as a comment" in pc.warnings


def test_a_call_that_fails_leaves_no_setting_changed(pool):
    pc = pool("next")
    pc.server.tamper = lambda *_: None
    with pytest.raises(CannotLoad):
        pc.draw(vae="anime.vae", sampler="Euler", scheduler="karras")
    assert {name: pc.server.setting(name) for name in pc.server.defaults} == pc.server.defaults


@pytest.mark.parametrize(("kind", "clip_skip", "used"), [("cpp", 1, 2), ("forge", 3, 3)])
def test_clip_skip_on_sdxl_counts_from_the_layer_before_the_last(pool, kind, clip_skip, used):
    pc = pool(kind, "ponyXL")
    assert (pc.draw(clip_skip=clip_skip).clip_skip, pc.warnings) == (used, "")


def test_what_a_server_cannot_do_is_warned_of(pool):
    pc = pool("new", "ponyXL")
    pc.draw(clip_skip=3)
    assert "no CLIP skip for SDXL" in pc.warnings
    pc.draw(prompt="for_sdxl EasyNegative", embeddings=("for_sdxl", "EasyNegative"))
    assert "embedding for_sdxl" in pc.warnings and "EasyNegative" not in pc.warnings
    pc = pool("cpp")
    pc.draw(vae="anime.vae")
    assert "no VAE anime.vae" in pc.warnings
    for prompt in ("[cat:dog:0.5]", "[cat|dog]"):
        pc.draw(prompt=prompt)
        assert "cannot change words with the step" in pc.warnings
    pc.draw(prompt=r"(ink \(style\):1.2)")
    assert "backslash" in pc.warnings


@pytest.mark.parametrize("kind", KINDS)
def test_a_lora_has_one_weight_for_the_text_encoders_and_one_for_the_denoiser(pool, kind):
    pc = pool(kind)
    drawn = pc.draw(loras=(Lora("ink", 0.8, text_scale=0.25), Lora("oil", 0.5)))
    assert drawn.loras == {"ink": (0.8 if kind == "cpp" else 0.25, 0.8), "oil": (0.5, 0.5)}
    assert ("used 0.8 for all of ink" in pc.warnings) == (kind == "cpp")
    assert drawn.prompt == "a cat"


def test_an_embedding_reaches_a_server_by_its_bare_name(pool):
    text = "(embedding:easynegative.pt:1.2), embedding:other, (embedding:1.5)"
    drawn = pool("new").draw(negative_prompt=text, embeddings=("EasyNegative",))
    assert drawn.negative_prompt == "(EasyNegative:1.2), embedding:other, (embedding:1.5)"
    # This server has no list of its embeddings, so any name may be one.
    drawn = pool("cpp").draw(negative_prompt=text)
    assert drawn.negative_prompt == "(easynegative:1.2), other, (embedding:1.5)"


def test_plain_text_is_escaped_as_each_server_unescapes_it(pool):
    plain = {"prompt": r"(red:1.5) \(a] BREAK", "negative_prompt": "(x)", "prompt_syntax": "plain"}
    drawn = pool("new").draw(**plain)
    assert (drawn.prompt, drawn.negative_prompt) == (r"\(red:1.5\) \\\(a\] break", r"\(x\)")
    pc = pool("cpp")
    drawn = pc.draw(**plain)
    assert (drawn.prompt, drawn.negative_prompt) == (r"\(red:1.5 ) \ \(a] break", r"\(x)")
    assert not pc.warnings


@pytest.mark.parametrize("kind", ["new", "old", "forge", "cpp"])
def test_hires_fix_is_one_call_and_its_images_have_the_second_size(pool, kind):
    pc = pool(kind)
    hires = HiresPass(168, 168, strength=0.4, steps=3, upscaler="Latent (bicubic)")
    drawn = pc.draw(width=56, height=56, hires=hires, seeds=(5, 6))
    assert drawn.steps == 4
    assert drawn.hires == {
        "size": (192, 192),
        "steps": 3,
        "strength": 0.4,
        "upscaler": "Latent (bicubic)",
        "cfg": 7.0,
    }
    assert [drawing.image.size for drawing in pc.drawings] == [(168, 168)] * 2
    assert not pc.warnings


@pytest.mark.parametrize(
    ("kind", "has_hires_fix", "width"),
    [("next", False, 128), ("cpp", False, 128), ("cpp", True, 192)],
)
def test_hires_fix_is_two_calls_where_a_server_lacks_it_or_would_stretch(
    pool, kind, has_hires_fix, width
):
    pc = pool(kind)
    pc.server.has_hires_fix = has_hires_fix
    pc.backend.rescan()
    pc.draw(hires=HiresPass(width, 120, strength=0.4, steps=3), seeds=(5, 6))
    calls = [(drawn.size, drawn.steps) for drawn in pc.server.drawn]
    assert calls == [((64, 64), 4), ((width, 128), 3), ((width, 128), 3)]
    for seed, body, drawing in zip((5, 6), pc.server.bodies[1:], pc.drawings, strict=True):
        assert (body["seed"], body["denoising_strength"]) == (seed, 0.4)
        assert opened(body["init_images"][0]).getpixel((100, 100)) == colour_of(seed)
        assert drawing.image.size == (width, 120)
    assert pc.warnings == "pc's server did not enlarge latents, so Lanczos was used."
    pc.draw(hires=HiresPass(width, 120, strength=0.4, steps=3, upscaler="Lanczos"))
    assert not pc.warnings


@pytest.mark.parametrize("kind", KINDS)
def test_strength_is_the_share_of_the_steps_that_are_run(pool, kind):
    source = Source(saved(noise(64, 64)), None)
    assert pool(kind).draw(steps=20, strength=0.25, sources=(source,)).steps == 5


@pytest.mark.parametrize("kind", ["forge", "cpp"])
def test_flux_gets_its_guidance_in_a_field_of_its_own(pool, kind):
    pc = pool(kind, "flux1-dev")
    drawn = pc.draw(guidance_scale=2.5, hires=HiresPass(128, 128, 0.5, 2))
    assert (drawn.cfg, drawn.guidance, drawn.prompt) == (1, 2.5, "a cat")
    assert (drawn.hires["cfg"], drawn.hires.get("guidance", drawn.guidance)) == (1, 2.5)


def test_flux_on_sd_next_gets_diffusers_guidance_and_a_flow_sampler(pool):
    drawn = pool("next", "flux1-dev").draw(guidance_scale=2.5, sampler="Euler")
    assert (drawn.cfg, drawn.sampler) == (2.5, "Euler FlowMatch")


def test_on_forge_each_model_gets_its_own_modules(pool):
    pc = pool("forge", "flux1-dev", "ponyXL", "sd15", "flux1-schnell")
    fp8 = ("ae.safetensors", "clip_l.safetensors", "t5xxl_fp8.safetensors")
    pc.server.select("flux1-dev", fp8)
    pc.draw(model="ponyXL")
    pc.server.select("sd15", ["vae-ft-mse.safetensors"])
    expected = {
        "ponyXL": (),
        "flux1-dev": fp8,
        "flux1-schnell": fp8,
        "sd15": ("vae-ft-mse.safetensors",),
    }
    for model, modules in expected.items():
        drawn = pc.draw(model=model)
        assert (drawn.model, drawn.modules) == (model, modules)
    pc.server.select("ponyXL")  # and SD 1.5's VAE stays selected
    assert pc.draw(model="ponyXL").modules == ()
    drawn = pc.draw(model="flux1-dev", vae="ae")
    assert drawn.modules == fp8


@pytest.mark.parametrize(
    ("model", "selected", "used"),
    [("ponyXL", FLUX_MODULES, ()), ("flux1-dev", (), FLUX_MODULES), ("flux1-dev-nf4", (), ())],
)
def test_on_forge_the_modules_found_selected_are_kept_only_if_they_work(
    pool, model, selected, used
):
    pc = pool("forge", model)
    pc.server.select(model, selected)
    assert pc.draw().modules == used


def test_on_forge_every_load_happens_in_load(pool):
    pc = pool("forge", "sd15", "ponyXL")
    server = pc.server

    def restart():
        server.stop()
        with pytest.raises(ServerUnavailable):
            pc.backend.rescan()
        server.in_memory = None
        server.start()

    def draw_another():
        server.select("sd15")
        server._load()

    for before, changes, must_load in [
        (None, {}, True),
        (None, {}, False),
        (None, {"model": "ponyXL"}, True),
        (None, {"model": "ponyXL", "vae": "anime.vae"}, True),
        (None, {"model": "ponyXL", "vae": "anime.vae"}, False),
        (None, {"model": "ponyXL"}, True),
        (restart, {"model": "ponyXL"}, True),
        (draw_another, {"model": "ponyXL"}, True),
    ]:
        if before:
            before()
        request = DrawRequest("a cat", "", 64, 64, 4, 7.0, (5,), model="sd15")._replace(**changes)
        load_s = pc.backend.load(request, pc.backend.memory_state()).model_s
        loads = server.loads
        pc.backend.draw(request, lambda: None)
        assert (load_s is not None, server.loads) == (must_load, loads), changes


@pytest.mark.parametrize("kind", ["next", "new"])
def test_a_server_that_sends_jpeg_is_asked_for_png_and_then_set_back(pool, kind):
    pc = pool(kind)
    if kind == "new":
        pc.server.options["samples_format"] = "jpg"
        pc.backend.rescan()
    pc.server.tamper = lambda images, body: pc.backend.rescan() or [noise(64, 64)]
    for _ in range(2):
        pc.draw()
        assert pc.drawings[0].image.tobytes() == noise(64, 64).tobytes()
        assert pc.server.setting("samples_format") == "jpg"


def test_a_format_that_could_not_be_set_back_is_set_back_after_the_next_call(pool):
    pc = pool("next")
    pc.server.tamper = lambda images, body: pc.server.stop() or images
    with pytest.raises(ServerUnavailable):
        pc.draw()
    pc.server.tamper = lambda images, body: images
    pc.server.start()
    pc.draw()
    assert pc.server.setting("samples_format") == "jpg"


def test_a_server_that_keeps_to_jpeg_still_draws_with_a_warning(pool):
    def refuse(options):
        raise Refusal(500, "changing settings is disabled")

    pc = pool("next")
    pc.server._set_options = refuse
    pc.draw()
    assert "would not change its image format to PNG" in pc.warnings


def test_a_models_description_is_a_guess_from_its_name_unless_settings_give_it():
    settings = {"tiny": {"size": 64, "scheduler": "Karras", "clip_skip": 2, "vae": "anime.vae"}}
    config = load_service(model_settings=settings | {"ponyXL": {"steps": 30}})
    tiny, pony, flux, turbo, schnell = (
        remote_model_info(name, config)
        for name in ("tiny", "ponyXL", "flux1-dev", "flux1-dev-turbo", "flux1-schnell")
    )
    assert (tiny.size, tiny.size_is_guessed) == ((64, 64), False)
    assert (tiny.scheduler, tiny.clip_skip, tiny.vae) == ("karras", 2, "anime.vae")
    assert (pony.size, pony.size_is_guessed) == ((1024, 1024), True)
    assert pony.takes_negative and pony.takes_clip_skip
    assert not flux.takes_negative and not flux.takes_clip_skip
    assert [model.guidance_scale for model in (flux, turbo, schnell)] == [3.5, 3.5, 0]
