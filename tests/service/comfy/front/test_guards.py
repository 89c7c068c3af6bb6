"""Who may use the ComfyUI port, and what they cannot do there."""

import json
import logging

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from amco_ray.errors import UserError
from amco_ray.service.config import load_service
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import (
    ComfyClient,
    copying,
    drawing,
    fronting,
    heard,
    hold,
    stand_ins,
)
from tests.service.comfy.stand_in_executor import NodeError

PATHS = ("/api/history", "/queue", "/object_info", "/view?filename=a", "/assets/a.js", "/settings")
SECRET = "comfyui-5ecret"


def websocket_status(client, **options):
    try:
        with client.websocket(**options):
            return 101
    except InvalidStatus as error:
        return error.response.status_code


def test_the_key_holds_on_every_route_and_a_browser_signs_in_with_it(server):
    server.pages["/"] = "the editor"
    with fronting(server, key="a key") as local, ComfyClient(local.comfy_url) as browser:
        assert {browser.get(path).status_code for path in PATHS} == {401}
        refusal = browser.post("/prompt", json={"prompt": drawing()})
        assert (refusal.status_code, refusal.json()["error"]["type"]) == (401, "invalid_api_key")
        assert websocket_status(browser) == 401
        assert (
            websocket_status(browser, additional_headers={"Authorization": "Bearer a key"}) == 101
        )
        assert browser.get("/queue", auth=("anyone", "a key")).status_code == 200

        assert 'name="key"' in browser.get("/").text
        assert "not this service's" in browser.post("/sign-in", data={"key": "guess"}).text
        signed_in = browser.post("/sign-in", data={"key": "a key"}, follow_redirects=True)
        assert signed_in.text == "the editor"
        assert "HttpOnly" in signed_in.history[0].headers["set-cookie"]
        ((name, value),) = browser.cookies.items()
        cookie = {"Cookie": f"{name}={value}"}
        assert len(browser.files(browser.queue(drawing()))) == 1
        assert websocket_status(browser, additional_headers=cookie, origin=browser.url) == 101
        assert (
            websocket_status(browser, additional_headers=cookie, origin="http://127.0.0.1:1") == 403
        )
        assert browser.post("/interrupt", headers={"origin": "http://other"}).status_code == 403
        assert local.http.get("/v1/jobs", headers=cookie).status_code == 401
        for forged in (f"{name}=9{value}", f"{name}=é.é".encode()):
            assert browser.get("/queue", headers={"Cookie": forged}).status_code == 401


def test_a_sign_in_expires(server, monkeypatch):
    monkeypatch.setattr("amco_ray.service.http.comfy.access._SIGNED_IN_S", -1)
    with fronting(server, key="k") as local, ComfyClient(local.comfy_url) as browser:
        cookie = browser.post("/sign-in", data={"key": "k"}).headers["set-cookie"].partition(";")[0]
        assert browser.get("/queue", headers={"Cookie": cookie}).status_code == 401


def test_with_no_key_other_names_and_other_sites_pages_are_refused(server):
    with fronting(server, allowed_hosts=["studio.example"]) as local:
        comfy = local.comfy
        for path in PATHS:
            response = comfy.get(path, headers={"host": "rebound.example"})
            assert response.status_code == 403 and "allowed_hosts" in response.text
        assert comfy.get("/queue", headers={"host": "studio.example"}).status_code == 200
        assert websocket_status(comfy, origin="http://other.example") == 403
        other = {"origin": "http://other.example"}
        assert comfy.post("/prompt", json={"prompt": drawing()}, headers=other).status_code == 403


def test_the_limits_hold(server, monkeypatch):
    monkeypatch.setattr("amco_ray.service.http.comfy.websocket.MAX_WEBSOCKETS", 1)
    limits = {"body_mb": 2, "queued_images": 2, "steps": 30, "input_pixels": 100}
    with fronting(server, limits=limits) as local:
        comfy, _ = local.comfy, hold(server)
        assert comfy.upload("a.bin", bytes(3 * 2**20)).status_code == 413
        endless = (b" " * 2**16 for _ in range(40))
        assert comfy.post("/prompt", content=endless).status_code == 413
        assert comfy.post("/prompt", content="[" + "0," * 600_000).status_code == 413
        assert comfy.post("/queue", content=b" " * (2**20 + 1)).status_code == 413
        assert "limits.steps, which is 30" in comfy.refusal(drawing(steps=31))["error"]["message"]
        (file,) = comfy.files(comfy.queue(drawing(text="free")))
        assert "limit of 100 pixels" in comfy.get("/view", params=file | {"preview": ""}).text
        comfy.queue(drawing(1))
        comfy.queue(drawing(2))
        response = comfy.post("/prompt", json={"prompt": drawing(3)})
        assert (response.status_code, response.headers["retry-after"]) == (429, "1")
        with comfy.websocket() as websocket, pytest.raises(ConnectionClosed, match="1009"):
            assert websocket_status(comfy) == 429
            websocket.send("x" * 2**17)
            heard(websocket)


