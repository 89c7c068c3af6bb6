"""Nodes that name their files, models and choices in ways of their own."""

import json

import pytest
from aiohttp import web

from amco_ray.service.server_client import ServerBusy
from amco_ray.service.station.comfy_front.transfers import ServerFiles
from tests.builders import noise, saved
from tests.commands import eventually
from tests.service.comfy.front.fronting import (
    copying,
    define,
    drawing,
    fronting,
    stand_ins,
    through,
)
from tests.service.comfy.graphs import link, node
from tests.service.comfy.stand_in import ComfyStandIn

CUSTOM = "custom_nodes.x"
FRONT = "amco_ray.service.station.comfy_front"


def picture(size=8):
    return saved(noise(size, size))


def run(comfy, graph):
    return comfy.files(comfy.queue(graph))


def inputs_sent_to(server, node_id="n"):
    return [prompt.graph[node_id]["inputs"] for prompt in server.prompts if node_id in prompt.graph]


@pytest.mark.parametrize("is_on", [True, False])
def test_a_lora_within_an_object_is_needed_if_it_is_on(is_on):
    with ComfyStandIn().start() as lacking, ComfyStandIn(loras=["a.safetensors"]).start() as has:
        for server in (lacking, has):
            define(server, "Power Lora Loader", {}, module=CUSTOM)
        lora = {"on": is_on, "lora": "a.safetensors", "strength": 1}
        with fronting(lacking, has, policy="local") as local:
            run(local.comfy, through("Power Lora Loader", lora_1=lora))
        assert bool(inputs_sent_to(has)) == is_on


@pytest.mark.parametrize("text", ["embedding:bad", "a, (embedding:bad.pt:1.2)"])
def test_an_embedding_is_needed(text):
    with ComfyStandIn().start() as lacking, ComfyStandIn(embeddings=["bad.pt"]).start() as has:
        with fronting(lacking, has, policy="local") as local:
            run(local.comfy, drawing(text=text))
        assert len(has.prompts_saying(text)) == 1


@pytest.mark.parametrize(
    ("inputs", "needs_newer"),
    [({"end_image": link("e")}, True), ({"shift": 2}, True), ({"shift": 1}, False)],
)
def test_an_input_that_an_older_version_would_drop_is_needed(inputs, needs_newer):
    with stand_ins() as (older, newer):
        define(older, "Encode", {})
        define(newer, "Encode", {}, {"end_image": ["IMAGE"], "shift": ["INT", {"default": 1}]})
        empty = node("EmptyImage", width=8, height=8, batch_size=1, color=0)
        with fronting(older, newer, policy="local") as local:
            run(local.comfy, through("Encode", **inputs) | {"e": empty})
        assert bool(inputs_sent_to(newer)) == needs_newer


def test_a_menu_that_unfolds_is_united_and_needed():
    def menu(*keys):
        options = [{"key": key, "inputs": {"required": {}}} for key in keys]
        return {"model": ["COMFY_DYNAMICCOMBO_V3", {"options": options}]}

    with stand_ins() as (older, newer):
        define(older, "Hosted", menu("v1"))
        define(newer, "Hosted", menu("v1", "v2"))
        with fronting(older, newer, policy="local") as local:
            listed = local.comfy.get("/object_info/Hosted").json()["Hosted"]
            assert listed["input"]["required"] == menu("v1", "v2")
            run(local.comfy, through("Hosted", model="v2"))
        assert inputs_sent_to(newer) == [{"model": "v2"}]


def test_what_only_a_server_can_judge_is_not_refused(server):
    define(server, "CustomCombo", {"choice": ["COMBO", {"options": []}]})
    define(server, "Any", {}, module=CUSTOM, output=["ANY"])
    define(server, "Stock", {"image": ["IMAGE"]})
    replacements = {"Retired": [{"old_node_id": "Retired", "new_node_id": "Stock"}]}
    server.pages["/node_replacements"] = json.dumps(replacements)
    with fronting(server) as local:
        assert local.comfy.get("/features").json()["node_replacements"]
        assert local.comfy.queue(through("CustomCombo", choice="sd15.safetensors"))
        assert local.comfy.queue(through("Stock", image=link("a")) | {"a": node("Any")})
        assert local.comfy.queue(through("Retired"))


@pytest.mark.parametrize(("name", "module"), [("directory", CUSTOM), ("folder", "nodes")])
def test_an_uploaded_folder_follows_the_work(server, name, module):
    define(server, "LoadImages", {name: [["3d"]]}, module=module)
    with fronting(server) as local:
        for size in (8, 9):
            local.comfy.upload(f"{size}.png", picture(size), subfolder="frames")
        listed = local.comfy.get("/object_info/LoadImages").json()["LoadImages"]
        assert listed["input"]["required"][name] == [["3d", "frames"]]
        run(local.comfy, through("LoadImages", **{name: "frames"}))
    folder = inputs_sent_to(server)[0][name]
    assert server.installed.files["input"] == {f"{folder}/{n}.png": picture(n) for n in (8, 9)}


