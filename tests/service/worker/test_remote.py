"""Workers that draw through another program's server."""

import asyncio
import base64
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

from amco_ray import UserError
from amco_ray.service.config import load_service
from amco_ray.service.messages import HEARTBEAT_S
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from amco_ray.service.worker.calibration import simplest_request
from tests.builders import box_mask, noise, opened, saved
from tests.commands import eventually
from tests.service.comfy.pooling import makers, status_of
from tests.service.harness import Local, Scripted, result
from tests.service.worker.stand_in import StandIn, colour_of
from tests.service.worker.stand_in_kinds import CppStandIn, ForgeStandIn

SMALL = {"model_settings": {name: {"size": 64} for name in ("emulated", "v1.5 b")}}


def pooling(server, *local, key_file=None, **settings):
    node = {"name": "pc", "remote": server.url, "remote_key_file": key_file}
    config = load_service(nodes=[node], **SMALL)
    return Local(RemoteBackend(config, config.nodes[0]), *local, nodes=[node], **settings)


def colours(response):
    assert response.status_code == 200, response.text
    images = [opened(image["b64_json"]) for image in response.json()["data"]]
    assert {image.size for image in images} == {(64, 64)}
    return [image.getpixel((5, 5)) for image in images]


@pytest.mark.parametrize("kind", [StandIn, CppStandIn])
def test_a_server_generates_and_repairs_with_its_loras_and_samplers(kind):
    cpp = kind is CppStandIn
    with kind().start() as server, pooling(server) as local:
        prompt = "<lora:ink:0.5> <sd_cpp_extra_args>{}</sd_cpp_extra_args> <hypernet:x:1>"
        response = local.generate(3, prompt, seed=9, sampler="DPM++ 2M Karras")
        assert colours(response) == [colour_of(seed) for seed in (9, 10, 11)]
        assert "own" not in result(response)[0].info["parameters"]
        sent = server.bodies[-1]
        assert (sent["sampler_name"], sent["scheduler"]) == ("DPM++ 2M", "karras")
        assert sent.get("lora") == (
            [{"path": "styles/ink.safetensors", "multiplier": 0.5}] if cpp else None
        )
        assert sent["prompt"].count("<") - sent["prompt"].count("< ") == (not cpp)
        for size in ("64x64", "72x56"):
            assert "has no DDPM" in result(local.generate(sampler="DDPM", size=size))[1]
        assert result(local.generate(prompt="", size="72x56"))[0].size == (72, 56)

        picture, mask = noise(100, 70), box_mask((100, 70))
        files = {"image": saved(picture), "mask": saved(mask)}
        repaired = result(local.http.post("/v1/images/repairs", files=files, data={"seed": 3}))[0]
        outside = np.asarray(mask) == 0
        assert (np.asarray(repaired)[outside] == np.asarray(picture)[outside]).all()
        assert repaired.getpixel((32, 32)) == colour_of(3)
        assert (
            opened(server.bodies[-1]["mask"]).size
            == opened(server.bodies[-1]["init_images"][0]).size
        )


def test_a_model_is_switched_once_and_named_in_every_request():
    with StandIn(models=("emulated", "v1.5 b")).start() as server, pooling(server) as local:
        assert [local.generate(model="v1.5 b").json()["amco"]["model"] for _ in "12"] == [
            "v1.5 b"
        ] * 2
        assert (server.switches, status_of(local)["loaded"]) == (1, ["v1.5 b"])
        assert "v1.5 b" in server.bodies[-1]["override_settings"]["sd_model_checkpoint"]


def test_a_switch_on_forge_is_learned_as_a_load_and_is_no_stall():
    server = ForgeStandIn(models=("emulated", "v1.5 b"))
    with server.start(), pooling(server, stall_s=0.2) as local, ThreadPoolExecutor() as threads:
        worker = local.workers[0]
        server.load_s = 0.6
        answer = threads.submit(local.generate, model="v1.5 b")
        while not answer.done():
            assert not worker._runner.is_stalled()
            time.sleep(0.01)
        assert makers(answer.result()) == {"w0"}
        assert worker._queue.cost.loads_s["v1.5 b"] >= 0.6


TAMPERINGS = {
    "too few": lambda images, body: images[1:] or images,
    "a grid first": lambda images, body: [Image.new("RGB", (128, 128)), *images],
    "one too many": lambda images, body: [*images, Image.new("RGB", (64, 64))],
    "too large": lambda images, body: [image.resize((128, 128)) for image in images],
    "fails on batches": lambda images, body: images if len(images) == 1 else None,
}


@pytest.mark.parametrize("fault", TAMPERINGS)
def test_a_wrong_reply_is_mended_and_each_seed_keeps_its_picture(fault):
    with StandIn().start() as server, pooling(server) as local:
        server.tamper = TAMPERINGS[fault]
        response = local.generate(4, seed=1)
        assert colours(response) == [colour_of(seed) for seed in (1, 2, 3, 4)]
        assert ("was resized" in result(response)[1]) == (fault == "too large")


