"""A ComfyUI server that fails: the images go elsewhere, and none is lost or drawn twice."""

import functools
from itertools import product

import pytest
from aiohttp import web

from tests.builders import difference, noise, saved
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.pooling import (
    assert_nothing_is_left,
    colours,
    folder_of,
    makers,
    oldest_and_newest,
    pooling,
    rescan,
    status_of,
)
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.comfy.stand_in_executor import Blocked, NodeError, colour_of
from tests.service.harness import result
from tests.service.worker.stand_in import StandIn

pytestmark = pytest.mark.usefixtures("no_idle_probes", "short_waits")


def pause_ours(server, at_step=3):
    server.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == at_step


def go_on(server):
    server.pause_if = lambda *_: False


def raising(error, at_node, if_it_says="ours"):
    def before_node(prompt, node_id):
        if node_id == at_node and prompt.says(if_it_says):
            raise error

    return before_node


def error_of(response):
    assert response.status_code >= 400
    return response.json()["error"]["message"]


def away_because(local, words):
    eventually(lambda: rescan(local) or words in (status_of(local)["away"] or ""))


def test_a_server_that_is_off_at_the_start_joins_later():
    with ComfyStandIn() as late, ComfyStandIn().start() as sound, pooling(late, sound) as local:
        assert makers(local.generate()) == {"w1"}
        assert "does not answer" in status_of(local)["away"]
        late.start()
        eventually(lambda: makers(local.generate()) == {"w0"})


def test_the_images_of_a_server_that_is_killed_go_elsewhere(threads):
    dying, sound = ComfyStandIn("0.3.64"), ComfyStandIn()
    dying.pause_if = lambda prompt, node_id, step: len(dying.prompts_saying("ours")) == 2
    with dying.start(), sound.start(), pooling(dying, sound) as local:
        answer = threads.submit(local.generate, 4, "ours", seed=1)
        eventually(lambda: dying.paused)
        dying.stop()
        assert colours(answer.result()) == [colour_of(seed) for seed in (1, 2, 3, 4)]
        assert sorted(dying.seeds_drawn("ours") + sound.seeds_drawn("ours")) == [1, 2, 3, 4]


def test_the_only_server_can_restart_in_mid_edit_and_lose_the_upload(threads):
    with ComfyStandIn("2026").start() as server, pooling(server) as local:
        api = local.backends[0]._comfy._server.api
        identify = api.identify
        # As behind a proxy that holds requests: it is never seen to be off.
        api.identify = lambda: eventually(lambda: is_back) and identify()
        is_back = False
        pause_ours(server)
        answer = threads.submit(local.edit, saved(noise(64, 64)), prompt="ours", seed=5)
        eventually(lambda: server.paused)
        server.stop()
        go_on(server)
        server.start()
        is_back = True
        assert colours(answer.result()) == [colour_of(5)]
        assert server.seeds_drawn("ours") == [5]
        assert_nothing_is_left(local, server)


def test_a_frozen_servers_image_goes_elsewhere_and_it_is_used_again_once_it_thaws(threads):
    frozen, sound = ComfyStandIn(), ComfyStandIn()
    pause_ours(frozen)
    with frozen.start(), sound.start(), pooling(frozen, sound, stall_s=0.5) as local:
        answer = threads.submit(local.generate, 1, "ours", seed=5)
        eventually(lambda: frozen.paused or answer.done())
        with frozen.frozen():
            assert (makers(answer.result()), colours(answer.result())) == ({"w1"}, [colour_of(5)])
        go_on(frozen)
        eventually(lambda: makers(local.generate()) == {"w0"})
        assert_nothing_is_left(local, frozen)


def test_a_freeze_during_a_load_is_noticed_by_its_unanswered_pings(threads, monkeypatch):
    monkeypatch.setattr("amco_ray.service.comfy.events._PING_S", 0.1)
    monkeypatch.setattr("amco_ray.service.comfy.events._PING_TIMEOUT_S", 0.5)
    frozen, sound = ComfyStandIn(cache="none"), ComfyStandIn()
    pause_ours(frozen, at_step=0)
    with frozen.start(), sound.start(), pooling(frozen, sound) as local:
        answer = threads.submit(local.generate, 1, "ours")
        eventually(lambda: frozen.paused or answer.done())
        client = local.backends[0]._comfy._server.api.server
        with frozen.frozen():
            client.call = functools.partial(client.call, timeout_s=0.1)
            assert makers(answer.result()) == {"w1"}


@pytest.mark.parametrize(("version", "status"), [("2024", 200), ("2024", 504), ("2026", 500)])
def test_a_prompt_whose_acceptance_was_lost_is_still_removed(version, status):
    def lose_answer(request, response):
        is_ours = request.path == "/prompt" and lossy.prompts[-1].says("ours")
        return web.Response(status=status, text="<html>") if is_ours else response

    lossy, sound = ComfyStandIn(version), ComfyStandIn()
    lossy.change_answer = lose_answer
    with lossy.start(), sound.start(), pooling(lossy, sound) as local:
        assert makers(local.generate(1, "ours")) == {"w1"}
        assert_nothing_is_left(local, lossy)


