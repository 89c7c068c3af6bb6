"""Uploads and results follow the work."""

import io
import json
import tracemalloc

import pytest
from aiohttp import web
from PIL import Image
from starlette.responses import FileResponse

from tests.builders import noise, opened, saved
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import copying, drawing, fronting, hold, stand_ins
from tests.service.comfy.stand_in_executor import colour_of
from tests.service.harness import metric

WIDE, TALL = saved(noise(24, 16)), saved(noise(16, 24))


def size_made_from(comfy, name):
    (picture,) = comfy.pictures(comfy.queue(copying(name)))
    return picture.size


def test_an_upload_is_named_as_comfyui_names_it_and_is_sent_to_a_server_once(server, comfy):
    names = [comfy.upload("é a.png", data).json()["name"] for data in (WIDE, TALL, WIDE, TALL)]
    assert names == ["é a.png", "é a (1).png", "é a.png", "é a (1).png"]
    answer = comfy.upload("b.png", TALL, subfolder="clip/space", type="temp").json()
    assert answer == {"name": "b.png", "subfolder": "clip/space", "type": "temp"}
    sizes = [size_made_from(comfy, name) for name in (*names, "clip/space/b.png [temp]")]
    assert sizes == [(24, 16), (16, 24), (24, 16), (16, 24), (16, 24)]
    assert server.calls.count(("POST", "/upload/image")) == 2
    menu = comfy.get("/object_info/LoadImage").json()["LoadImage"]["input"]["required"]["image"]
    assert menu[0] == ["é a (1).png", "é a.png"]
    assert comfy.contents({"filename": "é a.png", "type": "input"}) == WIDE


def test_a_prompt_that_waits_keeps_the_file_that_it_was_queued_with(server, service, monkeypatch):
    comfy, is_held = service.comfy, hold(server)
    monkeypatch.setattr("amco_ray.service.station.comfy_front.uploads._GRACE_S", 0)
    for seed in range(9):
        comfy.queue(drawing(seed))
    comfy.upload("a.png", WIDE)
    prompt_id = comfy.queue(copying("a.png"))
    comfy.upload("a.png", TALL, overwrite="true")
    service.run(service.front.uploads.tidy(service.front._needed_contents))
    is_held.clear()
    assert comfy.pictures(prompt_id)[0].size == (24, 16)
    assert size_made_from(comfy, "a.png") == (16, 24)


def test_a_result_outlasts_its_server_and_is_an_input_on_another_under_a_name_of_its_own():
    with stand_ins() as (first, second), fronting(first, second, policy="local") as local:
        comfy = local.comfy
        (file,) = comfy.files(earlier := comfy.queue(drawing(seed=1)))
        first.stop()
        (other,) = comfy.files(later := comfy.queue(drawing(seed=2)))
        assert first.installed.files["output"].keys() == second.installed.files["output"].keys()
        assert file["filename"] != other["filename"]
        assert comfy.colours(earlier) + comfy.colours(later) == [colour_of(1), colour_of(2)]
        assert size_made_from(comfy, f"{file['filename']} [output]") == (64, 64)
        assert list(second.installed.files["input"].values()) == [comfy.contents(file)]
        taken = comfy.upload(file["filename"], WIDE, type="output", overwrite="true").json()
        assert taken["name"] != file["filename"] and comfy.colours(earlier) == [colour_of(1)]


def test_a_servers_own_input_is_shown_and_used_only_where_it_is_that_very_file():
    with stand_ins(3) as servers:
        servers[1].installed.files["input"]["own.png"] = WIDE
        servers[2].installed.files["input"]["own.png"] = saved(noise(40, 40))
        servers[1].installed.files["output"]["theirs.png"] = WIDE
        with fronting(*servers, policy="power-of-two") as local:
            assert local.comfy.contents({"filename": "own.png", "type": "input"}) == WIDE
            assert {size_made_from(local.comfy, "own.png") for _ in range(8)} == {(24, 16)}
            assert local.comfy.get("/view?filename=theirs.png").status_code == 404


def test_a_mask_gives_its_alpha_to_the_original_and_view_shows_either_part(comfy):
    comfy.upload("photo.png", WIDE)
    mask = saved(Image.new("RGBA", (24, 16), (0, 0, 0, 77)))
    original = json.dumps({"filename": "photo.png", "type": "input", "subfolder": ""})
    form = {"original_ref": original, "subfolder": "clipspace"}
    answer = comfy.post("/upload/mask", files={"image": ("masked.png", mask)}, data=form).json()
    file = {"filename": answer["name"], "subfolder": "clipspace", "type": "input"}
    colour = noise(24, 16).getpixel((3, 3))
    for channel, pixel in (("rgba", (*colour, 77)), ("rgb", colour), ("a", (0, 0, 0, 77))):
        assert opened(comfy.contents(file | {"channel": channel})).getpixel((3, 3)) == pixel
    for preview, kind in (("jpeg;50", "JPEG"), ("webp", "WEBP")):
        assert opened(comfy.contents(file | {"preview": preview})).format == kind
    for data, ref in ((TALL, original), (b"text", original), (mask, "{")):
        files = {"image": ("masked.png", data)}
        assert (
            comfy.post("/upload/mask", files=files, data={"original_ref": ref}).status_code == 400
        )