@pytest.mark.parametrize("images", [[], [Image.new("RGB", (1, 1))], None])
def test_a_useless_server_gives_way_to_the_others_until_it_mends(images):
    with StandIn().start() as server, pooling(server, Scripted(), policy="local") as local:
        server.tamper = lambda *_: images
        assert [makers(local.generate(2)) for _ in range(4)] == [{"w1"}] * 4
        assert not status_of(local)["up"]
        server.tamper = lambda images, body: images
        eventually(lambda: makers(local.generate()) == {"w0"})


def test_a_server_that_is_off_at_start_joins_later():
    with StandIn() as server, pooling(server, Scripted(), policy="local") as local:
        assert makers(local.generate()) == {"w1"}
        assert "does not answer" in status_of(local)["away"]
        server.start()
        eventually(lambda: makers(local.generate()) == {"w0"})


def test_the_only_server_can_restart_again_and_again_within_one_request():
    with StandIn().start() as server, pooling(server) as local, ThreadPoolExecutor() as threads:

        def kill_for_it(images, body):
            if body["prompt"] == "long" and len(kills) < 3:
                kills.append(server.stop())
                server.start()
            return images

        kills = []
        server.tamper = kill_for_it
        assert colours(threads.submit(local.generate, 2, "long", seed=1).result()) == [
            colour_of(1),
            colour_of(2),
        ]
        assert len(kills) == 3


@pytest.mark.parametrize("others", [0, 1])
def test_a_busy_server_is_passed_over_or_else_waited_for(others):
    settings = {"stall_s": 0.2, "policy": "local"}
    with (
        StandIn().start() as server,
        pooling(server, *[Scripted()] * others, **settings) as local,
        ThreadPoolExecutor() as threads,
    ):
        with server.gpu:
            answer = threads.submit(local.generate, 1, "waiting")
            eventually(answer.done if others else lambda: status_of(local)["backlog_s"] > 2.5)
        assert makers(answer.result()) == {f"w{others}"}
        assert [body["prompt"] for body in server.bodies].count("waiting") == 1
        eventually(lambda: status_of(local)["up"])


@pytest.mark.parametrize("others", [0, 1])
def test_a_server_that_is_busy_while_it_is_timed_again_is_treated_alike_and_not_restarted(others):
    settings = {"stall_s": 0.2, "policy": "local"}
    with (
        StandIn().start() as server,
        pooling(server, *[Scripted()] * others, **settings) as local,
        ThreadPoolExecutor() as threads,
    ):
        worker = local.workers[0]
        with server.gpu:
            threads.submit(local.run, worker._recalibrator.recalibrate())
            eventually(lambda: worker._runner.is_stalled(patience=2))
            local.run(asyncio.sleep(1.2 * HEARTBEAT_S))
            local.run(worker.check_health())
            assert status_of(local)["up"] == (not others)
            answer = threads.submit(local.generate)
            eventually(answer.done if others else lambda: not worker._queue.idle)
        assert makers(answer.result()) == {f"w{others}"}


def test_credentials_are_sent_and_show_nowhere(tmp_path, caplog):
    (tmp_path / "key").write_text("me:hunter2\r\n")
    with StandIn(auth="me:hunter2").start() as server:
        with pooling(server, key_file=tmp_path / "key") as local:
            assert makers(local.generate()) == {"w0"}
            server.tamper = lambda *_: None
            shown = [
                local.generate().text,
                *(local.http.get(p).text for p in ("/v1/cluster", "/metrics")),
            ]
        assert "answered 500" in shown[0]
        for secret in ("hunter2", base64.b64encode(b"me:hunter2").decode()):
            assert secret not in "".join([*shown, caplog.text])
        with pooling(server) as local:
            assert "refuses the credentials" in status_of(local)["away"]


@pytest.mark.parametrize(
    "url", ["http://me:hunter2@192.0.2.1", "ftp://192.0.2.1", "http://h:x/hunter2"]
)
def test_a_bad_address_is_refused_without_being_quoted(url):
    with pytest.raises(UserError, match=r"nodes\.0\.remote") as refusal:
        load_service(nodes=[{"name": "pc", "remote": url}])
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("listed_at_first", [True, False])
def test_the_warning_about_a_sampler_follows_what_was_sent_and_not_a_later_list(listed_at_first):
    def change_the_list(images, body):
        server.samplers = [] if listed_at_first else ["Euler a"]
        backend.rescan()
        return images

    with StandIn().start() as server:
        config = load_service(nodes=[{"name": "pc", "remote": server.url}], **SMALL)
        backend = RemoteBackend(config, config.nodes[0])
        server.samplers = ["Euler a"] if listed_at_first else []
        backend.rescan()
        server.tamper = change_the_list
        request = simplest_request(backend)._replace(sampler="Euler a")
        (drawing,) = backend.draw(request, lambda: None)
    assert ("sampler_name" in server.bodies[-1]) == listed_at_first
    unused = ("pc's server has no Euler a, and used its default.",)
    assert drawing.warnings == (() if listed_at_first else unused)
