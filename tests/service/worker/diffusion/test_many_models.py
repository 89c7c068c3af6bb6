"""Folders of real models and LoRAs, behind a station."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import openai
import psutil
import pytest
import torch
from diffusers import DiffusionPipeline, EulerAncestralDiscreteScheduler

from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest, Lora
from amco_ray.service.samplers import SAMPLERS
from amco_ray.service.worker.backends.diffusion import compiling, devices
from amco_ray.service.worker.backends.protocol import CannotLoad
from tests.builders import difference, opened
from tests.service.harness import Local, metric, result
from tests.service.worker import tiny_models
from tests.service.worker.real_backends import load_and_draw, real_backend

PROMPT = "a red circle"
REQUEST = DrawRequest(PROMPT, "", 32, 32, 2, 5.0, (1,), model="base")
PATHS = {"base": "base", "My XL v1.5": "big ones/My XL v1.5", "three": "three", "flux": "flux"}


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    root = tmp_path_factory.mktemp("disk")
    models = root / "models"
    loras = root / "loras"
    for kind, path in zip(("plain", "xl", "sd3", "flux"), PATHS.values(), strict=True):
        (pipeline := tiny_models.build(kind)).save_pretrained(models / path)
        tiny_models.save_lora(pipeline, loras / f"for {kind}.safetensors")
    plain = tiny_models.build("plain", seed=1)
    tiny_models.save_single_file(plain, models / "dream.v2 turbo.safetensors")
    tiny_models.save_lora(plain, loras / "sub" / "kohya.v1.safetensors", kohya=True)
    tiny_models.save_lora(plain, loras / "other.safetensors", seed=1, parts=["unet"])
    (models / "flux.amco.yaml").write_text("size: 32x32\nsteps: 2\n")
    (models / "base.preview.png").touch()
    (models / "notes.txt").touch()
    (models / "cut short.safetensors").write_bytes(b"\x08" + bytes(20))
    (models / "old.ckpt").touch()
    return root


def settings(disk, **more):
    folders = {"models_dir": disk / "models", "loras_dir": disk / "loras"}
    return folders | {"dtype": "float32", "steps": 3, "max_loaded": 1} | more


def backend_on(disk, **more):
    return real_backend(**settings(disk, **more))


def by_diffusers(disk, model, seed, loras=(), **options):
    pipeline = DiffusionPipeline.from_pretrained(disk / "models" / PATHS[model])
    pipeline.set_progress_bar_config(disable=True)
    for index, (name, _) in enumerate(loras):
        pipeline.load_lora_weights(disk / "loras", f"a{index}", weight_name=f"{name}.safetensors")
    if loras:
        pipeline.set_adapters([f"a{i}" for i in range(len(loras))], [scale for _, scale in loras])
    if options.pop("ancestral", False):
        pipeline.scheduler = EulerAncestralDiscreteScheduler.from_config(pipeline.scheduler.config)
    options = {"num_inference_steps": 2, "guidance_scale": 5.0, "width": 32, "height": 32} | options
    return pipeline(PROMPT, generator=torch.Generator().manual_seed(seed), **options).images[0]


@pytest.fixture(scope="module")
def studio(disk):
    """With no helpers: they may move a pixel by 1/255, and these tests compare pictures' bytes."""
    chosen = settings(disk, policy="adqn-rank", helpers=False)
    with Local(backend_on(disk), backend_on(disk), **chosen) as local:
        yield local