@pytest.mark.parametrize(
    ("subfolder", "name"),
    [
        ("..", "a.png"),
        ("a/../..", "a.png"),
        ("/tmp", "a.png"),
        ("", "../a.png"),
        ("", "/a.png"),
        ("..\\b", "a.png"),
        ("C:", "a.png"),
        ("", ".. /a.png"),
        ("a\0", "a.png"),
    ],
)
def test_a_name_cannot_leave_its_folder(server, comfy, subfolder, name):
    assert comfy.upload(name, b"x", subfolder=subfolder).status_code == 400
    query = {"filename": name, "subfolder": subfolder, "type": "input"}
    assert comfy.get("/view", params=query).status_code == 400
    path = f"{subfolder}/{name}" if subfolder else name
    assert list(comfy.refusal(copying(path))["node_errors"]) == ["load"]
    assert not [path for _, path in server.calls if path in ("/view", "/upload/image")]


@pytest.mark.parametrize("name", ["a.html", "a.js", "a.svg", "a.xhtml", "a.pdf", "a", 'a";b.htm'])
def test_no_upload_is_served_as_a_page(comfy, name):
    name = comfy.upload(name, b"<script>alert(1)</script>").json()["name"]
    headers = comfy.get("/view", params={"filename": name, "type": "input"}).headers
    assert headers["content-type"] in ("application/octet-stream", "image/svg+xml")
    assert headers["content-disposition"].startswith("attachment")
    assert headers["content-security-policy"].startswith("sandbox;")
    assert headers["x-content-type-options"] == "nosniff"


def test_only_the_editors_own_routes_are_passed_on_and_its_saved_files_are_no_pages(server, comfy):
    paths = ["/", "/assets/a.js", "/extensions/pack/a.js", "/settings", "/userdata/w/a.html"]
    others = ["/manager/reboot", "/customnode/install", "/api/userdata/a.svg", "/internal/logs"]
    server.pages = {path: path for path in (*paths, *others, "/free")}
    for path in paths:
        assert comfy.get(path).text == comfy.get(f"/api{path}").text == path
    assert "sandbox" not in comfy.get("/").headers["content-security-policy"]
    saved = comfy.post("/api/userdata/w%2Fa.html?overwrite=true", content=b"{}")
    assert saved.headers["content-security-policy"].startswith("sandbox;")
    for path in others:
        assert {comfy.request(method, f"/api{path}").status_code for method in ("GET", "POST")} == {
            404
        }
    assert comfy.post("/assets/a.js").status_code == 404
    for path in ("/userdata/..%2F..%2Fa", "/settings/%2e%2e/manager/reboot", "/userdata?dir=../a"):
        assert comfy.get(path).status_code == 400
    assert comfy.post("/free", json={"unload_models": True}).status_code == 200
    assert not {path for _, path in server.calls} & {*others, "/free"}


def test_the_editor_comes_from_the_chosen_server_and_nothing_is_saved_on_another():
    with stand_ins() as servers:
        for index, server in enumerate(servers):
            server.pages = {"/": f"editor {index}", "/settings": "{}"}
        with fronting(*servers, comfy_editor=servers[1].url) as local:
            assert local.comfy.get("/").text == "editor 1"
            servers[1].stop()
            assert local.comfy.get("/").text == "editor 0"
            response = local.comfy.post("/settings", json={})
            assert response.status_code == 503 and "w1 has the editor's files" in response.text


def test_a_server_gets_its_own_key_and_none_of_a_callers(tmp_path):
    (key_file := tmp_path / "key").write_text("servers-key")
    seen = []
    with stand_ins(1, authorization="Bearer servers-key") as (server,):
        server.pages["/"] = "the editor"
        with fronting(server, key="ours", key_file=key_file) as local:
            server.answer_instead = lambda request: seen.append(str(dict(request.headers)))
            assert local.comfy.get("/", headers={"cookie": "a=ours"}).text == "the editor"
            assert len(local.comfy.files(local.comfy.queue(drawing()))) == 1
    assert seen and "ours" not in "".join(seen)