def test_an_upload_that_a_primitive_names_follows_the_work(server):
    define(server, "PrimitiveString", {"value": ["STRING"]}, output=["STRING"])
    define(server, "LoadByName", {"image": ["STRING"]}, module=CUSTOM)
    with fronting(server) as local:
        local.comfy.upload("cat.png", picture())
        name = node("PrimitiveString", value="cat.png")
        run(local.comfy, through("LoadByName", image=link("name")) | {"name": name})
    assert server.installed.files["input"][inputs_sent_to(server)[0]["image"]] == picture()
    assert inputs_sent_to(server, "name") == [{"value": "cat.png"}]


def test_a_name_to_save_under_stays_as_it_is(server):
    define(server, "Saver", {"filename": ["STRING"]}, module=CUSTOM)
    with fronting(server) as local:
        local.comfy.upload("cat.png", picture())
        run(local.comfy, through("Saver", filename="cat.png"))
    assert inputs_sent_to(server) == [{"filename": "cat.png"}]


def test_a_loader_of_outputs_takes_what_its_list_offers(server):
    options = {"image_upload": True, "image_folder": "output", "remote": {"route": "x"}}
    define(server, "LoadImageOutput", {"image": ["COMBO", options]}, module="nodes")
    with fronting(server) as local:
        run(local.comfy, drawing())
        (name,) = local.comfy.get("/internal/files/output").json()
        run(local.comfy, through("LoadImageOutput", image=name))
    assert inputs_sent_to(server)[0]["image"].endswith(".png [input]")


@pytest.mark.parametrize("folder", ["output", "temp"])
def test_a_3d_preview_can_be_viewed(server, comfy, monkeypatch, folder):
    async def show(self, class_type, facts):
        if class_type == "SaveImage":
            server.installed.files[folder]["preview3d_1.glb"] = b"glTF"
            return {"result": ["preview3d_1.glb", None]}

    monkeypatch.setattr("tests.service.comfy.stand_in_executor.Executor._show", show)
    name, _ = comfy.ended(comfy.queue(drawing()))["outputs"]["save"]["result"]
    assert comfy.contents({"filename": name, "type": folder}) == b"glTF"


def test_a_loader_of_3d_models_lists_their_uploads_and_no_pictures(server):
    define(server, "Load3D", {"model_file": ["COMBO", {"options": ["none"], "file_upload": True}]})
    with fronting(server) as local:
        local.comfy.upload("a.glb", b"glTF", subfolder="3d")
        local.comfy.upload("cat.png", picture())
        listed = local.comfy.get("/object_info/Load3D").json()["Load3D"]
        assert listed["input"]["required"]["model_file"][1]["options"] == ["none", "3d/a.glb"]


def test_an_upload_does_not_hide_a_servers_own_file(server):
    server.installed.files["input"]["image.png"] = picture(16)
    with fronting(server) as local:
        comfy = local.comfy
        assert comfy.upload("image.png", picture(8)).json()["name"] == "image (1).png"
        assert comfy.pictures(comfy.queue(copying("image.png")))[0].size == (16, 16)
        listed = comfy.get("/internal/files/input").json()
        assert listed == ["image (1).png [input]", "image.png [input]"]


def test_a_lora_within_an_object_is_spelt_as_its_server_does():
    with ComfyStandIn(loras=["sub/a.safetensors"]).start() as server:
        define(server, "Power", {}, module=CUSTOM)
        with fronting(server) as local:
            run(local.comfy, through("Power", lora_1={"on": True, "lora": "sub\\a.safetensors"}))
    assert inputs_sent_to(server)[0]["lora_1"]["lora"] == "sub/a.safetensors"


def test_a_primitive_that_also_feeds_a_text_keeps_that_text(server):
    define(server, "PrimitiveString", {"value": ["STRING"]}, output=["STRING"])
    define(server, "Captioned", {"image": ["STRING"], "text": ["STRING"]}, module=CUSTOM)
    with fronting(server) as local:
        local.comfy.upload("cat.png", picture())
        graph = through("Captioned", image=link("name"), text=link("name"))
        run(local.comfy, graph | {"name": node("PrimitiveString", value="cat.png")})
    text = inputs_sent_to(server)[0]["text"]
    text = text if isinstance(text, str) else inputs_sent_to(server, text[0])[0]["value"]
    assert text == "cat.png"