def test_an_interleaved_stream_gets_the_pictures_that_diffusers_draws(disk, studio):
    kinds = [("base", ()), ("My XL v1.5", ()), ("base", [("for plain", 0.7)])]
    expected = [
        [by_diffusers(disk, model, seed, loras) for seed in (5, 6)] for model, loras in kinds
    ]
    assert difference(expected[0][0], expected[2][0]) > 10

    def ask(model, loras):
        named = [{"name": name, "scale": scale} for name, scale in loras]
        options = {"seed": 5, "steps": 2, "guidance_scale": 5}
        return studio.generate(2, PROMPT, model=model, loras=named, **options).json()

    with ThreadPoolExecutor(3) as pool:
        replies = list(pool.map(ask, *zip(*kinds * 3, strict=True)))
    for reply, pictures, (model, _) in zip(replies, expected * 3, kinds * 3, strict=True):
        assert reply["amco"]["model"] == model
        for drawn, picture in zip(reply["data"], pictures, strict=True):
            assert difference(opened(drawn["b64_json"]), picture) <= 2
    assert [len(node["loaded"]) for node in studio.http.get("/v1/cluster").json()["nodes"]] == [
        1,
        1,
    ]
    assert metric(studio.url, "amco_model_images_total", model="My XL v1.5") >= 6


def test_two_workers_in_one_process_can_load_at_the_same_time(disk, monkeypatch):
    # If this fails, the loads' patch of torch must not reach the other tests.
    unpatched = torch.nn.Module.register_parameter
    monkeypatch.setattr(torch.nn.Module, "register_parameter", unpatched)
    requests = [REQUEST._replace(model="My XL v1.5"), REQUEST._replace(loras=(Lora("other", 1.0),))]

    def switch_models(backend):
        return [
            load_and_draw(backend, request._replace(steps=1))[0].tobytes()
            for request in requests * 2
        ]

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(switch_models, [backend_on(disk), backend_on(disk)])
    assert first == second
    assert torch.nn.Module.register_parameter is unpatched


def test_the_list_has_each_family_with_its_own_defaults(studio):
    listed = {
        m.id: m for m in openai.OpenAI(base_url=f"{studio.url}/v1", api_key="-").models.list()
    }
    assert {name: (m.family, m.steps, m.guidance_scale) for name, m in listed.items()} == {
        "base": ("sd", 3, 7.5),
        "dream.v2 turbo": ("sd", 4, 0),
        "flux": ("flux", 2, 3.5),
        "My XL v1.5": ("sdxl", 3, 5),
        "three": ("sd3", 3, 7),
    }
    assert listed["base"].default and listed["flux"].nodes == ["w0", "w1"]
    for name in listed:
        assert result(studio.generate(model=name))[0].size == (32, 32)


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"model": "bsae"}, 404, "the nearest are 'base'"),
        ({"model": "../models/base"}, 404, "there is no model"),
        ({"model": "cut short"}, 500, "cut short.safetensors is damaged"),
        ({"model": "old"}, 500, "can run code"),
        ({"prompt": "x <lora:/etc/passwd:1>"}, 404, "there is no LoRA"),
        ({"prompt": "x <lora:other:much>"}, 400, "must be a number"),
        ({"loras": ["for xl"]}, 400, "'for xl.safetensors' does not fit the model 'base'"),
        ({"loras": ["for flux"]}, 400, "'for flux.safetensors' does not fit"),
        ({"loras": [f"l{i}" for i in range(33)]}, 400, "limit of 32"),
        ({"sampler": "best"}, 400, "Euler a"),
    ],
)
def test_a_bad_name_or_file_fails_only_its_own_request(studio, fields, status, words):
    before = studio.generate(seed=1, model="dall-e-3").json()["data"]
    response = studio.generate(**fields)
    assert response.status_code == status and words in response.json()["error"]["message"]
    assert studio.generate(seed=1).json()["data"] == before


def test_a_file_that_one_node_gets_later_is_served_from_there(disk, tmp_path):
    shutil.copytree(disk / "models" / "base", tmp_path / "base")
    with_few_files = backend_on(disk, models_dir=tmp_path)
    with Local(backend_on(disk), with_few_files, **settings(disk)) as local:
        shutil.copy(disk / "models" / "dream.v2 turbo.safetensors", tmp_path / "new.safetensors")
        shutil.copy(
            disk / "models" / "dream.v2 turbo.safetensors", tmp_path / "cut short.safetensors"
        )
        for name in ("NEW.safetensors", "cut short"):
            images = local.generate(4, model=name).json()["amco"]["images"]
            assert {image["node"] for image in images} == {"w1"}