def test_keys_in_extra_data_reach_the_server_and_nothing_else(server, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "ray.serve")

    def quote_the_key(prompt, node_id):
        if node_id == "decode":
            raise NodeError("Unauthorized", f"{prompt.extra_data.get('api_key_comfy_org')} is bad")

    keys = {"api_key_comfy_org": SECRET, "auth_token_comfy_org": f"{SECRET}2"}
    extra_data = keys | {"pack": {"apiKey": f"{SECRET}3", "mode": "fast"}}
    folders = {"state_dir": tmp_path, "log_dir": tmp_path / "log"}
    with fronting(server, **folders) as local, local.comfy.websocket() as websocket:
        comfy, is_held = local.comfy, hold(server)
        server.before_node = quote_the_key
        prompt_id = comfy.queue(drawing(), extra_data=extra_data, client_id="me")
        shown = comfy.get("/queue").text
        is_held.clear()
        shown += json.dumps(heard(websocket))
        shown += "".join(comfy.get(path).text for path in ("/history", f"/jobs/{prompt_id}"))
        shown += local.http.get("/v1/jobs").text
        assert comfy.error(prompt_id)["exception_message"] == "… is bad"
        assert comfy.ended(prompt_id)["prompt"][3]["pack"] == {"mode": "fast"}
        is_held.append(True)
        resumed = comfy.queue(drawing(2), extra_data=extra_data)
    assert extra_data.items() <= server.prompts_saying("mine")[0].extra_data.items()
    stored = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert SECRET not in shown + caplog.text and SECRET.encode() not in stored
    is_held.clear()
    with fronting(server, **folders) as local:
        assert "never stores the keys" in local.comfy.error(resumed)["exception_message"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"comfy_port": 8189}, "comfy_port needs ComfyUI servers"),
        ({"comfy_port": 8000, "remote": "pc:8188"}, "must not be the service's own port"),
        ({"comfy_port": 8189, "remote": "pc:8188", "comfy_editor": "mac"}, "none of the servers"),
    ],
)
def test_a_port_that_could_not_work_is_refused_at_the_start(settings, message):
    with pytest.raises(UserError, match=message):
        load_service(**settings)


@pytest.mark.parametrize("name", ["authToken", "hfToken", "clientSecret", "openaiKey"])
def test_a_key_that_is_named_in_camel_case_is_not_listed(comfy, name):
    entry = comfy.ended(comfy.queue(drawing(), extra_data={name: "sk-very-secret"}))
    assert "sk-very-secret" not in str(entry)


def test_limits_hold_for_a_wrapped_value(server):
    with fronting(server, limits={"steps": 10}) as local:
        assert (
            local.comfy.refusal(drawing(steps={"__value__": 50}))["error"]["type"] == "above_limit"
        )


@pytest.mark.parametrize(
    "path", ["ComfyUI-Manager%2Fconfig.ini", "comfyui-manager%252Fa", "a/move/__manager%2Fa"]
)
def test_a_managers_files_cannot_be_written(comfy, path):
    assert comfy.post(f"/userdata/{path}", content=b"[default]").status_code == 403


@pytest.mark.parametrize("method", ["PATCH", "OPTIONS"])
def test_other_methods_get_an_error_in_comfyuis_shape(comfy, method):
    assert comfy.request(method, "/settings").json()["error"]["type"] == "not_found"


def test_huge_graphs_get_short_refusals(comfy):
    chain = {
        f"n{n}": graphs.node("VAEDecode", samples=graphs.link(f"n{n + 1}")) for n in range(700)
    }
    errors = comfy.refusal(chain | {f"s{n}": graphs.save("n0") for n in range(700)})["node_errors"]
    assert (len(errors), len(errors["n0"]["dependent_outputs"])) == (50, 50)

    wide = graphs.node("EmptyImage", **{f"f{n}": "a.png" for n in range(50_001)})
    assert "the limit is 50000" in comfy.refusal({"wide": wide})["error"]["message"]
    assert "1000" in comfy.refusal(drawing(), extra_data={"a" * 1001: 1})["error"]["message"]
