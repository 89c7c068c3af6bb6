"""The dashboard's panels of where models are, against a real Prometheus."""

import contextlib
import json

import httpx

from tests.commands import ROOT, Background, eventually, plain_http, tool
from tests.service.model_places import CACHED, LOADED, READ, with_a_model_in_each_place


def models_in_panel(address, title):
    dashboard = json.loads((ROOT / "cluster/grafana/dashboards/amco.json").read_text())
    (panel,) = [panel for panel in dashboard["panels"] if panel["title"] == title]
    query = {"query": panel["targets"][0]["expr"]}
    with contextlib.suppress(httpx.TransportError, json.JSONDecodeError):  # it is still starting
        reply = plain_http("GET", f"http://{address}/api/v1/query", params=query).json()
        counts = {row["metric"]["model"]: row["value"][1] for row in reply["data"]["result"]}
        return {model: count for model, count in counts.items() if count != "0"}
    return {}


def test_each_place_has_a_panel_that_names_its_models(tmp_path):
    with with_a_model_in_each_place() as local:
        targets = [{"targets": [local.url.removeprefix("http://")]}]
        job = {"job_name": "amco", "scrape_interval": "1s", "static_configs": targets}
        (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
        with Background(tool("prometheus"), *flags, "--web.listen-address=127.0.0.1:0") as server:
            address = server.wait_for(r"Listening on.*address=(127\.0\.0\.1:\d+)")[1]
            for title, model in {
                "Workers with each model on the device": LOADED,
                "Workers with each model in the cache": CACHED,
                "Workers that are reading each model": READ,
            }.items():
                assert eventually(lambda title=title: models_in_panel(address, title)) == {
                    model: "1"
                }