@pytest.mark.parametrize(
    ("model", "loras"),
    [
        ("base", [("for plain", 0.5), ("other", -0.8)]),
        ("My XL v1.5", [("for xl", 1)]),
        ("three", [("for sd3", 1)]),
        ("flux", [("for flux", 0.6)]),
    ],
)
def test_loras_count_at_their_scales_and_leave_no_trace(disk, model, loras):
    backend = backend_on(disk)
    request = REQUEST._replace(model=model)
    (before,) = load_and_draw(backend, request)
    (styled,) = load_and_draw(backend, request._replace(loras=tuple(Lora(*lora) for lora in loras)))
    assert difference(styled, by_diffusers(disk, model, 1, loras)) <= 2 < difference(styled, before)
    assert difference(load_and_draw(backend, request)[0], before) == 0
    backend.load(request, MemoryState((model,)))
    assert (
        not backend.memory_state().loras
        and difference(load_and_draw(backend, request)[0], before) == 0
    )


def test_both_layouts_of_one_lora_draw_alike(disk):
    backend = backend_on(disk)
    first, other, second = (
        load_and_draw(backend, REQUEST._replace(loras=(Lora(name),)))[0]
        for name in ("for plain", "other", "kohya.v1")
    )
    assert difference(first, second) <= 1 < difference(first, other)


def test_a_seed_keeps_its_picture_in_any_batch_with_every_sampler(disk):
    backend = backend_on(disk)
    for sampler in SAMPLERS:
        request = REQUEST._replace(seeds=(1, 2, 3), steps=4, sampler=sampler)
        (alone,) = load_and_draw(backend, request.part([2]))
        assert difference(load_and_draw(backend, request)[2], alone) <= 2, sampler
    (drawn,) = load_and_draw(backend, REQUEST._replace(sampler="Euler a"))
    assert difference(drawn, by_diffusers(disk, "base", 1, ancestral=True)) <= 2


def test_a_model_too_big_for_the_memory_is_named_and_not_loaded(disk, monkeypatch):
    backend = backend_on(disk)
    monkeypatch.setattr(devices, "free_bytes", lambda device: 1000)
    with pytest.raises(CannotLoad, match=r"'three' cannot be loaded: it needs"):
        load_and_draw(backend, REQUEST._replace(model="three"))
    assert "three" not in backend.profile.inventory.sizes


def test_switching_frees_the_models_that_go(disk):
    backend = backend_on(disk)
    sizes = []
    for name in ["base", "My XL v1.5"] * 4:
        load_and_draw(backend, REQUEST._replace(model=name, steps=1))
        sizes.append(psutil.Process().memory_info().rss)
    assert backend.memory_state().models == ("My XL v1.5",)
    assert sizes[-1] < sizes[3] + 20e6


def test_a_model_compiles_as_it_loads_and_for_no_batch_size_sampler_or_lora(disk, monkeypatch):
    def counting(graph, inputs, options):
        graphs.append(graph)
        return lambda *arguments: calls.append(1) or graph(*arguments)

    graphs = []
    calls = []
    real = torch.compile
    monkeypatch.setattr(
        torch, "compile", lambda *given, **more: real(*given, **more, backend=counting)
    )
    monkeypatch.setattr(compiling.Race, "is_decided", True)
    monkeypatch.setattr(compiling.Race, "next_is_compiled", True)
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(disk / "cache"))
    compiled = backend_on(disk, model="base", compile=True)
    plain = backend_on(disk)
    at_load = len(graphs)
    for changes, runs_compiled in (
        ({"seeds": (1, 2, 3), "sampler": "Euler a"}, True),
        ({"width": 48}, False),
        ({"loras": (Lora("other"),)}, True),
        ({}, True),
    ):
        calls.clear()
        pictures = [
            load_and_draw(backend, REQUEST._replace(**changes))[-1] for backend in (compiled, plain)
        ]
        assert difference(*pictures) <= 2
        assert (len(graphs), bool(calls)) == (at_load, runs_compiled)