@pytest.mark.parametrize(
    ("version", "sends_pictures"), [("2024", False), ("0.3.64", True), ("2026", True)]
)
def test_a_picture_whose_socket_drops_is_fetched_from_the_cache(version, sends_pictures, threads):
    server = ComfyStandIn(version, sends_pictures=sends_pictures)
    pause_ours(server)
    with server.start(), pooling(server) as local:
        answer = threads.submit(local.generate, 1, "ours", seed=5)
        eventually(lambda: server.paused)
        cost = local.workers[0]._queue.cost
        other = server.queue_other(is_held=False)  # which would empty an older server's cache
        server.drop_websockets()
        eventually(lambda: len(server.prompts_saying("ours")) == 2)
        go_on(server)
        assert colours(answer.result()) == [colour_of(5)]
        assert server.seeds_drawn("ours") == [5]
        assert local.workers[0]._queue.cost == cost
        assert_nothing_is_left(local, server, other)


def test_a_waiting_prompt_keeps_its_place_when_the_socket_drops(threads):
    with ComfyStandIn("2024").start() as server, pooling(server) as local:
        before = server.queue_other()
        answer = threads.submit(local.generate, 1, "ours", seed=5)
        eventually(lambda: server.prompts_saying("ours"))
        after = server.queue_other()
        server.drop_websockets()
        eventually(lambda: len(server.prompts_saying("ours")) == 2)
        before.is_held = False
        assert colours(answer.result()) == [colour_of(5)]
        assert [prompt.state for prompt in server.prompts_saying("ours")] == ["deleted", "success"]
        assert after.state == "running"


def drop_the_socket_under_a_waiting_prompt(server, times):
    for _ in range(times):
        eventually(
            lambda: server.prompts[-1].state == "pending" and server.prompts[-1].says("ours")
        )
        waiting = server.prompts[-1]
        server.drop_websockets()
        eventually(lambda waiting=waiting: server.prompts[-1] is not waiting)


def test_drops_while_a_prompt_only_waits_are_not_blamed_on_its_picture(threads):
    with ComfyStandIn().start() as server, pooling(server) as local:
        other = server.queue_other()
        answer = threads.submit(local.generate, 1, "ours")
        drop_the_socket_under_a_waiting_prompt(server, 3)
        other.is_held = False
        assert makers(answer.result()) == {"w0"}
        assert server.prompts[-1].graph["amco-output"]["class_type"] == "SaveImageWebsocket"


@pytest.mark.parametrize("proxy_drops_the_socket", [False, True])
def test_drops_while_a_prompt_waits_leave_it_the_tries_to_get_its_picture_as_a_file(
    proxy_drops_the_socket, threads
):
    def pass_no_picture(message):
        if isinstance(message, bytes) and proxy_drops_the_socket:
            server.drop_websockets()
        return [] if isinstance(message, bytes) else [message]

    with ComfyStandIn("2024").start() as server, pooling(server) as local:
        server.change_message = pass_no_picture
        other = server.queue_other()
        answer = threads.submit(local.generate, 1, "ours", seed=5)
        drop_the_socket_under_a_waiting_prompt(server, 3)
        other.is_held = False
        assert colours(answer.result()) == [colour_of(5)]
        assert server.seeds_drawn("ours") == [5]


def test_drops_while_a_prompt_only_waits_are_not_blamed_on_its_request(threads):
    first, second = ComfyStandIn(), ComfyStandIn()
    with first.start(), second.start(), pooling(first, second) as local:
        others = [server.queue_other() for server in (first, second)]
        answer = threads.submit(local.generate, 1, "ours")
        for server in (first, second):
            drop_the_socket_under_a_waiting_prompt(server, 4)
        for other in others:
            other.is_held = False
        assert len(colours(answer.result())) == 1


def drop_the_socket_as_ours_starts(server):
    def change_message(message):
        is_start = isinstance(message, dict) and message["type"] == "execution_cached"
        if is_start and server.prompts[-1].says("ours"):
            server.drop_websockets()
        return [message]

    server.change_message = change_message


def interrupt_ours(server):
    """As one of a workflow's own nodes may."""

    def before_node(prompt, node_id):
        server._executor.is_interrupted = prompt.says("ours")

    server.before_node = before_node


def test_a_server_that_keeps_dropping_its_socket_gives_way():
    dropping, sound = ComfyStandIn(), ComfyStandIn()
    drop_the_socket_as_ours_starts(dropping)
    with dropping.start(), sound.start(), pooling(dropping, sound) as local:
        assert makers(local.generate(1, "ours")) == {"w1"}
        assert_nothing_is_left(local, dropping)


