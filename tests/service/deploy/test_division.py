from amco_ray.service.config import load_service
from amco_ray.service.deploy.embedded import divide_machine


def test_a_machine_is_divided_by_its_gpus_or_else_its_cores():
    def shares(gpus, **settings):
        nodes = divide_machine(load_service(**settings), gpus, cores=8).nodes
        return [(node.device, node.threads, node.port) for node in nodes]

    assert shares(3) == [("cuda:0", 2, 8000), ("cuda:1", 2, 0), ("cuda:2", 2, 0)]
    assert shares(0) == shares(3, device="cpu") == [(None, 4, 8000), (None, 4, 0)]
    assert shares(1, nodes=["a", {"name": "b", "device": "cpu", "port": 9}])[1] == ("cpu", 4, 9)
