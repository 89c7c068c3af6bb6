"""Which workers get a request that needs other files, and which defaults it is drawn with."""

import shutil
import sqlite3

import pytest

from amco_ray.service.messages import HiresPass
from amco_ray.service.profiles import FileInfo
from amco_ray.service.station.catalogue import Catalogue
from tests.builders import box_mask, noise, saved
from tests.commands import DATA
from tests.service.harness import Local, metric
from tests.service.station.holding import held_after
from tests.service.station.test_jobs import ended, post
from tests.service.stocked import MODELS, Stocked, arrived, model


def files(*names):
    return {name: FileInfo(name) for name in names}


def test_work_goes_only_to_workers_that_have_its_vae_and_embeddings():
    only = {"m": model("m")}  # with one model in all, a view is made by a shortcut
    first = Stocked(only, vaes=files("v"), embeddings=files("cat"))
    second = Stocked(only, vaes={}, embeddings=files("cat", "dog", "owl"))
    with Local(first, second, max_batch=1) as local:

        def drawn_by(**fields):
            amco = local.generate(16, **fields).json()["amco"]
            planned = {shard["node"] for shard in amco["plan"]}
            return planned | {image["node"] for image in amco["images"]}, amco["warnings"]

        assert drawn_by(vae="v") == ({"w0"}, [])
        assert drawn_by(prompt="cat dog") == ({"w1"}, [])
        nodes, (warning,) = drawn_by(prompt="cat dog", vae="v")
        assert (nodes, first.requests[-1].embeddings) == ({"w0"}, ("cat",))
        assert warning.startswith("The embedding dog was read as text: no worker has it together")


@pytest.fixture(scope="module")
def local():
    guessed = model("guessed", size=(512, 512), size_is_guessed=True)
    first = Stocked({"guessed": guessed, "odd": model("odd", vae="gone")}, vaes={})
    with Local(first, Stocked({"n": model("n")}), prompt_syntax="plain") as running:
        yield running


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"model": "odd", "vae": "ft-mse"}, "no worker has both the model 'odd' and the VAE"),
        ({"model": "odd"}, "the settings of odd name a VAE, but there is no VAE 'gone'"),
    ],
)
def test_a_vae_that_the_models_workers_lack_is_refused(local, fields, cause):
    assert cause in local.generate(**fields).json()["error"]["message"]


def test_the_services_prompt_syntax_is_the_default(local):
    for asked, used in ((None, "plain"), ("a1111", "a1111")):
        assert arrived(local, local.generate(prompt_syntax=asked))[0].prompt_syntax == used


def test_a_model_whose_size_is_guessed_is_drawn_at_the_size_asked_for(local):
    request, warnings = arrived(local, local.generate(size="64x64"))
    assert (request.image_size, warnings) == ((64, 64), [])
    request, (warning,) = arrived(local, local.generate(size="70x51"))
    assert request.image_size == (72, 48) and "multiples of 8" in warning
    request, _ = arrived(local, local.edit(saved(noise()), saved(box_mask()), size="64x64"))
    assert [source.size for source in request.sources] == [(64, 64)]


def test_a_model_answers_to_its_path_within_another_programs_sub_folder():
    paths = {"dream": "dream", "Stable-diffusion/old/dream": "old/dream"}
    models = {name: model(f"Stable-diffusion/{path}.safetensors") for name, path in paths.items()}
    catalogue = Catalogue([Stocked(models).profile], False, None)
    for name, path in paths.items():
        assert catalogue.resolve_model(f"{path}.safetensors".replace("/", "\\"))[0] == name


def test_a_models_own_files_come_before_a_guess(local):
    guess, known = local.backends[0].profile, Stocked({"guessed": model("guessed")}).profile
    for profiles in ([guess, known], [known, guess]):
        assert Catalogue(profiles, False, None).models["guessed"].size == (64, 64)


def test_a_stored_job_keeps_its_settings_and_its_warnings_when_defaults_change(tmp_path):
    fields = {"sampler": "DPM fast", "scheduler": "beta", "hires": {"scale": 3}}
    with Local(first := Stocked(), state_dir=tmp_path) as local:
        release = held_after(first, 0)
        job = post(local, 2, "my cat <lora:ink:0:1>", **fields)
        reserved_bytes = metric(local.url, "amco_job_store_bytes")
    release.set()
    assert reserved_bytes == 2**16 + 2 * 192 * 192 * 4
    with Local(second := Stocked({"a plain": MODELS["anime"]}), state_dir=tmp_path) as local:
        (warning,) = ended(local, job)["amco"]["warnings"]
    request = second.requests[-1]
    assert "DPM fast takes only" in warning
    assert (request.clip_skip, request.vae, request.embeddings) == (None, None, ("my cat",))
    assert (request.hires, request.loras) == (HiresPass(192, 192, 0.7, 20), (("ink", 1, 0),))


def test_a_job_of_release_0_2_finishes_as_plain_text_and_takes_no_new_default(tmp_path):
    shutil.copytree(DATA / "formats" / "jobs-v1", store := tmp_path / "jobs" / "w0")
    with sqlite3.connect(store / "jobs.sqlite") as db:
        for old, new in (('"x"', '"(my cat)"'), ('"sampler":null', '"sampler":"DPM++ SDE Karras"')):
            db.execute("UPDATE jobs SET job = replace(job, ?, ?)", (old, new))
    with Local(backend := Stocked({"emulated": MODELS["anime"]}), state_dir=tmp_path) as local:
        for path in list(store.glob("job_*")):
            assert ended(local, f"/v1/jobs/{path.name}")["status"] == "succeeded"
    request = backend.requests[-1]
    assert (request.prompt, request.prompt_syntax, request.embeddings) == ("(my cat)", "plain", ())
    assert (request.sampler, request.scheduler) == ("DPM++ SDE", "karras")
    assert (request.clip_skip, request.vae) == (None, None)