def test_a_large_upload_and_a_large_result_are_never_whole_in_memory(server, tmp_path):
    size = 48 * 2**20
    (path := tmp_path / "clip.mp4").write_bytes(b"v" * size)

    async def pieces():
        for _ in range(48):
            yield b"r" * 2**20

    def answer(request):  # the stand-in is in this process too
        if request.path == "/upload/image":
            return web.json_response({})
        return web.Response(body=pieces()) if request.method + request.path == "GET/view" else None

    graph = {
        "load": graphs.node("LoadVideo", file="clip.mp4"),
        "save": graphs.node("SaveVideo", video=graphs.link("load")),
    }
    server.installed.install(graph)
    with fronting(server) as local, path.open("rb") as upload:
        server.answer_instead = answer
        tracemalloc.start()
        try:
            assert local.comfy.upload("clip.mp4", upload).status_code == 200
            (file,) = local.comfy.files(local.comfy.queue(graph))
            with local.comfy.stream("GET", "/view", params=file) as response:
                assert sum(map(len, response.iter_bytes())) == size
            _, peak_bytes = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert peak_bytes < size / 3 and ("POST", "/upload/image") in server.calls


def test_the_stores_limit_holds_for_uploads_and_for_results_of_any_size(server):
    server.installed.install(graphs.video())
    server.video = bytes(3 * 2**20)
    with fronting(server, limits={"stored_mb": 2}) as local:
        response = local.comfy.upload("large.mp4", server.video)
        assert (response.status_code, response.json()["error"]["type"]) == (507, "storage_full")
        assert metric(local.url, "amco_job_store_bytes") == 0
        message = local.comfy.error(local.comfy.queue(graphs.video()))["exception_message"]
        assert "video/ComfyUI_00001_.mp4, on w0, was made and could not be kept" in message
        assert local.comfy.colours(local.comfy.queue(drawing())) == [colour_of(1)]
        on_disk = sum(file.stat().st_size for file in local.config.state_dir.rglob("output-*"))
        assert on_disk < 2**16 and metric(local.url, "amco_job_store_bytes") < 2**18


def test_old_uploads_stay_while_they_take_little_and_results_expire(server, monkeypatch):
    monkeypatch.setattr("amco_ray.service.station.comfy_front.uploads._GRACE_S", 0)
    monkeypatch.setattr("amco_ray.service.station.comfy_front.front._TIDY_S", 0.05)
    with fronting(server, limits={"stored_mb": 4, "stored_s": 1}) as local:
        comfy = local.comfy
        comfy.upload("large.bin", bytes(2**21))
        comfy.upload("small.png", WIDE)
        (file,) = comfy.files(comfy.queue(drawing()))
        eventually(lambda: comfy.get("/view", params=file).status_code == 404)
        eventually(lambda: metric(local.url, "amco_job_store_bytes") < 2**16)
        assert comfy.get("/view?filename=large.bin&type=input").status_code == 404
        assert size_made_from(comfy, "small.png") == (24, 16)


@pytest.mark.parametrize("status", [413, 500])
def test_a_server_that_will_not_take_an_input_leaves_the_prompt_to_another(status):
    def refuse(request):
        return web.Response(status=status) if request.path == "/upload/image" else None

    with stand_ins() as (first, second), fronting(first, second, policy="local") as local:
        first.answer_instead = refuse
        local.comfy.upload("a.png", io.BytesIO(WIDE))
        assert size_made_from(local.comfy, "a.png") == (24, 16)
        second.answer_instead = refuse
        local.comfy.upload("b.png", TALL)
        error = local.comfy.error(local.comfy.queue(copying("b.png")))
        assert "did not take 'b.png'" in error["exception_message"]


@pytest.mark.parametrize("part", [None, "bytes=2-", "bytes=0-1,8-9"])
def test_a_result_that_expires_just_before_it_is_sent_is_not_found(comfy, monkeypatch, part):
    (file,) = comfy.files(comfy.queue(drawing()))
    set_stat_headers = FileResponse.set_stat_headers

    def expire(reply, status):
        reply.path.unlink()
        set_stat_headers(reply, status)

    monkeypatch.setattr(FileResponse, "set_stat_headers", expire)
    response = comfy.get("/view", params=file, headers={"range": part} if part else {})
    assert (response.status_code, response.json()["error"]["type"]) == (404, "not_found")


def test_a_result_that_expires_as_it_is_looked_up_is_missing_to_every_route(service, comfy):
    (file,) = comfy.files(comfy.queue(drawing()))
    (result,) = service.front.index.result_files.values()
    result.path.unlink()
    stored_bytes = metric(service.url, "amco_job_store_bytes")
    for query in ({}, {"preview": "jpeg"}):
        assert comfy.get("/view", params=file | query).status_code == 404
    mask = {"files": {"image": ("mask.png", WIDE)}, "data": {"original_ref": json.dumps(file)}}
    assert comfy.post("/upload/mask", **mask).status_code == 404
    response = comfy.post("/prompt", json={"prompt": copying(f"{file['filename']} [output]")})
    assert response.status_code == 400
    assert file["filename"] in response.text
    assert metric(service.url, "amco_job_store_bytes") == stored_bytes