def test_a_picture_that_is_too_large_for_a_proxys_websocket_is_fetched_as_a_file():
    def drop_at_a_large_message(message):
        if isinstance(message, bytes) and len(message) > 10_000:
            server.drop_websockets()
            return []
        return [message]

    server = ComfyStandIn("2024")
    server.change_message = drop_at_a_large_message
    with server.start(), pooling(server) as local:
        server.png = saved(noise(64, 64))
        for seed in (5, 6):
            assert difference(result(local.generate(1, "ours", seed=seed))[0], noise(64, 64)) == 0
        assert server.seeds_drawn("ours") == [5, 6]
        assert len(server.prompts_saying("ours")) == 3 + 1  # the second goes to a file at once


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(drop_the_socket_as_ours_starts, "dropping its websocket"), (interrupt_ours, "interrupted")],
)
def test_a_request_that_its_only_server_always_breaks_off_fails_with_the_cause(fault, cause):
    server = ComfyStandIn()
    fault(server)
    with server.start(), pooling(server) as local:
        assert cause in error_of(local.generate(1, "ours"))
        eventually(lambda: local.generate().is_success)


FAULTS = {
    "ran out of memory: torch.OutOfMemoryError: Allocation on device": (
        NodeError("torch.OutOfMemoryError", "Allocation on device \nThis error means you ran out")
    ),
    "node sampler (KSamplerAdvanced) failed: RuntimeError: shapes differ": (
        NodeError("RuntimeError", "shapes differ")
    ),
    "it ran only a part of the graph: node decode (VAEDecode) gave no picture": Blocked(),
}


@pytest.mark.parametrize("message", FAULTS, ids=["memory", "error", "blocked"])
def test_a_failed_image_goes_elsewhere_and_else_the_caller_is_told_why(message):
    first, second = ComfyStandIn("2024"), ComfyStandIn("2026")
    first.before_node = raising(FAULTS[message], "sampler")
    with first.start(), second.start(), pooling(first, second) as local:
        response = local.generate(2, "ours", seed=1)
        assert (makers(response), colours(response)) == ({"w1"}, [colour_of(1), colour_of(2)])
        assert sorted(first.seeds_drawn("ours") + second.seeds_drawn("ours")) == [1, 2]

        second.before_node = first.before_node
        error = error_of(local.generate(1, "ours", seed=7))
        assert message in error
        assert "/home/someone" not in error
        assert makers(local.generate()) == {"w0"}
        assert first.prompts[-1].graph["amco-output"]["class_type"] == "SaveImageWebsocket"
        assert_nothing_is_left(local, first)


def test_a_nodes_error_names_the_node_by_its_title(tmp_path):
    graph = graphs.face_detailer()
    graph["detailer"]["_meta"]["title"] = "Mend faces"
    server = ComfyStandIn()
    server.installed.install(graph)
    server.before_node = raising(NodeError("ValueError", "no face found"), "detailer")
    with server.start(), pooling(server, workflows_dir=folder_of(tmp_path, faces=graph)) as local:
        assert error_of(local.generate(1, "ours", model="faces")) == (
            "pc0's server did not draw with 'faces': "
            "node detailer (FaceDetailer, 'Mend faces') failed: ValueError: no face found"
        )


def test_a_graph_of_which_only_a_part_is_accepted_is_withdrawn(tmp_path):
    """Its preview of the prompt is an output that can run without the sampler."""
    graph = graphs.with_prompt_writer()
    server = ComfyStandIn("2026")
    server.installed.install(graph)
    with server.start(), pooling(server, workflows_dir=folder_of(tmp_path, z=graph)) as local:
        server.installed.classes["KSampler"]["new_input"] = "*"
        other = server.queue_other(graphs.changed(graphs.classic(), "sampler", new_input=1))
        error = error_of(local.generate(1, "ours", model="z"))
        assert "node sampler (KSampler) was refused: Required input is missing (new_input)" in error
        eventually(lambda: server.prompts_saying("ours")[0].state == "deleted")
        assert other.state == "running"


@oldest_and_newest
def test_a_broken_picture_or_a_class_that_has_gone_sends_the_image_elsewhere(version):
    first, second = ComfyStandIn(version), ComfyStandIn()
    with first.start(), second.start(), pooling(first, second) as local:
        first.png = saved(noise(64, 64))[:200]
        assert makers(local.generate()) == {"w1"}
        first.png = None
        del first.installed.classes["VAEDecode"]
        assert makers(local.generate()) == {"w1"}


