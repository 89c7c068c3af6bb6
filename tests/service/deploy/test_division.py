import pytest
import torch

from amco_ray.service.config import load_service
from amco_ray.service.deploy.embedded import _usable_gpus, divide_machine


def test_a_machine_is_divided_by_its_gpus_or_else_its_cores():
    def shares(gpus, **settings):
        nodes = divide_machine(load_service(**settings), gpus, cores=8).nodes
        return [(node.device, node.threads, node.port) for node in nodes]

    assert shares(["cuda:0", "cuda:1"]) == [("cuda:0", 4, 8000), ("cuda:1", 4, 0)]
    assert shares([]) == [(None, 4, 8000), (None, 4, 0)]
    with_own_settings = {"name": "b", "device": "cpu", "port": 9}
    assert shares(["cuda:0"], nodes=["a", with_own_settings])[1] == ("cpu", 4, 9)


@pytest.mark.parametrize(
    ("cuda", "mps", "device", "expected"),
    [
        (0, False, "auto", []),  # a CPU-only torch
        (0, True, "auto", ["mps"]),
        (2, False, "auto", ["cuda:0", "cuda:1"]),
        (2, False, "cpu", []),
    ],
)
def test_of_the_gpus_that_ray_counts_only_torchs_are_used(monkeypatch, cuda, mps, device, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert _usable_gpus(load_service(device=device), {"CPU": 8.0, "GPU": 1.0}) == expected