def test_a_loader_that_is_an_output_node_gets_its_upload(server):
    define(server, "LoadAndShow", {"image": ["STRING"]}, module=CUSTOM)
    server.installed.describe("LoadAndShow")["output_node"] = True
    with fronting(server) as local:
        local.comfy.upload("cat.png", picture())
        run(local.comfy, through("LoadAndShow", image="cat.png"))
    assert inputs_sent_to(server)[0]["image"] in server.installed.files["input"]


@pytest.mark.parametrize("status", [403, 404])
def test_a_proxy_that_refuses_a_newer_route_does_not_hide_the_server(server, status):
    server.answer_instead = lambda request: (
        web.Response(status=status) if request.path.endswith("/node_replacements") else None
    )
    with fronting(server) as local:
        assert run(local.comfy, drawing())


def test_an_uploaded_folder_brings_its_subfolders(server):
    define(server, "LoadImages", {"directory": ["STRING"]}, module=CUSTOM)
    with fronting(server) as local:
        local.comfy.upload("a.png", picture(), subfolder="set")
        local.comfy.upload("b.png", picture(9), subfolder="set/more")
        run(local.comfy, through("LoadImages", directory="set"))
    assert len(server.installed.files["input"]) == 2


def test_a_retired_class_runs_where_it_is_replaced():
    with stand_ins() as (older, newer):
        define(older, "Retired", {"size": ["INT", {"default": 1}]})
        define(newer, "Stock", {"largest_size": ["INT", {"default": 1}]})
        define(newer, "OnlyNew", {})
        newer.pages["/node_replacements"] = '{"Retired": [{"new_node_id": "Stock"}]}'
        with fronting(older, newer) as local:
            assert local.comfy.queue(through("Retired", size=5) | {"x": node("OnlyNew")})


def test_an_embedding_is_spelt_as_its_server_does():
    with ComfyStandIn(embeddings=["sub/bad.pt"]).start() as server, fronting(server) as local:
        run(local.comfy, drawing(text="a, embedding:sub\\bad.pt, b"))
    assert inputs_sent_to(server, "positive")[-1]["text"] == "a, embedding:sub/bad.pt, b"


def test_an_embedding_that_ends_a_custom_nodes_text_is_spelt_so_too():
    with ComfyStandIn(embeddings=["sub/bad.pt"]).start() as server:
        define(server, "Efficient", {"negative": ["STRING"]}, module=CUSTOM)
        with fronting(server) as local:
            run(local.comfy, through("Efficient", negative="a, embedding:sub\\bad.pt"))
    assert inputs_sent_to(server)[0]["negative"] == "a, embedding:sub/bad.pt"


def test_a_list_that_a_busy_server_did_not_give_is_soon_asked_for_again(monkeypatch):
    get, refusals = ServerFiles.get, []

    async def busy_at_first(self, path, *timeout_s):
        if path == "node_replacements" and len(refusals) < 3:
            refusals.append(path)
            raise ServerBusy("it is busy")
        return await get(self, path, *timeout_s)

    monkeypatch.setattr(ServerFiles, "get", busy_at_first)
    monkeypatch.setattr(f"{FRONT}.front_server._RETRY_S", 0.05)
    with stand_ins(1) as (server,), fronting(server):
        assert eventually(lambda: len(refusals) == 3, 20)


@pytest.mark.parametrize("class_type", ["ExportFrames", "Frames"])
def test_the_place_where_an_output_node_saves_is_not_taken_for_an_upload(server, class_type):
    places = {"directory": "frames", "path": "cat.png"}
    inputs = {"images": ["IMAGE"], **{name: ["STRING"] for name in places}}
    define(server, class_type, inputs, module=CUSTOM)
    server.installed.describe(class_type)["output_node"] = True
    with fronting(server) as local:
        local.comfy.upload("cat.png", picture())
        local.comfy.upload("a.png", picture(), subfolder="frames")
        run(local.comfy, drawing() | {"n": node(class_type, images=link("decode"), **places)})
    assert inputs_sent_to(server)[0].items() >= places.items()


def test_one_folder_cannot_pass_the_limit_on_input_files(server, monkeypatch):
    monkeypatch.setattr(f"{FRONT}.intake._MAX_STORED_FILES", 2)
    define(server, "LoadImages", {"directory": ["STRING"]}, module=CUSTOM)
    with fronting(server) as local:
        for number in range(3):
            local.comfy.upload(f"{number}.png", picture(), subfolder="set")
        reply = local.comfy.post("/prompt", json={"prompt": through("LoadImages", directory="set")})
    assert reply.json()["error"]["type"] == "above_limit"
