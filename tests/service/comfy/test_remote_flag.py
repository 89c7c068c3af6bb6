"""`--remote` and `--workflows`: which nodes a service gets."""

from pathlib import Path

import pytest

from amco_ray import UserError
from amco_ray.cli.service_flags import ServiceFlags
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import load_service
from amco_ray.service.deploy import record
from amco_ray.service.deploy.embedded import divide_machine, embedded_service
from amco_ray.service.messages import DeploymentSpec

URL = "http://192.168.1.7:8188"
NAME = "192.168.1.7-8188"


def names(**flags):
    config = divide_machine(ServiceFlags(**flags).load(), gpus=["cuda:0"], cores=4)
    return [node.name for node in config.nodes]


@pytest.mark.parametrize(
    ("flags", "local_nodes"),
    [
        ({}, []),
        ({"model": "z-image"}, []),  # which only names the default
        ({"models": Path("models")}, ["node-0"]),
        ({"model": "owner/hub-id"}, ["node-0"]),
        ({"nodes": 2}, ["node-0", "node-1"]),
    ],
)
def test_this_machine_draws_only_if_it_is_given_models_or_nodes(flags, local_nodes):
    assert names(remote=[URL], **flags) == [*local_nodes, NAME]


def test_a_node_is_named_by_a_private_address_and_never_by_a_tunnels():
    urls = ["pc.local:8188", "https://secret.example.com", "http://[::1]:8188", f"{URL}/secret"]
    assert names(remote=urls) == ["pc.local-8188", "remote-2", "remote-3", "remote-4"]


def test_one_server_is_one_node_however_its_address_was_pasted():
    pasted = [URL, f"{URL}/", "192.168.1.7:8188", f"{URL}/#5f0c2a7e-1111-4222-8333-444455556666"]
    assert names(remote=pasted) == [NAME]
    assert names(remote=[URL, URL.replace("http", "https")]) == [NAME, "remote-2"]


def test_the_flag_adds_to_a_files_nodes_and_a_files_paths_count_from_its_folder(tmp_path):
    file = tmp_path / "pool.yaml"
    file.write_text(f"workflows_dir: flows\nnodes: [{{name: pc, remote: '{URL}'}}]")
    assert names(config=file, remote=[URL, "10.0.0.2:8188"]) == ["pc", "10.0.0.2-8188"]
    assert load_service(file).workflows_dir == tmp_path / "flows"


def test_a_heads_record_brings_the_same_nodes_back(tmp_path):
    spec = DeploymentSpec(load_service(remote=URL, workflows_dir=tmp_path), None, embedded=False)
    record.save(tmp_path, spec, PolicySource.find("local"))
    assert record.load(tmp_path)[0] == spec


def test_mistakes_are_refused_before_anything_starts(tmp_path):
    with pytest.raises(UserError, match="--remote URL"):
        ServiceFlags(workflows=tmp_path).load()
    with pytest.raises(UserError, match="remote_key_file") as error:
        ServiceFlags(remote=["http://me:hunter2@pc:8188"]).load()
    assert "hunter2" not in str(error.value)
    config = load_service(remote=URL, port=0, workflows_dir=tmp_path / "none")
    with pytest.raises(UserError, match="no such folder"), embedded_service(config):
        pass
