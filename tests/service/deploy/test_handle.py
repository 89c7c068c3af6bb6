"""Another Serve application beside the service, on one Ray."""

import gc

import pytest
import ray

import amco_ray
from amco_ray.service.config import load_service
from amco_ray.service.deploy.embedded import embedded_service
from amco_ray.service.worker.backends.emulated import _tiles
from tests.builders import box_mask, noise, opened, saved
from tests.certificates import make_certificates
from tests.commands import ROOT, eventually
from tests.service.harness import metric


@pytest.fixture(scope="module")
def nodes(shared_ray, tmp_path_factory):
    """It speaks HTTPS, so that this start tests that too."""
    from ray import serve

    _, cert_file, key_file = make_certificates(folder := tmp_path_factory.mktemp("service"))
    config = load_service(
        port=0,
        nodes=[{"name": "a", "emulate": {"per_image_s": 0.05}}],
        state_dir=folder,
        tls_cert_file=cert_file,
        tls_key_file=key_file,
    )
    with embedded_service(config) as started:
        yield started
    serve.shutdown()


def test_the_example_in_the_docs_plans_and_draws(nodes):
    from ray import serve

    section = (ROOT / "docs" / "api.md").read_text().partition("## From a Ray program")[2]
    example = {"serve": serve, "amco_ray": amco_ray, "__name__": "__main__"}
    exec(section.partition("```python")[2].partition("```")[0], example)
    application = serve.run(example["Illustrator"].bind(), name="mine", route_prefix=None)
    try:
        pictures = application.remote("a red circle").result()
    finally:
        serve.delete("mine")
    assert [opened(data).info["parameters"].split("\n")[0] for data in pictures] == [
        "a red circle"
    ] * 4


def test_a_handle_takes_the_routes_fields_and_counts_as_they_do(nodes):
    station = amco_ray.station_handle("a")
    url = nodes[0].url
    before = metric(url, "amco_requests_total", outcome="ok")
    assert station.plan.remote(3, steps=5).result()["plan"] == [{"node": "a", "images": 3}]
    reply = station.generate.remote("x", n=2, seed=7).result()
    assert opened(reply["images"][1]).tobytes() == _tiles(8, 64, 64).tobytes()
    assert [image["seed"] for image in reply["amco"]["images"]] == [7, 8]
    (edited,) = station.edit.remote("x", saved(noise()), saved(box_mask())).result()["images"]
    assert opened(edited).getpixel((0, 0)) == noise().getpixel((0, 0)) and opened(edited) != noise()
    assert url.startswith("https://")
    assert metric(url, "amco_requests_total", outcome="ok") == before + 2


def test_its_errors_reach_the_caller_as_ours(nodes):
    station = amco_ray.station_handle()
    for fields, cause in [
        ({"n": 65}, "above the limit of 64"),
        ({"stepz": 1}, "unknown parameter 'stepz'"),
        ({"stream": True}, "use HTTP"),
    ]:
        with pytest.raises(amco_ray.UserError, match=cause):
            station.generate.remote("x", **fields).result()
    with pytest.raises(amco_ray.TaskError) as refusal:
        station.generate.remote("x", n=64, deadline_s=0.1).result()
    assert (refusal.value.outcome, refusal.value.retry_after_s > 1) == ("refused", True)
    with pytest.raises(amco_ray.UserError, match="no station is on 'b'; they are on a"):
        amco_ray.station_handle("b")


def test_the_roster_learns_the_default_model_from_a_station(nodes):
    from ray import serve

    roster = serve.get_app_handle("amco")
    assert eventually(lambda: roster.watch.remote(-1).result().default_model) == "emulated"


def test_what_a_worker_makes_at_its_start_can_be_freed(nodes):
    """Its first model is made then too, and only the garbage collector can free a model."""
    actors = ray.util.list_named_actors(all_namespaces=True)
    (worker,) = (actor for actor in actors if "amco-worker-a" in actor["name"])

    def collectable_kinds(_):
        return {type(tracked).__name__ for tracked in gc.get_objects()}

    kinds = ray.get(ray.get_actor(**worker).__ray_call__.remote(collectable_kinds))
    assert "EmulatedBackend" in kinds
