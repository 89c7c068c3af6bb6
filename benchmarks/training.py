"""Two env runners against one; and the `fast` recipe against another checkout's.

`python -m benchmarks.training [CHECKOUT]`
"""

import subprocess
import sys
import tempfile
import time

import numpy as np

from amco_ray import load_recipe, load_scenario, simulate
from amco_ray.runtime.session import ray_session
from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.training.course import Course
from amco_ray.training.train import running
from tests.commands import ROOT

TRAIN = """
import sys, time
from amco_ray import train
began = []
train(out=sys.argv[1], on_progress=lambda _: began.append(time.perf_counter()))
print(began[-1] - began[0])
"""


def runners():
    one, two = (
        Course(load_scenario("testbed"), "adqn-rank", load_recipe(env_runners=count), 0)
        for count in (1, 2)
    )
    with ray_session(cpus=3), running(one) as first, running(two) as second:
        times = []
        for algorithm in [first, second] * 6:
            started = time.perf_counter()
            algorithm._play(range(8), 0.1)
            times.append(time.perf_counter() - started)
    ratios = np.divide(times[2::2], times[3::2])  # the first round compiles
    print(f"two env runners: {np.median(ratios):.2f} times as fast as one {ratios.round(2)}")


def fast_recipe(checkout):
    best_s = simulate("paper", "optimal", episodes=20).summary()["mean_makespan_s"]
    for folder in [checkout, ROOT] * 3:  # the first round compiles
        with tempfile.TemporaryDirectory() as out:
            started = time.perf_counter()
            command = [sys.executable, "-c", TRAIN, out]
            ran = subprocess.run(command, cwd=folder, capture_output=True, check=True)
            whole_s, loop_s = time.perf_counter() - started, float(ran.stdout.split()[-1])
            above = simulate("paper", out, episodes=20).summary()["mean_makespan_s"] / best_s - 1
        print(f"{folder}: {whole_s:.1f} s, {loop_s:.1f} s of it training; {above:+.2%} on optimal")


if __name__ == "__main__":
    set_verbosity(False)
    runners()
    for other in sys.argv[1:]:
        fast_recipe(other)
