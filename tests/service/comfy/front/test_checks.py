"""Which graphs are refused, and which servers get the others."""

import json

import pytest

from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import drawing, fronting, stand_ins
from tests.service.comfy.graphs import changed, link, node
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.comfy.stand_in_executor import colour_of


def with_checkpoint(name):
    return changed(drawing(), "checkpoint", ckpt_name=name)


def with_custom_node(graph):
    graph["sharp"] = node("Sharpen", image=link("decode"))
    return changed(graph, "save", images=link("sharp"))


@pytest.fixture(scope="module")
def unlike():
    """w0 has a custom node. w1 runs on Windows, and has another checkpoint."""
    options = {"checkpoints": ["sd15.safetensors", "xl/big.safetensors"], "separator": "\\"}
    with ComfyStandIn("2026").start() as first, ComfyStandIn("2024", **options).start() as second:
        first.installed.install(with_custom_node(drawing()))
        with fronting(first, second) as local:
            yield local.comfy, first, second


def test_object_info_unites_the_servers_classes_and_their_files(unlike):
    comfy, _, _ = unlike
    united = comfy.get("/api/object_info").json()
    loader = united["CheckpointLoaderSimple"]
    assert loader["input"]["required"]["ckpt_name"][0] == [
        "sd15.safetensors",
        "xl\\big.safetensors",
    ]
    assert {"Sharpen", "FluxGuidance"} < set(united)
    assert comfy.get("/object_info/CheckpointLoaderSimple").json() == {loader["name"]: loader}
    assert comfy.get("/object_info/Nothing").json() == {}
    devices = comfy.get("/system_stats").json()["devices"]
    assert [device["name"] for device in devices] == ["w0: cpu", "w1: cpu"]


def test_a_graph_goes_to_the_server_that_has_it_all_and_is_spelt_as_that_one_spells(unlike):
    comfy, first, second = unlike
    assert comfy.colours(comfy.queue(with_custom_node(drawing(text="sharp")))) == [colour_of(1)]
    big = changed(with_checkpoint("xl/big.safetensors"), "positive", text="big")
    assert comfy.colours(comfy.queue(big)) == [colour_of(1)]
    assert len(first.prompts_saying("sharp")) == 1 and not second.prompts_saying("sharp")
    assert [prompt.says("xl\\big.safetensors") for prompt in second.prompts_saying("big")] == [True]


def test_a_graph_that_no_one_server_can_run_is_refused_with_what_each_lacks(unlike):
    error = unlike[0].refusal(with_custom_node(with_checkpoint("xl/big.safetensors")))["error"]
    assert error["details"].splitlines() == [
        "w0 lacks the file xl/big.safetensors for CheckpointLoaderSimple",
        "w1 lacks the node Sharpen",
    ]


def _without_input(graph, node_id, name):
    del graph[node_id]["inputs"][name]
    return graph


