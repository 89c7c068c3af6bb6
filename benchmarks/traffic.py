"""The reports that clusters of each size would send, at 60% load. Simulated.

Each goes to every station. `overhead` measures what that costs.
"""

from amco_ray import load_scenario
from amco_ray.policy.catalogue import load_planner
from amco_ray.service.messages import HEARTBEAT_S, Heartbeat
from amco_ray.service.rpc.interface import encode
from amco_ray.sim.twin import Twin
from amco_ray.sim.workload import Episode
from benchmarks.progress import counted


class Counting(Twin):
    reports = size = 0

    def on_report(self, worker, report):
        self.reports += 1
        self.size += len(encode(Heartbeat(report, 0, False)))
        super().on_report(worker, report)


def main():
    for nodes in counted("Cluster sizes", (5, 50, 200)):
        scenario = load_scenario("testbed", nodes=nodes, stations=2, report_delay_s=0.01)
        twin = Counting(scenario, Episode(0, 0), planner := load_planner("adqn-rank"))
        twin.run(planner)
        heard = twin.reports / twin.tasks.arrival_s.max() + nodes / HEARTBEAT_S
        mbit = 8e-6 * heard * twin.size / twin.reports
        print(
            f"{nodes} nodes: {twin.reports / scenario.tasks:.1f} reports for each request; "
            f"each station gets at most {heard:.0f} a second, or {mbit:.2f} Mbit/s; "
            f"{nodes * mbit:.0f} Mbit/s in all"
        )


if __name__ == "__main__":
    main()
