import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.commands import alive, eventually
from tests.hosts.hosts import ADDRESSES
from tests.hosts.probes import (
    generate,
    last_batch_began_at,
    makers,
    nodes,
    process_named,
    query,
    steady_load,
    whole,
)
from tests.service.harness import metric


def kill_worker(hosts):
    process_named(hosts.nodes["c"], "ServeReplica:amco-worker-c").kill()
    return lambda: None


def kill_node(hosts):
    hosts.nodes["c"].kill()

    def restart():
        firing = 'ALERTS{alertname="AmcoNodeDown", alertstate="firing"}'
        assert [labels["worker"] for labels, _ in eventually(lambda: query(firing))] == ["c"]
        hosts.start_node("c")

    return restart


def rejoining(node, end_fault):
    """A node that Ray has declared dead answers for some seconds more, and then starts again."""

    def mend():
        joins = node.output.count("has joined")
        time.sleep(12)  # long enough for Ray to declare it dead
        end_fault()
        eventually(lambda: node.output.count("has joined") > joins, timeout_s=180)

    return mend


def freeze(hosts):
    (node := hosts.nodes["c"]).signal_all(signal.SIGSTOP)
    return rejoining(node, lambda: node.signal_all(signal.SIGCONT))


def cut_off(hosts):
    hosts.set_link("c", "down")
    return rejoining(hosts.nodes["c"], lambda: hosts.set_link("c", "up"))


@pytest.mark.parametrize("fault", [kill_worker, kill_node, freeze, cut_off])
def test_no_request_is_lost_to_a_fault_and_the_node_gets_work_again(cluster, prometheus, fault):
    hosts = cluster
    with steady_load("a", "b") as pool:
        caught = pool.submit(generate, "a", 1000, 9)
        eventually(
            lambda: any(
                b["state"] == "running" and b["images"] > 1 for b in nodes()["c"]["timeline"]
            )
        )
        struck_at = time.monotonic()
        mend = fault(hosts)
        task = caught.result()
        assert "c" in {shard["node"] for shard in task["plan"]}
        assert "c" not in {image["node"] for image in task["images"]}
        rerun_s = eventually(lambda: last_batch_began_at(task, "ab")) - struck_at
        print(f"{fault.__name__}: lost images ran elsewhere after {rerun_s:.1f} s")
        assert 0 < rerun_s < 5
        mend()
        eventually(whole, timeout_s=120)
        eventually(lambda: "c" in makers())


def test_a_request_outlasts_two_nodes_that_die_under_it_together(cluster):
    hosts = cluster

    def both_draw():
        found = nodes()
        return all(
            any(b["state"] == "running" and b["images"] > 1 for b in found[name]["timeline"])
            for name in "bc"
        )

    with ThreadPoolExecutor() as pool:
        caught = pool.submit(generate, "a", 2000, 12)
        eventually(both_draw)
        list(pool.map(lambda name: hosts.nodes[name].kill(), "bc"))
        try:
            assert {image["node"] for image in caught.result()["images"]} == {"a"}
        finally:
            for name in "bc":
                hosts.start_node(name)
            eventually(whole, timeout_s=120)


def test_sigterm_drains_a_node(cluster):
    hosts = cluster

    def retried():
        return metric(f"http://{ADDRESSES['a']}:8000", "amco_retried_images_total")

    with ThreadPoolExecutor() as pool:
        before = retried()
        own, others = pool.submit(generate, "c", 0, 24), pool.submit(generate, "a", 0, 24)
        eventually(lambda: nodes()["c"]["backlog_images"] > 8)
        family = hosts.nodes["c"].family()
        hosts.stop_node("c")
        assert all("c" in {i["node"] for i in task.result()["images"]} for task in (own, others))
    assert hosts.nodes["c"].process.wait(60) == 0
    assert not list(filter(alive, family))
    assert retried() == before
    assert makers() == {"a", "b"}
