"""What a worker learns from a ComfyUI server's events: its steps, its loads, and its stalls."""

import time

import pytest

from amco_ray.service.worker.backends.remote.comfy import progress
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.pooling import (
    assert_nothing_is_left,
    colours,
    folder_of,
    makers,
    oldest_and_newest,
    pooling,
    progress_of,
    status_of,
    txt2img,
)
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.comfy.stand_in_executor import colour_of, out_of_memory

pytestmark = pytest.mark.usefixtures("no_idle_probes", "short_waits")

TWO_MODELS = ("sd15.safetensors", "other.safetensors")


def outlast_the_stall_limit(local, server):
    """Keep the server paused until it has been silent for longer than drawing may be."""

    def is_overdue_and_not_stalled():
        watch = local.workers[0]._runner._thread._watch
        return watch.usual_limit_s < time.monotonic() - watch.progressed_at < watch.limit_s

    eventually(lambda: server.paused)
    eventually(is_overdue_and_not_stalled)
    server.pause_if = lambda *_: False


def test_progress_follows_the_servers_steps(threads, monkeypatch):
    monkeypatch.setattr(progress, "_REPORT_EVERY_S", 0.0)
    server = ComfyStandIn("2026", previews=True)
    stops = [5, 15]
    server.pause_if = lambda prompt, node_id, step: prompt.says("ours") and stops[:1] == [step]
    with server.start(), pooling(server) as local:
        answer = threads.submit(txt2img, local, "ours")
        for share in (0.25, 0.75):
            eventually(lambda share=share: progress_of(local) == share)
            stops.pop(0)
        answer.result().raise_for_status()


@pytest.mark.parametrize("slow_node", ["checkpoint", "sampler"])
def test_a_long_load_is_no_stall_and_is_learned_as_a_load(slow_node, threads):
    """A sampler moves the weights to the device before its first step."""
    server = ComfyStandIn("2024", checkpoints=TWO_MODELS)
    with server.start(), pooling(server, stall_s=0.4, model="sd15") as local:
        server.pause_if = lambda prompt, node_id, step: (node_id, step) == (slow_node, 0)
        answer = threads.submit(local.generate, model="other")
        outlast_the_stall_limit(local, server)
        assert makers(answer.result()) == {"w0"}
        assert status_of(local)["load_s"]["other"] > 0.2
        assert status_of(local)["loaded"] == ["other"]


@pytest.mark.parametrize(("version", "slow_node"), [("2024", "checkpoint"), ("2026", "sampler")])
def test_bringing_back_a_model_that_others_pushed_out_is_no_stall(version, slow_node, threads):
    server = ComfyStandIn(version, checkpoints=TWO_MODELS)
    with server.start(), pooling(server, stall_s=0.4, model="sd15") as local:
        graph = graphs.changed(graphs.classic(), "checkpoint", ckpt_name="other.safetensors")
        other = server.queue_other(graph, is_held=False)
        eventually(lambda: other.state == "success")
        server.pause_if = lambda prompt, node_id, step: (node_id, step) == (slow_node, 0)
        answer = threads.submit(local.generate)
        outlast_the_stall_limit(local, server)
        assert makers(answer.result()) == {"w0"}
        assert local.workers[0]._queue.load_s > 0.2  # which a batch's time is learned without


def test_a_lora_and_a_vae_are_not_learned_as_loads_of_the_model():
    server = ComfyStandIn(loras=["ink.safetensors"], vaes=["soft.safetensors"])
    with server.start(), pooling(server) as local:
        loads_s = status_of(local)["load_s"]
        server.load_s = 0.2
        assert makers(local.generate(prompt="<lora:ink:1>", vae="soft")) == {"w0"}
        assert {"ink.safetensors", "soft.safetensors"} <= set(server.loads)
        assert status_of(local)["lora_load_s"] > 0
        assert status_of(local)["load_s"] == loads_s


def test_a_hang_in_mid_sampling_is_a_stall_and_the_image_goes_elsewhere():
    hung, sound = ComfyStandIn("2026"), ComfyStandIn()
    hung.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 7
    with hung.start(), sound.start(), pooling(hung, sound, stall_s=0.3) as local:
        response = local.generate(1, "ours", seed=5)
        assert (makers(response), colours(response)) == ({"w1"}, [colour_of(5)])
        hung.pause_if = lambda *_: False
        assert_nothing_is_left(local, hung)


