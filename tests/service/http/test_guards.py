import re
import tracemalloc

import pytest
from PIL import Image

from tests.builders import box_mask, noise, png_of, saved
from tests.commands import eventually
from tests.service.harness import Local, Scripted

PICTURE, MASK = saved(noise()), saved(box_mask())


@pytest.fixture(scope="module")
def local():
    with Local(Scripted(), limits={"body_mb": 2}) as running:
        yield running


def huge_png(side):
    """Black, valid, and a few kilobytes."""
    return png_of(side, side, 1, 0, bytes((side // 8 + 1) * side))


def problem(response, status=400):
    assert response.status_code == status
    assert set(response.json()["error"]) == {"message", "type", "param", "code"}
    return response.json()["error"]["param"], response.json()["error"]["message"]


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("n", 65, "limit of 64"),
        ("n", 0, "greater than or equal to 1"),
        ("steps", 151, "limit of 150"),
        ("prompt", "x" * 4001, "limit of 4000"),
        ("size", "4096x4096", "limit of 4194304 pixels"),
        ("size", "8x8", "at least 16"),
        ("size", "big", "WIDTHxHEIGHT, such as 512x512"),
        ("response_format", "bytes", "b64_json"),
        ("background", "transparent", "opaque"),
        ("stepz", 3, "unknown parameter"),
    ],
)
def test_a_field_beyond_what_we_do_is_refused_by_name(local, field, value, cause):
    param, message = problem(local.generate(**{field: value}))
    assert param == field
    assert cause in message


@pytest.mark.parametrize(
    ("data", "files", "param", "cause"),
    [
        ({"steps": 3, "strength": 0.2}, {"image": PICTURE}, "strength", "less than one step"),
        ({}, {"image": PICTURE[:900]}, "image", "truncated"),
        ({}, {"image": saved(noise(), "JPEG")[:900]}, "image", "truncated"),
        ({}, {"image": b"%!PS-Adobe-3.0"}, "image", "not an image"),
        ({}, {"image": huge_png(8000)}, "image", "8000x8000, above the limit"),
        ({}, {"image": huge_png(16000)}, "image", "more than the limit"),
        ({}, {"image": PICTURE, "mask": saved(box_mask((64, 50)))}, "mask", "64x50, but .* 64x64"),
        ({}, {"image": PICTURE, "mask": saved(Image.new("L", (64, 64)))}, "mask", "is empty"),
        ({}, {"mask": MASK}, "image", "required"),
    ],
    ids=range(9),
)
def test_a_bad_picture_is_refused_with_its_cause(local, data, files, param, cause):
    found = problem(local.http.post("/v1/images/edits", data={"prompt": "x", **data}, files=files))
    assert found[0] == param
    assert re.search(cause, found[1])


@pytest.mark.parametrize("declared", [True, False])
def test_an_oversized_body_is_refused_without_being_kept(local, declared):
    start = b'--b\r\nContent-Disposition: form-data; name="image"; filename="a"\r\n\r\n'
    headers = {"content-type": "multipart/form-data; boundary=b"}
    headers |= {"content-length": str(len(start) + 2**26)} if declared else {}
    tracemalloc.start()
    response = local.http.post(
        "/v1/images/edits", content=iter([start, *[bytes(2**16)] * 2**10]), headers=headers
    )
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "limit of 2 MB" in problem(response, 413)[1]
    assert peak_bytes < 2**23


def test_half_a_surrogate_and_broken_json_are_client_errors(local):
    for body in (rb'{"prompt": "\ud800"}', b'{"prompt": ', b"\xff"):
        headers = {"content-type": "application/json"}
        assert problem(local.http.post("/v1/images/generations", content=body, headers=headers))


def test_another_sites_page_cannot_post(local):
    request = {"data": {"prompt": "x"}, "files": {"image": PICTURE}}
    assert problem(
        local.http.post("/v1/images/edits", headers={"origin": "http://a.test"}, **request), 403
    )
    assert local.http.post("/v1/images/edits", headers={"origin": local.url}, **request).is_success


@pytest.mark.parametrize(
    ("site", "status"), [("same-origin", 200), ("same-site", 403), ("cross-site", 403)]
)
def test_behind_a_proxy_the_browsers_own_word_counts(local, site, status):
    headers = {"origin": "https://pictures.test", "sec-fetch-site": site}
    response = local.http.post("/v1/images/generations", headers=headers, json={"prompt": "x"})
    assert response.status_code == status


@pytest.mark.parametrize("path", ["/", "/docs", "/console/page.js"])
def test_a_browser_must_check_its_copy_of_the_console(local, path):
    assert local.http.get(path).headers["cache-control"] == "no-cache"


def test_the_key_guards_all_but_probes_metrics_and_static_files(amco, monkeypatch):
    with Local(Scripted(), key="sésame") as local:
        right = {"authorization": "Bearer sésame".encode()}
        routes = local.http.get("/openapi.json", headers=right).json()["paths"]
        calls = [(method, path) for path in routes for method in routes[path]]
        calls += [("get", path) for path in ("/", "/docs", "/console/main.js", "/openapi.json")]
        for headers in ({}, {"authorization": "Bearer wrong"}):
            let_in = {
                p for m, p in calls if local.http.request(m, p, headers=headers).status_code != 401
            }
            assert let_in == {"/", "/docs", "/console/main.js", "/healthz", "/readyz", "/metrics"}
        assert "set AMCO_API_KEY" in amco("status", "--url", local.url).mistake()
        monkeypatch.setenv("AMCO_API_KEY", "sésame")
        assert "w0" in amco("status", "--url", local.url).out


@pytest.mark.parametrize(("host", "target"), [("0.0.0.0", "head"), ("127.0.0.1", "127.0.0.1")])
def test_prometheus_in_another_container_gets_targets_that_it_can_reach(host, target):
    with Local(Scripted(), host=host) as local:  # the harness itself listens on loopback
        (listed,) = local.http.get("/v1/targets", headers={"host": "head:8000"}).json()
    assert listed["targets"] == [f"{target}:{local.url.rpartition(':')[2]}"]


@pytest.mark.parametrize("fault", [TimeoutError, ZeroDivisionError])
def test_a_routes_own_fault_is_500_and_is_logged(local, monkeypatch, caplog, fault):
    async def submit(*arguments):
        raise fault

    monkeypatch.setattr(local.station, "submit", submit)
    response = local.generate(headers={"connection": "close"})
    assert problem(response, 500) == (None, f"internal error: {fault.__name__}")
    eventually(lambda: fault.__name__ in caplog.text, timeout_s=10)
