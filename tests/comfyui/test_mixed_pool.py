"""One of our own nodes and a real ComfyUI in one pool, with the same checkpoint."""

import pytest

from amco_ray.service.config import load_service
from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from tests.builders import difference
from tests.commands import eventually
from tests.service.harness import Local, result

REQUEST = {"prompt": "a red fox in the snow", "size": "32x32", "seed": 7, "steps": 5}
TOLERANCE = 2
PLAINLY_ANOTHER_PICTURE = 3 * TOLERANCE


@pytest.fixture(scope="module")
def pool(files, comfyui):
    settings = {
        "models_dir": files.models,
        "model_config_dir": str(files.configs),
        "model": "small",
        "model_settings": {"small": {"size": 32}},
        "dtype": "float32",
        "steps": 2,
        "max_batch": 1,
        "deadline_per_image_s": 300,
        "stall_s": 300,
        "nodes": [{"name": "w0", "threads": 1}, {"name": "w1", "remote": comfyui.url}],
    }
    config = load_service(**settings)
    backends = DiffusionBackend(config, config.node("w0")), RemoteBackend(config, config.node("w1"))
    with Local(*backends, **settings) as local:
        yield local


async def announce(worker):
    worker._announce_change()


def nodes_up(pool):
    return [node["up"] for node in pool.http.get("/v1/cluster").json()["nodes"]]


def on_each_node(pool, **changes):
    """The same request twice, while one node and then the other takes no work."""
    pictures = {}
    for states in ([True, False], [False, True]):
        for worker, is_up in zip(pool.workers, states, strict=True):
            worker._queue.takes_no_work = not is_up
            pool.run(announce(worker))
        eventually(lambda states=states: nodes_up(pool) == states, every_s=0.01)
        response = pool.generate(**REQUEST | changes)
        picture, warnings = result(response)
        if "scheduler" in changes:
            assert not warnings
        else:
            assert len(response.json()["amco"]["warnings"]) == 1 and "the model's own" in warnings
        pictures[response.json()["amco"]["images"][0]["node"]] = picture
    return pictures["w0"], pictures["w1"]


@pytest.fixture(scope="module")
def plain_picture(pool):
    return on_each_node(pool)[0]


def test_a_request_that_names_no_sampler_gives_one_picture_on_either(pool):
    assert difference(*on_each_node(pool)) <= TOLERANCE


@pytest.mark.parametrize(
    "changes",
    [
        {"sampler": "Euler a"},
        {"sampler": "DPM++ 2M"},
        {"sampler": "DDIM", "scheduler": "karras"},
        {"guidance_scale": 0},
        {"negative_prompt": "blurry", "clip_skip": 2},
        {"vae": "other.vae"},
        {"prompt": "a fox <lora:ink:0.4:0.8>"},
        {"prompt": "a fox, mystyle, at night"},
        {"prompt": "a red fox BREAK in the snow"},
        {"prompt": r"a fox \(animal\)"},
        {"prompt": "a (fox:1.5) [mystyle]", "prompt_syntax": "plain"},
        {"hires": {"scale": 2, "strength": 0.6, "steps": 2}},
    ],
    ids=str,
)
def test_a_setting_gives_one_picture_on_either(pool, plain_picture, changes):
    local_picture, remote_picture = on_each_node(pool, **changes)
    assert difference(local_picture, remote_picture) <= TOLERANCE
    assert "hires" in changes or difference(local_picture, plain_picture) > PLAINLY_ANOTHER_PICTURE


@pytest.mark.parametrize(
    "changes",
    [
        {"prompt": "a (red:1.6) fox"},
        {"seed": 2**32 + 7},
        {"sampler": "DPM++ 2M SDE", "scheduler": "karras"},
        {"hires": {"scale": 2, "strength": 0.6, "steps": 2, "upscaler": "Lanczos"}},
    ],
    ids=str,
)
def test_the_settings_that_the_docs_list_as_differing_do_differ(pool, changes):
    assert difference(*on_each_node(pool, **changes)) > TOLERANCE
