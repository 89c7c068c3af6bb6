"""The deployment files, each against its own tool or schema."""

import json
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from amco_ray.service.config import load_service
from tests.commands import ROOT, tool

CLUSTER = ROOT / "cluster"


def output_of(*command):
    """All that the command prints. It must succeed."""
    result = subprocess.run([str(part) for part in command], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.mark.parametrize(("name", "nodes"), [("multi-gpu", 3), ("jetsons", 5), ("emulated", 5)])
def test_the_service_files_load(name, nodes):
    assert len(load_service(ROOT / "serve" / f"{name}.yaml").nodes) == nodes


def test_the_alert_rules_pass_their_tests():
    assert "SUCCESS" in output_of(
        tool("promtool"), "test", "rules", Path(__file__).with_name("alerts_test.yml")
    )


def test_the_launcher_config_fits_rays_schema():
    import ray

    schema = json.loads((Path(ray.__file__).parent / "autoscaler" / "ray-schema.json").read_text())
    config = yaml.safe_load((CLUSTER / "ray-launcher.yaml").read_text())
    assert not list(jsonschema.Draft7Validator(schema).iter_errors(config))
    assert config["auth"]["ssh_private_key"]  # which the local provider does not make


@pytest.mark.parametrize(
    ("schema", "path"),
    [("compose-spec", "cluster/compose.yaml"), ("github-workflows", ".github/workflows/ci.yml")],
)
def test_compose_and_the_workflow_fit_their_schemas(schema, path):
    assert "ok" in output_of(
        sys.executable, "-m", "check_jsonschema", "--builtin-schema", schema, ROOT / path
    )


@pytest.mark.parametrize(("name", "count"), [("serve", 5), ("train", 3)])
def test_kubernetes_objects_and_rays_pod_templates_fit_the_schema(name, count):
    objects = []
    for document in yaml.safe_load_all((CLUSTER / "kuberay" / f"{name}.yaml").read_text()):
        if document["apiVersion"] != "ray.io/v1":
            objects.append(document)
            continue
        cluster = document["spec"].get("rayClusterSpec", document["spec"])
        for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
            objects.append({"apiVersion": "v1", "kind": "Pod", **group["template"]})
    kubernetes_version = kubernetes_validate.utils.latest_version()
    for manifest in objects:
        kubernetes_validate.validate(manifest, kubernetes_version, strict=True)
    assert len(objects) == count


def test_systemd_accepts_the_units(tmp_path):
    for unit in CLUSTER.glob("*.service"):
        (tmp_path / unit.name).write_text(
            unit.read_text().replace("/opt/amco/bin/amco", shutil.which("true"))
        )
    assert output_of(tool("systemd-analyze"), "verify", *tmp_path.iterdir()) == ""


@pytest.mark.parametrize("name", ["serve", "train"])
def test_kuberay_hands_out_the_token_and_pulls_no_local_image(name):
    documents = yaml.safe_load_all((CLUSTER / "kuberay" / f"{name}.yaml").read_text())
    (spec,) = [document["spec"] for document in documents if document["apiVersion"] == "ray.io/v1"]
    cluster = spec.get("rayClusterSpec", spec)
    assert cluster["authOptions"] == {"mode": "token"}
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        (container,) = group["template"]["spec"]["containers"]
        assert container["image"] == f"amco-ray:{version('amco-ray')}"
        assert container["imagePullPolicy"] == "IfNotPresent"
