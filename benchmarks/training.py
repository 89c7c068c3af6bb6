"""How much faster two env runners play the twin's episodes than one."""

import numpy as np

from amco_ray import load_recipe, load_scenario
from amco_ray.runtime.session import ray_session
from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.training.course import Course
from amco_ray.training.train import running
from benchmarks.progress import counted
from benchmarks.timing import timed


def main():
    set_verbosity(False)
    one, two = (
        Course(load_scenario("testbed"), "adqn-rank", load_recipe(env_runners=count), 0)
        for count in (1, 2)
    )
    with ray_session(cpus=3), running(one) as first, running(two) as second:
        turns = counted("Turns", [first, second] * 6)
        times = [timed(algorithm._play, range(8), 0.1) for algorithm in turns]
    ratios = np.divide(times[2::2], times[3::2])  # the first round compiles
    print(f"two env runners: {np.median(ratios):.2f} times as fast as one {ratios.round(2)}")


if __name__ == "__main__":
    main()
