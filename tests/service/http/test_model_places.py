"""Where each model is, in /v1/cluster, /metrics and `amco status`."""

import re

import pytest

from amco_ray.cli.cluster_text import show_cluster
from tests.commands import eventually
from tests.service.harness import metric
from tests.service.model_places import (
    CACHED,
    LOADED,
    ON_DISK,
    READ,
    only_node,
    with_a_model_in_each_place,
)

NEW_KEYS = ("cached", "reading", "max_cached", "cached_load_s", "memory_savings")


@pytest.fixture(scope="module")
def held():
    with with_a_model_in_each_place() as local:
        yield local


def model_table(text):
    """Each row of the table of models, as its cells by their headings."""
    header, *rows = text.split("\n\n")[1].splitlines()
    headings = list(re.finditer(r"\S+( \S+)*", header))
    ends = [heading.start() for heading in headings[1:]] + [None]
    columns = {h[0]: slice(h.start(), end) for h, end in zip(headings, ends, strict=True)}
    return [{name: row[span].strip() for name, span in columns.items()} for row in rows]


def test_the_cluster_route_gives_each_model_one_place(held):
    node = only_node(held)
    assert (node["loaded"], node["cached"]) == ([LOADED], [CACHED])
    assert node["reading"] == {"model": READ, "loras": []}
    assert (node["max_loaded"], node["max_cached"]) == (1, 2)
    assert node["cached_load_s"][LOADED] == pytest.approx(0.01)
    assert node["memory_savings"] == {
        LOADED: [
            {"size": "1024x1024", "tiled_decode": True, "offload": "none"},
            {"size": "2048x1024", "tiled_decode": True, "offload": "parts"},
        ]
    }


def test_status_shows_places_and_savings_and_names_cannot_steer_the_terminal(amco, held):
    shown = amco("status", "--url", held.url).out
    assert [list(row.values()) for row in model_table(shown)] == [
        [CACHED, "w0", "", "w0", ""],
        [LOADED, "w0", "w0", "", ""],
        [r"c [red]\x1b[2J\nnext", "w0", "", "", "w0"],
        [ON_DISK, "w0", "", "", ""],
    ]
    assert list(model_table(shown)[0]) == ["model", "on", "loaded on", "cached on", "being read on"]
    assert shown.endswith(
        f"w0 saves memory for {LOADED}: tiled decode at 1024x1024; "
        "tiled decode and offloaded by parts at 2048x1024\n"
    )


def test_status_reads_a_reply_that_knows_of_no_cache(held, capsys):
    cluster = held.http.get("/v1/cluster").json()
    for key in NEW_KEYS:
        del cluster["nodes"][0][key]
    show_cluster(cluster)
    rows = model_table(capsys.readouterr().out)
    assert rows[1] == {"model": LOADED, "on": "w0", "loaded on": "w0"}


def test_a_model_whose_loras_are_being_read_keeps_its_place(held, capsys):
    cluster = held.http.get("/v1/cluster").json()
    cluster["nodes"][0]["reading"] = {"model": CACHED, "loras": ["ink", "oil"]}
    show_cluster(cluster)
    shown = capsys.readouterr().out
    assert [row["being read on"] for row in model_table(shown)] == [""] * 4
    assert f"w0 is reading ink, oil for {CACHED}\n" in shown


def test_a_load_from_the_cache_counts_as_a_load_too():
    with with_a_model_in_each_place() as local:
        local.backends[0].release.set()
        eventually(lambda: only_node(local)["loaded"] == [READ])
        assert metric(local.url, "amco_worker_loads_total") == 2
        assert metric(local.url, "amco_worker_cached_loads_total") == 1
        eventually(lambda: metric(local.url, "amco_worker_model_cached_load_seconds", model=READ))
