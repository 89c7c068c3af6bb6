"""A ComfyUI server's key, and those within its workflows, show in no reply and no log."""

import base64
import logging
import ssl

import pytest
from aiohttp import web

from amco_ray.service.server_client import ServerClient, ServerUnavailable
from tests.certificates import make_certificates
from tests.service.comfy import graphs
from tests.service.comfy.pooling import folder_of, makers, pooling, status_of
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.comfy.stand_in_executor import NodeError

PAGES = ("/v1/cluster", "/v1/models", "/metrics", "/readyz", "/sdapi/v1/sd-models")
BASIC = base64.b64encode(b"me:hunter2").decode()


@pytest.fixture
def log(caplog):
    """Of every logger, at every level. As `logging.config` does, this enables disabled ones."""
    for logger in list(logging.root.manager.loggerDict.values()):
        if isinstance(logger, logging.Logger) and logger.name.startswith("amco_ray"):
            logger.disabled = False
    caplog.set_level(logging.DEBUG)
    return caplog


@pytest.mark.parametrize(
    ("key", "header"), [("me:hunter2", f"Basic {BASIC}"), ("hunter2", "Bearer hunter2")]
)
def test_a_servers_key_is_sent_and_shows_nowhere(key, header, tmp_path, log):
    def quote_the_key(request):
        if request.path == "/prompt":
            return web.Response(status=500, text=f"cannot check {request.headers['Authorization']}")

    (tmp_path / "key").write_text(key)
    with ComfyStandIn(authorization=header).start() as server:
        with pooling(server, key_file=tmp_path / "key") as local:
            shown = [local.generate().raise_for_status().text]
            server.answer_instead = quote_the_key
            shown += [local.generate().text, *(local.http.get(page).text for page in PAGES)]
        assert "cannot check" in shown[1]
        for secret in ("hunter2", BASIC):
            assert secret not in "".join([*shown, log.text])


def test_a_server_that_wants_a_key_says_so():
    with ComfyStandIn(authorization="Bearer x").start() as server, pooling(server) as local:
        assert "refuses the credentials" in status_of(local)["away"]


def test_the_websocket_trusts_the_same_authority_as_the_other_calls(tmp_path, monkeypatch):
    authority, cert_file, key_file = make_certificates(tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cert_file, key_file)
    with ComfyStandIn(tls=tls).start() as server:
        with pytest.raises(ServerUnavailable):
            ServerClient(server.url, None).call("system_stats")
        monkeypatch.setenv("SSL_CERT_FILE", str(authority))
        with pooling(server) as local:
            assert makers(local.generate()) == {"w0"}


@pytest.mark.parametrize(
    ("value", "sends_pictures"), [("sk-hunter2", False), (graphs.link("key"), True)]
)
def test_a_key_within_a_workflow_shows_nowhere(value, sends_pictures, tmp_path, log):
    def refuse_the_key(prompt, node_id):
        if node_id == "hosted":
            raise NodeError("HTTPError", "401 for https://example.invalid/?key=sk-hunter2")

    graph = graphs.changed(graphs.hosted_model(), "hosted", api_key=value)
    graph["key"] = graphs.text("sk-hunter2")
    server = ComfyStandIn(sends_pictures=sends_pictures)
    server.installed.install(graph)
    with server.start(), pooling(server, workflows_dir=folder_of(tmp_path, paid=graph)) as local:
        response = local.generate(model="paid", size="64x64")
        assert makers(response) == {"w0"}
        assert server.prompts_saying("sk-hunter2")
        shown = [base64.b64decode(response.json()["data"][0]["b64_json"]).decode("latin-1")]
        server.before_node = refuse_the_key
        shown += [response.text, local.generate(model="paid").text]
        assert "401 for" in shown[-1]
        shown += [local.http.get(page).text for page in PAGES]
    assert "hunter2" not in "".join([*shown, log.text])
