"""What a worker asks of each version of ComfyUI, and what it finds there."""

import pytest
from PIL import Image

from amco_ray.service.comfy.node_classes import NodeClasses
from tests.builders import box_mask, opened, saved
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
from tests.service.comfy.stand_in_executor import colour_of
from tests.service.harness import result

pytestmark = pytest.mark.usefixtures("no_idle_probes", "short_waits")


@pytest.mark.parametrize(
    ("version", "sends_pictures"),
    [("2024", True), ("2024", False), ("0.3.64", False), ("2026", True)],
)
def test_each_seed_gets_its_picture_and_nothing_is_left_behind(version, sends_pictures):
    server = ComfyStandIn(version, sends_pictures=sends_pictures, previews=True)
    with server.start(), pooling(server) as local:
        response = local.generate(3, "a fox", seed=9, size="72x56")
        assert colours(response) == [colour_of(seed) for seed in (9, 10, 11)]
        assert (result(response)[0].size, result(response)[1]) == ((72, 56), "")
        assert sorted(server.seeds_drawn("a fox")) == [9, 10, 11]

        for _ in range(2):  # the second is all cached, and the oldest version then names no file
            assert colours(local.generate(1, "again", seed=4)) == [colour_of(4)]
        assert server.seeds_drawn("again") == [4]

        assert status_of(local)["server"] == f"ComfyUI {server.reported_version or ''}".strip()
        assert_nothing_is_left(local, server)
        assert bool(server.installed.files["temp"]) == (not sends_pictures)


@oldest_and_newest
def test_each_edit_starts_from_its_own_picture_and_uploads_do_not_pile_up(version):
    with ComfyStandIn(version).start() as server, pooling(server) as local:
        for colour in ("red", "blue"):
            picture = Image.new("RGB", (64, 64), colour)
            files = {"image": saved(picture), "mask": saved(box_mask((64, 64)))}
            fields = {"prompt": "mend", "seed": 3}
            repaired = result(local.http.post("/v1/images/repairs", files=files, data=fields))[0]
            assert repaired.getpixel((32, 32)) == colour_of(3)
            name = server.prompts_saying("mend")[-1].graph["amco-image"]["inputs"]["image"]
            uploaded = opened(server.installed.picture(name))
            assert uploaded.getpixel((0, 0)) == picture.getpixel((0, 0))
        assert server.seeds_drawn("mend") == [3, 3]
        assert (len(server.installed.files["temp"]), server.installed.files["input"]) == (2, {})


def test_a_windows_server_gets_its_files_with_its_own_separator(tmp_path):
    graph = graphs.changed(graphs.gguf(), "unet", unet_name="quantised/qwen.gguf")
    server = ComfyStandIn(
        checkpoints=["sd/sd15.safetensors"], loras=["art/ink.safetensors"], separator="\\"
    )
    server.installed.install(graph)
    with server.start(), pooling(server, workflows_dir=folder_of(tmp_path, qwen=graph)) as local:
        assert makers(local.generate(prompt="<lora:ink:0.5>", model="sd15")) == {"w0"}
        assert makers(local.generate(model="qwen", size="64x64")) == {"w0"}
    files = {"sd\\sd15.safetensors", "art\\ink.safetensors", "quantised\\qwen.gguf"}
    assert files <= set(server.loads)


def test_a_model_that_is_a_folder_is_found_when_it_arrives_and_respelt(tmp_path):
    graph = graphs.changed(graphs.nunchaku(), "unet", model_path="int4\\flux-dev")
    server = ComfyStandIn()
    server.installed.install(graph)
    server.installed.classes["NunchakuFluxDiTLoader"]["model_path"] = ["int4/other"]
    with server.start(), pooling(server, workflows_dir=folder_of(tmp_path, int4=graph)) as local:
        assert "flux-dev" in status_of(local)["problems"]["int4.json"]
        server.installed.classes["NunchakuFluxDiTLoader"]["model_path"] = ["int4/flux-dev"]
        rescan(local)
        eventually(lambda: "int4" in status_of(local)["models"])
        assert makers(local.generate(model="int4", size="64x64")) == {"w0"}


