"""`amco serve --remote` before two real ComfyUI servers, through the `openai` client."""

import contextlib
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
from openai import OpenAI

from tests.builders import difference, opened
from tests.comfyui import workflows
from tests.comfyui.server import ComfyUI, graph_for, running_comfyui
from tests.commands import AMCO, Serving, eventually, own_environment, plain_http
from tests.service.comfy import graphs

SETTINGS = {"negative_prompt": "blurry", "steps": 5, "guidance_scale": 4}
REQUEST = {"model": "small", "prompt": "a red fox in the snow", "size": "32x32"}
SMALL = {"small": {"size": 32, "steps": 5}, "small-v": {"size": 32, "steps": 5}}


class Pool(NamedTuple):
    url: str
    client: OpenAI
    lasting: ComfyUI
    mortal: list[ComfyUI]
    """The second server. A test that kills it puts its successor here."""
    flags: list

    def nodes(self):
        return plain_http("GET", f"{self.url}/v1/cluster").json()["nodes"]

    def generate(self, n, seed):
        return self.client.images.generate(n=n, **REQUEST, extra_body=SETTINGS | {"seed": seed})

    def load_small_on_both(self):
        """A plan passes over a server that must load first, if the other would be done by then."""

        def both_hold_it():
            if all(node["loaded"] == ["small"] for node in self.nodes()):
                return True
            with ThreadPoolExecutor() as threads:
                list(threads.map(self.generate, [8] * 4, range(1000, 1032, 8)))

        eventually(both_hold_it, 300)

    def check_each_is_its_seeds_own(self, reply, first_seed):
        pictures = [opened(image.b64_json) for image in reply.data]
        for seed, picture in enumerate(pictures, first_seed):
            settings = SETTINGS | {"seed": seed, "sampler": "euler", "scheduler": "normal"}
            alone = self.lasting.queue(graph_for(REQUEST | settings), poll_s=0.05)()
            assert difference(picture, alone) == 0
        assert len({picture.tobytes() for picture in pictures}) == len(pictures)


@pytest.fixture(scope="module")
def servers(files, tmp_path_factory):
    """Starts a further server, which lasts as long as this module."""
    with contextlib.ExitStack() as stack:
        yield lambda port=0: stack.enter_context(
            running_comfyui(files.models, tmp_path_factory.mktemp("scratch"), port=port)
        )


@pytest.fixture(scope="module")
def pool(comfyui, servers, tmp_path_factory):
    folder = tmp_path_factory.mktemp("workflows")
    workflows.save(folder, "фонарь", workflows.classic(), "utf-16")
    workflows.save(folder, "doubler", workflows.doubler())
    workflows.save(folder, "z-image", graphs.z_image())
    second = servers()
    flags = ["--remote", comfyui.url, "--remote", second.url, "--workflows", folder]
    flags += ["--set", f"model_settings={json.dumps(SMALL)}", "--set", "stall_s=120"]
    with Serving(*flags) as service:
        client = OpenAI(base_url=f"{service.url}/v1", api_key="none", max_retries=0)
        pool = Pool(service.url, client, comfyui, [second], flags)
        eventually(lambda: all(node["up"] for node in pool.nodes()), 200)
        yield pool


def amco(*arguments):
    command = [*AMCO, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=own_environment())


def test_eight_images_are_split_over_both_and_each_is_what_comfyui_draws_alone(pool):
    pool.load_small_on_both()
    servers = (pool.lasting, *pool.mortal)
    traces = [server.traces() for server in servers]
    reply = pool.generate(8, seed=100)
    drawn_by = {image["node"] for image in reply.model_extra["amco"]["images"]}
    assert drawn_by == {f"127.0.0.1-{server.port}" for server in servers}
    eventually(lambda: all(s.traces() <= old for s, old in zip(servers, traces, strict=True)))
    pool.check_each_is_its_seeds_own(reply, 100)
    assert len(reply.data) == 8 and len(pool.nodes()) == 2  # this machine does not draw


def test_killing_one_in_mid_request_loses_nothing_and_it_draws_again_once_restarted(pool, servers):
    pool.load_small_on_both()
    victim = pool.mortal[0]
    name = f"127.0.0.1-{victim.port}"

    def victim_is_drawing():
        node = pool.nodes()[1]
        return node["backlog_images"] > 1 and victim.http.get("/queue").json()["queue_running"]

    with ThreadPoolExecutor() as threads:
        answer = threads.submit(pool.generate, 16, seed=200)
        eventually(victim_is_drawing, every_s=0.01)
        victim.process.kill()
        reply = answer.result()
    try:
        amco_part = reply.model_extra["amco"]
        planned = {shard["node"]: shard["images"] for shard in amco_part["plan"]}
        assert [image["node"] for image in amco_part["images"]].count(name) < planned[name]
        assert [image["seed"] for image in amco_part["images"]] == list(range(200, 216))
        pool.check_each_is_its_seeds_own(reply, 200)
        assert "does not answer" in pool.nodes()[1]["away"]
    finally:
        pool.mortal[0] = servers(victim.port)
        eventually(lambda: pool.nodes()[1]["up"], 200)
    assert pool.nodes()[1]["loaded"] == ["small"]
    images = pool.generate(16, 300).model_extra["amco"]["images"]
    assert name in {image["node"] for image in images}


def test_a_workflow_is_a_model_and_status_says_what_each_server_lacks_for_another(pool):
    listed = {model.id for model in pool.client.models.list()}
    assert listed == {"small", "small-v", "фонарь", "doubler"}
    reply = pool.client.images.generate(model="фонарь", prompt="灯台", extra_body={"seed": 5})
    graph = graphs.changed(workflows.classic(), "positive", text="灯台")
    alone = pool.lasting.queue(graphs.changed(graph, "sampler", seed=5))()
    assert difference(opened(reply.data[0].b64_json), alone) == 0

    lines = amco("status", "--url", pool.url).stdout.splitlines()
    for server in (pool.lasting, *pool.mortal):
        start = f"127.0.0.1-{server.port} cannot use 'z-image.json': its server lacks"
        (line,) = [line for line in lines if line.startswith(start)]
        assert "the node EmptySD3LatentImage" in line and "the file z_image.safetensors" in line


def test_the_doctor_tries_a_workflow_and_says_what_the_server_lacks_for_another(pool):
    traces = pool.lasting.traces()
    flags = [*pool.flags[:2], *pool.flags[4:], "--port", 0]
    report = amco("doctor", *flags, "--only", "фонарь", "--only", "z-image", "--only", "doubler")
    text = " ".join(report.stdout.split())
    assert report.returncode == 1 and "ComfyUI" in text
    assert "ok фонарь (workflow): draws 32x32 at 5 steps in" in text
    assert "ok doubler (workflow): draws 2048x2048 in" in text
    assert "its server lacks" in text and "Install those on that server" in text
    eventually(lambda: pool.lasting.traces() <= traces)  # the pool's own worker may be probing