def test_a_hang_after_a_load_is_a_stall_too():
    hung, sound = ComfyStandIn("2024", cache="none"), ComfyStandIn()
    hung.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 7
    with hung.start(), sound.start(), pooling(hung, sound, stall_s=0.3) as local:
        assert makers(local.generate(1, "ours")) == {"w1"}


@oldest_and_newest
def test_a_cached_run_teaches_nothing(version):
    with ComfyStandIn(version).start() as server, pooling(server) as local:
        queue = local.workers[0]._queue
        costs = [queue.cost]
        for _ in range(2):
            local.generate(1, "ours", seed=5).raise_for_status()
            costs.append(queue.cost)
        assert server.seeds_drawn("ours") == [5]
        assert costs[0] != costs[1] == costs[2]


def test_a_run_that_skips_a_sampler_behind_a_switch_is_learned_from(tmp_path):
    graph = graphs.changed(graphs.hires(), "decode", samples=graphs.link("either"))
    graph["is_blurred"] = graphs.node("DetectBlur", latent=graphs.link("sampler"))
    graph["either"] = graphs.switch(*map(graphs.link, ("is_blurred", "sampler2", "sampler")))
    server = ComfyStandIn()
    server.installed.install(graph)
    folder = folder_of(tmp_path, hires=graphs.without(graph, "decode_draft", "save_draft"))
    with server.start(), pooling(server, workflows_dir=folder) as local:
        queue = local.workers[0]._queue
        corrections = queue.cost.corrections
        local.generate(1, "ours", model="hires", seed=5, size="64x64").raise_for_status()
        assert server.seeds_drawn("ours") == [5]
        assert "sampler2" in server.prompts[-1].graph
        assert queue.cost.corrections != corrections


def test_probes_that_the_server_answers_from_its_cache_teach_nothing(tmp_path):
    """A workflow without a seed is the same graph in every probe."""
    server = ComfyStandIn(checkpoints=())
    server.node_s = {"EmptyImage": 0.5}
    folder = folder_of(tmp_path, plain=graphs.plain_colour())
    with server.start(), pooling(server, workflows_dir=folder) as local:
        worker = local.workers[0]
        cost = worker._queue.cost
        assert cost.one_image_s > 0.1
        local.run(worker._recalibrator.recalibrate())
        assert worker._queue.cost == cost


def test_a_server_whose_every_probe_is_cached_still_joins(tmp_path):
    folder = folder_of(tmp_path, plain=graphs.plain_colour())
    with ComfyStandIn(checkpoints=()).start() as server:
        server.queue_other(graphs.plain_colour(), is_held=False)
        with pooling(server, workflows_dir=folder) as local:
            assert colours(local.generate(model="plain")) == [(0x33, 0x66, 0x99)]


def test_bringing_back_a_model_after_running_out_of_memory_is_no_stall(threads):
    """The server has then moved its weights off the device, though its loader is still cached."""

    def run_out_of_memory(prompt, node_id):
        if node_id == "sampler" and prompt.says("too large"):
            raise out_of_memory()

    server = ComfyStandIn("2026")
    server.before_node = run_out_of_memory
    with server.start(), pooling(server, stall_s=0.4) as local:
        assert local.generate(1, "too large").status_code == 500
        server.pause_if = lambda prompt, node_id, step: (node_id, step) == ("sampler", 0)
        answer = threads.submit(local.generate)
        outlast_the_stall_limit(local, server)
        assert makers(answer.result()) == {"w0"}
        assert local.workers[0]._queue.load_s > 0.2  # which a batch's time is learned without


def test_bringing_back_a_model_after_a_cancelled_request_for_another_is_no_stall(threads):
    server = ComfyStandIn("2026", checkpoints=TWO_MODELS)
    with server.start(), pooling(server, stall_s=0.4, model="sd15") as local:
        server.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 3
        job = local.generate(1, "ours", model="other", headers={"Prefer": "respond-async"})
        cancelled = eventually(lambda: server.paused)
        local.http.delete(job.headers["Location"])
        eventually(lambda: ("POST", "/interrupt") in server.calls)
        server.pause_if = lambda *_: False
        eventually(lambda: cancelled.state == "interrupted")

        server.pause_if = lambda prompt, node_id, step: (node_id, step) == ("sampler", 0)
        answer = threads.submit(local.generate)
        outlast_the_stall_limit(local, server)
        assert makers(answer.result()) == {"w0"}
        assert local.workers[0]._queue.load_s > 0.2  # which a batch's time is learned without