@pytest.mark.parametrize(
    ("graph", "node_id", "kind"),
    [
        (with_checkpoint("none.safetensors"), "checkpoint", "value_not_in_list"),
        (drawing(sampler_name="magic"), "sampler", "value_not_in_list"),
        (_without_input(drawing(), "sampler", "cfg"), "sampler", "required_input_missing"),
        (drawing(model=link("nowhere")), "sampler", "bad_linked_input"),
    ],
)
def test_a_faulty_node_is_named_as_comfyui_names_it(unlike, graph, node_id, kind):
    refusal = unlike[0].refusal(graph)
    assert refusal["error"]["type"] == "prompt_outputs_failed_validation"
    (error,) = refusal["node_errors"][node_id]["errors"]
    assert (error["type"], refusal["node_errors"][node_id]["dependent_outputs"]) == (kind, ["save"])


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        ("{", "invalid_json"),
        ("[]", "invalid_json"),
        ("[" * 50_000, "invalid_json"),
        ({}, "no_prompt"),
        ({"prompt": []}, "invalid_prompt"),
        ({"prompt": {"nodes": [], "links": []}}, "invalid_prompt"),
        ({"prompt": {"1": 5}}, "invalid_prompt"),
        ({"prompt": {str(n): node("EmptyImage") for n in range(2001)}}, "invalid_prompt"),
        ({"prompt": {}}, "prompt_no_outputs"),
        ({"prompt": {"1": node("Unheard")}}, "missing_node_type"),
        ({"prompt": {"1": {"inputs": {}}}}, "missing_node_type"),
        ({"prompt": changed(drawing(), "decode", samples=link("decode"))}, "dependency_cycle"),
        ({"prompt": drawing(), "prompt_id": "MINE"}, "invalid_prompt_id"),
        ({"prompt": drawing(), "extra_data": 1}, "invalid_prompt"),
        (
            {"prompt": drawing(), "extra_data": {"a": json.loads("[" * 200 + "]" * 200)}},
            "invalid_prompt",
        ),
        ({"prompt": drawing(), "number": "soon"}, "invalid_prompt"),
        ({"prompt": drawing(), "client_id": "x" * 201}, "invalid_prompt"),
        ({"prompt": drawing(), "deadline_s": -1}, "invalid_prompt"),
        ({"prompt": drawing(), "partial_execution_targets": ["decode"]}, "prompt_no_outputs"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_bad_body_gets_an_error_in_comfyuis_shape(unlike, body, kind):
    response = unlike[0].post(
        "/prompt", content=body if isinstance(body, str) else json.dumps(body)
    )
    assert response.status_code == 400
    assert list(response.json()["error"]) == ["type", "message", "details", "extra_info"]
    assert (response.json()["error"]["type"], response.json()["node_errors"]) == (kind, {})


def test_only_the_valid_outputs_run_and_only_those_that_are_asked_for(unlike):
    comfy, _, _ = unlike
    graph = with_checkpoint("xl/big.safetensors") | {
        "show": node("PreviewImage", images=link("decode")),
        "photo": graphs.load_picture("missing.png"),
        "broken": graphs.save("photo"),
    }
    answer = comfy.post("/prompt", json={"prompt": graph}).json()
    assert list(answer["node_errors"]) == ["photo"]
    assert list(comfy.ended(answer["prompt_id"])["outputs"]) == ["save", "show"]
    only = comfy.queue(graph, partial_execution_targets=["show"])  # which March 2024 does not know
    assert list(comfy.ended(only)["outputs"]) == ["show"]


def test_a_model_that_has_just_been_added_is_found_and_a_custom_nodes_own_menu_is_left_to_it(
    server, comfy
):
    server.installed.models["checkpoints"].append("new.safetensors")
    assert comfy.colours(comfy.queue(with_checkpoint("new.safetensors"))) == [colour_of(1)]
    server.installed.classes["Sharpen"] = {"mode": ["filled in by its script"]}
    graph = changed(with_custom_node(drawing()), "sharp", mode="soft")
    assert "mode: 'soft' not in" in comfy.error(comfy.queue(graph))["exception_message"]


def test_a_server_that_has_lost_a_file_since_it_listed_it_leaves_the_prompt_to_another():
    with stand_ins() as servers:
        for server in servers:
            server.installed.install(graphs.video())
        with fronting(*servers, policy="local") as local:
            servers[0].installed.models["unet_name"].clear()
            assert len(local.comfy.files(local.comfy.queue(graphs.video()))) == 1
            assert len(servers[1].prompts_saying("wan.safetensors")) == 1


@pytest.mark.parametrize("checkpoints", [[], ["sound.safetensors"]])
def test_a_server_with_no_checkpoint_that_draws_runs_a_video(checkpoints):
    with stand_ins(1, checkpoints=checkpoints) as (server,):
        server.installed.install(graphs.video())
        del server.installed.classes["EmptyLatentImage"]
        with fronting(server) as local:
            prompt_id = local.comfy.queue(graphs.video())
            (file,) = local.comfy.files(prompt_id)
            response = local.comfy.get("/view", params=file, headers={"range": "bytes=2-"})
            assert local.comfy.ended(prompt_id)["outputs"]["save"]["animated"] == [True]
            eventually(
                lambda: local.http.get("/v1/cluster").json()["nodes"][0]["loaded"] == ["wan"]
            )
    assert (response.status_code, response.content) == (206, b"video")
    assert (file["subfolder"], response.headers["content-type"]) == ("video", "video/mp4")


def test_with_no_server_yet_a_prompt_is_told_to_come_back():
    with ComfyStandIn() as off, fronting(off) as local:
        for response in (
            local.comfy.post("/prompt", json={"prompt": drawing()}),
            local.comfy.get("/"),
        ):
            assert (response.status_code, response.json()["error"]["type"]) == (503, "no_servers")