def test_a_first_checkpoint_that_cannot_draw_does_not_keep_the_server_away():
    server = ComfyStandIn(checkpoints=["audio.safetensors", "sd15.safetensors"])
    server.before_node = raising(
        NodeError("RuntimeError", "no CLIP"), "prompt", "audio.safetensors"
    )
    with server.start(), pooling(server) as local:
        eventually(lambda: status_of(local)["up"])
        assert makers(local.generate(model="sd15")) == {"w0"}
        assert "no CLIP" in error_of(local.generate(model="audio"))


def test_a_proxy_that_refuses_websockets_is_named_as_the_cause():
    server = ComfyStandIn()
    server.answer_instead = lambda call: web.Response(status=400) if call.path == "/ws" else None
    with server.start(), pooling(server) as local:
        away_because(local, "refuses a websocket (status 400); a proxy before it must pass")
        assert not server.prompts
        server.answer_instead = lambda request: None
        eventually(lambda: status_of(local)["up"])


@pytest.mark.parametrize("path", ["/", "/ws"])
def test_a_redirect_is_not_followed(path):
    def redirect(request):
        if request.path.startswith(path):
            scheme = "ws" if request.path == "/ws" else "http"
            location = f"{scheme}://127.0.0.1:{elsewhere.port}{request.path_qs}"
            return web.Response(status=307, headers={"Location": location})

    server, elsewhere = ComfyStandIn(), ComfyStandIn()
    server.answer_instead = redirect
    with server.start(), elsewhere.start(), pooling(server) as local:
        away_because(local, "307")
        assert not elsewhere.calls


GARBAGE = [
    b"<html>",
    b"[[1]]",
    b'{"system": 1, "queue_pending": [[]], "CheckpointLoaderSimple": {"input": 1}}',
]
FALSE_ACCEPTANCES = [
    b'{"prompt_id": "x", "number": 1%s}' % (b"0" * 400),
    b'{"prompt_id": "never queued", "number": 1}',
]
ROUTES = ["/system_stats", "/object_info", "/embeddings", "/prompt", "/upload", "/view"]


@pytest.mark.filterwarnings("ignore:unread_data")  # aiohttp warns of its own code
def test_garbage_from_any_route_costs_no_image_and_does_no_lasting_harm(caplog):
    server, sound = ComfyStandIn(sends_pictures=False), ComfyStandIn()
    with server.start(), sound.start(), pooling(server, sound) as local:
        cases = [*product(ROUTES, GARBAGE), *product(["/prompt"], FALSE_ACCEPTANCES)]
        for seed, (path, garbage) in enumerate(cases):
            server.answer_instead = lambda request, path=path, body=garbage: (
                web.Response(body=body) if request.path.startswith(path) else None
            )
            if path == "/system_stats":  # which is asked only for a new connection
                server.drop_websockets()
            rescan(local)
            assert colours(local.edit(saved(noise(64, 64)), seed=seed)) == [colour_of(seed)]
            server.answer_instead = lambda request: None
            eventually(lambda: rescan(local) or makers(local.generate()) == {"w0"}, every_s=0.01)
        local.run(local.workers[0].check_health())
    assert "Traceback" not in caplog.text


def test_stray_messages_on_the_websocket_are_passed_over():
    def with_noise(message):
        if not (isinstance(message, dict) and message["type"] == "executing"):
            return [message]
        ours = {"prompt_id": message["data"]["prompt_id"]}
        huge = {"status": {"exec_info": {"queue_remaining": 10**400}}}
        return [
            *("not JSON", "[" * 5000, "7", b"", b"\0\0\0\3text", b"\0\0\0\4\0\0\0\2{}"),
            {"type": "monitor", "data": [1]},
            {"type": "status", "data": huge},
            {"type": "executing", "data": ours},
            {"type": "execution_cached", "data": ours | {"nodes": [[], None]}},
            {"type": "progress", "data": ours | {"node": [], "value": 1, "max": 0}},
            {"type": "progress", "data": ours | {"node": "sampler", "value": "a", "max": None}},
            message,
        ]

    server = ComfyStandIn()
    server.change_message = with_noise
    with server.start(), pooling(server) as local:
        assert colours(local.generate(1, "ours", seed=5)) == [colour_of(5)]
        assert len(server.prompts_saying("ours")) == 1
        local.run(local.workers[0].check_health())


def test_a_port_can_pass_from_one_kind_of_server_to_another_and_back():
    def eventually_draws_on(program):
        eventually(lambda: rescan(local) or status_of(local)["server"].startswith(program))
        eventually(lambda: status_of(local)["up"])
        assert colours(local.generate(seed=5, model="sd15")) == [colour_of(5)]

    with StandIn(models=("sd15",)).start() as web_ui, pooling(web_ui) as local:
        web_ui.stop()
        with ComfyStandIn(port=web_ui.port).start() as comfy:
            eventually_draws_on("ComfyUI")
            assert comfy.seeds_drawn("x") == [5]
        web_ui.start()
        eventually_draws_on("AUTOMATIC1111")