@oldest_and_newest
def test_a_workflow_goes_only_to_a_server_that_has_all_of_it(version, tmp_path):
    graph = graphs.gguf()
    lacking, complete = ComfyStandIn(version), ComfyStandIn(version)
    for server in (lacking, complete):
        server.installed.install(graph)
    del lacking.installed.classes["CLIPLoaderGGUF"]
    lacking.installed.models["unet_name"] = ["another.gguf"]
    folder = folder_of(tmp_path, qwen=graph)
    with (
        lacking.start(),
        complete.start(),
        pooling(lacking, complete, workflows_dir=folder, policy="optimal") as local,
    ):
        assert makers(local.generate(6, "a fox", model="qwen", size="64x64")) == {"w1"}
        assert not lacking.prompts_saying("a fox")
        assert status_of(local, 1)["problems"] == {}
        assert status_of(local)["problems"] == {
            "qwen.json": "its server lacks the node CLIPLoaderGGUF, "
            "the file qwen_image-Q4_K_M.gguf for UnetLoaderGGUF"
        }


def test_files_count_as_they_come_and_go_and_classes_after_a_restart(tmp_path):
    graph = graphs.gguf()
    folder = folder_of(tmp_path, qwen=graph)
    with ComfyStandIn().start() as server, pooling(server, workflows_dir=folder) as local:

        def eventually_lists(*models):
            eventually(lambda: rescan(local) or set(status_of(local)["models"]) == set(models))

        server.installed.models["checkpoints"].append("other.safetensors")
        eventually_lists("sd15", "other")
        server.installed.install(graph)
        server.restart()
        eventually_lists("sd15", "other", "qwen")
        server.installed.models["unet_name"].clear()
        eventually_lists("sd15", "other")


def test_a_workflow_is_checked_again_only_once_it_or_one_of_its_menus_changes(
    tmp_path, monkeypatch
):
    lacks = NodeClasses.lacks
    checked_graphs = []

    def note_check(classes, graph, *menus):
        checked_graphs.append(graph)
        return lacks(classes, graph, *menus)

    def checks_after_two_scans():
        rescan(local)
        rescan(local)
        return len(checked_graphs)

    monkeypatch.setattr(NodeClasses, "lacks", note_check)
    folder = folder_of(tmp_path, saved=graphs.classic())
    with ComfyStandIn().start() as server, pooling(server, workflows_dir=folder) as local:
        assert checks_after_two_scans() == 1
        server.installed.models["loras"].append("unused.safetensors")
        assert checks_after_two_scans() == 1
        server.installed.models["checkpoints"].append("other.safetensors")
        assert checks_after_two_scans() == 2
        (folder / "saved.yaml").write_text("steps: none")
        assert checks_after_two_scans() == 3


def test_an_upgraded_server_is_known_by_its_new_version():
    with ComfyStandIn("2024").start() as old, pooling(old) as local:
        old.__exit__()
        with ComfyStandIn("2026", port=old.port).start() as new:
            eventually(lambda: rescan(local) or status_of(local)["server"] == "ComfyUI 0.22.0")
            eventually(lambda: status_of(local)["up"])
            assert colours(local.generate(seed=2)) == [colour_of(2)]
            assert new.seeds_drawn("x") == [2]


@pytest.mark.parametrize("model", ["sd15", "saved"])
def test_a_users_prompt_changes_nothing_in_a_graph_but_a_text(model, tmp_path):
    texts = [
        '"}}, "evil": {"class_type": "SaveImage", "inputs": {"x": "',
        "../../secret.safetensors",
        "%date:yyyy% ${HOME} {{seed}}",
        "checkpoint, 0",
    ]
    folder = folder_of(tmp_path, saved=graphs.classic())
    with ComfyStandIn().start() as server, pooling(server, workflows_dir=folder) as local:

        def graph_for(text):
            assert makers(local.generate(1, text, model=model, seed=1, size="64x64")) == {"w0"}
            (prompt,) = server.prompts_saying(text)
            return {
                (node_id, node["class_type"], name): "TEXT" if value == text else value
                for node_id, node in prompt.graph.items()
                for name, value in node["inputs"].items()
            }

        plain = graph_for("a fox")
        assert [key[1:] for key in plain if plain[key] == "TEXT"] == [("CLIPTextEncode", "text")]
        for text in texts:
            assert graph_for(text) == plain


def test_a_server_whose_pictures_do_not_pass_its_websocket_is_asked_for_files():
    server = ComfyStandIn()
    server.change_message = lambda message: [] if isinstance(message, bytes) else [message]
    with server.start(), pooling(server) as local:
        assert colours(local.generate(2, "a fox", seed=1)) == [colour_of(1), colour_of(2)]
        assert len(server.prompts_saying("a fox")) == 2
        assert_nothing_is_left(local, server)
