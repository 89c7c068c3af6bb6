"""One batch on two workers."""

import threading
import time

import msgspec
import pytest

from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.pictures.recipes import Source
from amco_ray.service.config import load_service
from amco_ray.service.messages import Lora
from amco_ray.service.rpc.interface import encode
from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend
from tests.builders import box_mask, difference, noise
from tests.commands import eventually
from tests.service.harness import Local, Scripted, metric, result
from tests.service.worker import tiny_models
from tests.service.worker.diffusion.test_many_models import ORDER, draw


def helpers_of(response):
    return response.json()["amco"]["images"][0]["helpers"]


def backend_with(folder):
    config = load_service(model=str(folder / "m"), loras_dir=folder / "loras", dtype="float32")
    return DiffusionBackend(config, config.node("n"))


def save(folder, kind, seed=0):
    (pipeline := tiny_models.build(kind, seed)).save_pretrained(folder / "m")
    tiny_models.save_lora(pipeline, folder / "loras" / "l.safetensors")
    return folder


def sharing(owner, helper, order):
    def run_step(step):
        second = step.run_pass(1)
        shared.append(step)
        as_sent = msgspec.msgpack.decode(encode(step.pack_first_pass()))
        return step.join(step.unpack_result(helper.help(order, as_sent), second), second)

    shared, owner.run_step = [], run_step
    draw(helper, order)
    return draw(owner, order), len(shared)


@pytest.mark.parametrize(("kind", "steps"), [("xl", 2), ("sd3", 2), ("inpainting", 3), ("flux", 0)])
def test_a_shared_picture_is_the_same_picture(tmp_path, kind, steps):
    owner, helper = backend_with(save(tmp_path, kind)), backend_with(tmp_path)
    order = ORDER._replace(model="m", seeds=(1, 2), loras=(Lora("l", 0.5),))
    masked = Source(
        encode_without_metadata(noise(32, 32)),
        encode_without_metadata(box_mask((32, 32), (8, 8, 24, 24))),
    )
    for each in (order, order._replace(sources=(masked,) * 2)):
        expected = draw(helper, each)
        drawn, shared = sharing(owner, helper, each)
        assert shared == steps or (kind == "xl" and each.sources and shared == 1)
        assert max(map(difference, drawn, expected)) <= 2


def test_a_helper_with_other_weights_of_the_same_name_refuses(tmp_path):
    owner, helper = (backend_with(save(tmp_path / str(seed), "plain", seed)) for seed in (0, 1))
    with pytest.raises(ValueError, match="other weights"):
        sharing(owner, helper, ORDER._replace(model="m"))


def test_an_idle_worker_helps_shows_it_and_spoils_no_measured_speed():
    with Local(Scripted(1, 0), Scripted(1, 0), policy="local") as local:
        assert [helpers_of(local.generate()) for _ in range(4)][-1] == ["w1"]
        owner, helper = local.http.get("/v1/cluster?timeline=1").json()["nodes"]
        assert {batch["state"] for batch in helper["timeline"]} == {"helping"}
        assert metric(local.url, "amco_helped_steps_total", worker="w1") >= 20
        # A helped image takes 0.6 s, and one drawn alone takes 1.
        assert min(node["setup_s"] + node["per_image_s"] for node in (owner, helper)) > 0.8
        assert helpers_of(local.generate(guidance_scale=1)) == []


@pytest.mark.parametrize(("per_image_s", "settings"), [(0.8, {}), (0.2, {"helpers": False})])
def test_a_slow_worker_is_never_asked_nor_any_when_helpers_are_off(per_image_s, settings):
    with Local(
        Scripted(0.2, 0), other := Scripted(per_image_s, 0), policy="local", **settings
    ) as local:
        asked = []
        other.help = lambda *arguments: asked.append(arguments)
        assert [helpers_of(local.generate()) for _ in range(2)] == [[], []] and not asked


@pytest.mark.parametrize("fault", ["raises", "freezes"])
def test_a_helper_that_fails_in_mid_image_is_left_and_nothing_is_lost(fault):
    helper, passes, thaw = Scripted(0.5, 0), [], threading.Event()

    def help_badly(order, packed):
        passes.append(order)
        if len(passes) > 2:
            thaw.wait(30) if fault == "freezes" else 1 / 0
        return b""

    helper.help = help_badly
    with Local(Scripted(0.5, 0), helper, policy="local") as local:
        response = local.generate(seed=1)
        assert (helpers_of(response), len(passes), thaw.is_set()) == (["w1"], 3, False)
        thaw.set()
        assert (
            difference(result(local.generate(seed=1, guidance_scale=1))[0], result(response)[0])
            == 0
        )


def test_a_helper_leaves_when_work_of_its_own_arrives():
    helper, began = Scripted(1, 0), threading.Event()
    helper.help = lambda *_: began.set() or time.sleep(0.05) or b""
    with Local(owner := Scripted(1, 0), helper) as local:
        local.station.planner.policy.select = lambda task, view: [int(began.is_set())]
        first = threading.Thread(target=local.generate, args=(1, "long"), kwargs={"steps": 60})
        first.start()
        eventually(began.is_set)
        assert local.generate(1, "own", steps=2).json()["amco"]["images"][0]["node"] == "w1"
        assert ("long", 1) not in owner.batches
        first.join()
