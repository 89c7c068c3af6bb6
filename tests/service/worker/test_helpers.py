"""One batch on two workers."""

import threading
import time

import pytest

from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.pictures.recipes import Source
from amco_ray.service.messages import DrawRequest, Lora
from tests.builders import box_mask, difference, noise
from tests.commands import eventually
from tests.service.harness import Local, Scripted, metric, result
from tests.service.worker import tiny_models
from tests.service.worker.real_backends import draw_with_helper, load_and_draw, real_backend

REQUEST = DrawRequest("a red circle", "", 32, 32, 2, 5.0, (1,), model="m")


def helpers_of(response):
    return response.json()["amco"]["images"][0]["helpers"]


def backend_on(folder):
    return real_backend(model=str(folder / "m"), loras_dir=folder / "loras")


def save_model_and_lora(folder, kind, seed=0):
    pipeline = tiny_models.build(kind, seed)
    pipeline.save_pretrained(folder / "m")
    tiny_models.save_lora(pipeline, folder / "loras" / "l.safetensors")
    return folder


@pytest.mark.parametrize(("kind", "steps"), [("xl", 2), ("sd3", 2), ("inpainting", 3), ("flux", 0)])
def test_a_shared_picture_is_the_same_picture(tmp_path, kind, steps):
    save_model_and_lora(tmp_path, kind)
    owner = backend_on(tmp_path)
    helper = backend_on(tmp_path)
    from_text = REQUEST._replace(seeds=(1, 2), loras=(Lora("l", 0.5),))
    masked = Source(
        encode_without_metadata(noise(32, 32)),
        encode_without_metadata(box_mask((32, 32), (8, 8, 24, 24))),
    )
    for request in (from_text, from_text._replace(sources=(masked,) * 2)):
        expected = load_and_draw(helper, request)
        drawn, shared = draw_with_helper(owner, helper, request)
        assert shared == steps or (kind == "xl" and request.sources and shared == 1)
        assert max(map(difference, drawn, expected)) <= 2


def test_a_helper_with_other_weights_of_the_same_name_refuses(tmp_path):
    owner = backend_on(save_model_and_lora(tmp_path / "owner", "plain", seed=0))
    helper = backend_on(save_model_and_lora(tmp_path / "helper", "plain", seed=1))
    with pytest.raises(ValueError, match="other weights"):
        draw_with_helper(owner, helper, REQUEST)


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
    other = Scripted(per_image_s, 0)
    asked = []
    other.help = lambda *arguments: asked.append(arguments)
    with Local(Scripted(0.2, 0), other, policy="local", **settings) as local:
        assert [helpers_of(local.generate()) for _ in range(2)] == [[], []]
        assert not asked


@pytest.mark.parametrize("fault", ["raises", "freezes"])
def test_a_helper_that_fails_in_mid_image_is_left_and_nothing_is_lost(fault):
    helper = Scripted(0.5, 0)
    passes = []
    thaw = threading.Event()

    def help_badly(request, inputs):
        passes.append(request)
        if len(passes) > 2:
            if fault == "raises":
                raise RuntimeError("a fault in the third pass")
            thaw.wait(30)
        return b""

    helper.help = help_badly
    with Local(Scripted(0.5, 0), helper, policy="local") as local:
        # Ten long steps, so that a busy machine does not make the two sound passes late.
        response = local.generate(seed=1, steps=120)
        assert (helpers_of(response), len(passes), thaw.is_set()) == (["w1"], 3, False)
        thaw.set()
        unhelped, _ = result(local.generate(seed=1, guidance_scale=1))
        assert difference(unhelped, result(response)[0]) == 0


def test_a_helper_leaves_when_work_of_its_own_arrives():
    owner = Scripted(1, 0)
    helper = Scripted(1, 0)
    began = threading.Event()

    def help_quickly(request, inputs):
        began.set()
        time.sleep(0.05)
        return b""

    helper.help = help_quickly
    with Local(owner, helper) as local:
        local.station.planner.policy.select = lambda task, view: [int(began.is_set())]
        first = threading.Thread(target=local.generate, args=(1, "long"), kwargs={"steps": 60})
        first.start()
        eventually(began.is_set)
        assert local.generate(1, "short", steps=2).json()["amco"]["images"][0]["node"] == "w1"
        assert ("long", 1) not in owner.batches
        first.join()
