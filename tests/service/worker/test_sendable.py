"""Odd names, texts and numbers from files and servers must not spoil a worker's messages."""

import json
import logging
import os
import shutil

from amco_ray.assets import DEMO_MODEL
from amco_ray.service.config import load_service
from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from tests.service.harness import Local, Scripted, result
from tests.service.worker.stand_in import StandIn


def first_node(local):
    return local.http.get("/v1/cluster").json()["nodes"][0]


def copy_demo_model(folder, **unet_settings):
    shutil.copytree(DEMO_MODEL, folder)
    config = folder / "unet" / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | unet_settings))


def test_undecodable_file_names_and_odd_configs_cost_only_their_own_models(tmp_path):
    models = tmp_path / "models"
    loras = tmp_path / "loras"
    copy_demo_model(models / "a float", sample_size=8.0)
    copy_demo_model(models / "fraction", sample_size=8.5)
    copy_demo_model(models / "huge")
    (models / "huge.amco.yaml").write_text(f"steps: {10**30}")
    (models / "strange").mkdir()
    (models / "strange" / "model_index.json").write_text('{"_class_name": "\\ud800"}')
    loras.mkdir()
    for folder in (models, loras):
        for byte in b"\xfc\xfd\xfe\xff":  # which all decode to one name
            (folder / os.fsdecode(b"caf%c.safetensors" % byte)).touch()

    config = load_service(models_dir=models, loras_dir=loras, steps=1, max_batch=1)
    with Local(DiffusionBackend(config, config.node("n"))) as local:
        node = first_node(local)
        assert local.generate().status_code == 200
    assert node["models"] == ["a float"]
    assert "caf?.safetensors is damaged" in node["problems"]["caf?.safetensors"]
    assert "it is a ?," in node["problems"]["strange"]
    assert "whole number" in node["problems"]["fraction"]
    assert "out of range" in node["problems"]["huge"]


def test_a_servers_model_with_a_lone_surrogate_is_listed_and_asked_for_by_its_own_title():
    with StandIn(models=("first", "odd \ud800")).start() as server:
        sizes = {name: {"size": 64} for name in ("first", "odd ?")}
        config = load_service(nodes=[{"name": "pc", "remote": server.url}], model_settings=sizes)
        with Local(RemoteBackend(config, config.nodes[0])) as local:
            assert first_node(local)["models"] == ["first", "odd ?"]
            assert local.generate(model="odd ?").status_code == 200
        assert server.current == "odd \ud800"


def test_errors_and_warnings_with_lone_surrogates_reach_the_client(caplog):
    caplog.set_level(logging.CRITICAL, "ray.serve")  # pytest-xdist cannot report such a log line

    class Garbled(Scripted):
        def draw(self, request, on_step):
            if request.prompt == "fail":
                raise OSError("cannot open caf\udce9")
            drawings = super().draw(request, on_step)
            return [drawing._replace(warnings=("cut at \ud800",)) for drawing in drawings]

    with Local(Garbled()) as local:
        assert result(local.generate())[1] == "cut at ?"
        assert "cannot open caf?" in local.generate(1, "fail").json()["error"]["message"]
