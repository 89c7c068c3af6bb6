"""A page that has pointed its own name at the station, by DNS rebinding."""

import socket

import pytest

from amco_ray import UserError
from amco_ray.service.config import load_service
from tests.service.harness import Local, Scripted


def as_a_page(host):
    return {"host": host, "origin": f"http://{host}"}


def test_no_route_serves_a_browser_under_a_strange_name(local):
    routes = local.http.get("/openapi.json").json()["paths"]
    calls = [(method, path) for path in routes for method in routes[path]]
    for method, path in [*calls, ("get", "/"), ("get", "/console/main.js")]:
        response = local.http.request(method, path, headers=as_a_page("evil.example:8000"), json={})
        assert response.status_code == 403, path
        assert "'evil.example'" in response.text and "allowed_hosts" in response.text


@pytest.mark.parametrize(
    "sign",
    ["referer: http://evil.example/", "upgrade-insecure-requests: 1", "sec-fetch-site: none"],
)
def test_a_get_has_no_origin_and_is_known_by_other_signs(local, sign):
    headers = dict([sign.split(": "), ("host", "evil.example")])
    assert local.http.get("/v1/cluster", headers=headers).status_code == 403


@pytest.mark.parametrize(
    "host", ["192.0.2.7:8000", "[::1]:8000", "LocalHost", "a.localhost", socket.gethostname()]
)
def test_addresses_and_the_machines_own_names_are_served(local, host):
    assert local.generate(headers=as_a_page(host)).status_code == 200


@pytest.mark.parametrize("host", ["localhost.evil.example", "127.0.0.1.evil.example", "[x"])
def test_names_that_only_look_like_those_are_not(local, host):
    assert local.generate(headers=as_a_page(host)).status_code == 403


def test_programs_work_under_any_name_but_cannot_list_jobs_and_any_page_can_show_a_link(local):
    strange = {"host": "amco.lan", "user-agent": "Mozilla/5.0 PowerShell/7.4"}
    link = local.generate(headers=strange, response_format="url").json()["data"][0]["url"]
    embedded = strange | {"referer": "http://chat.lan/"}
    assert local.http.get(link.removeprefix("http://amco.lan"), headers=embedded).is_success
    assert local.http.get("/v1/jobs", headers=strange).status_code == 403
    assert local.http.get("/v1/jobs%0A", headers=strange).status_code == 400


def test_allowed_hosts_or_the_key_let_a_name_in():
    with Local(Scripted(), allowed_hosts="https://Pics.Example:8443/, *.lan") as local:
        names = ["pics.example", "amco.lan:8000", "lan", "other.example"]
        statuses = [local.generate(headers=as_a_page(name)).status_code for name in names]
        assert statuses == [200, 200, 403, 403]
    with Local(Scripted(), key="k") as local:
        headers = as_a_page("any.example") | {"authorization": "Bearer k"}
        assert local.http.get("/v1/jobs", headers=headers).status_code == 200


def test_what_is_no_name_is_refused_in_the_settings():
    with pytest.raises(UserError, match=r"allowed_hosts\.0: must be a name"):
        load_service(allowed_hosts=["pics.example/amco"])
