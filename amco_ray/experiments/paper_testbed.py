"""The paper's test-bed experiment (its Figure 10): tasks of 10 to 50 images, all its methods."""

import tempfile

from amco_ray.experiments.bench import for_live_service
from amco_ray.experiments.reproduction.figures import METHODS, learns
from amco_ray.policy.catalogue import PolicySource
from amco_ray.sim.scenario import EventScenario, changed
from amco_ray.training.recipe import load_recipe
from amco_ray.training.train import train

SIZES = (10, 20, 30, 40, 50)
TASKS = 15
DEADLINE_PER_IMAGE_S = 600
"""So long that no task is refused, as on the paper's test bed. One refusal would swamp a mean."""
METHOD_NAMES = ("RandCoEdge", "DRLCoEdge", "SMCoEdge", "AMCoEdge", "AMCoEdge-H")
_TRAINING = {"episodes": 96, "updates_per_step": 80, "batch_size": 128}


def at_each_size(scenario: EventScenario) -> dict[str, EventScenario]:
    """The scenario at each size of task, by a label such as "10 images".

    Tasks arrive equally often at every size. The scenario's load is that of the largest.
    """
    assert scenario.load
    return {
        f"{size} images": for_live_service(
            changed(scenario, images={size: 1}, load=scenario.load.max * size / SIZES[-1])
        )
        for size in SIZES
    }


def train_methods(scenario: EventScenario, seed: int) -> dict[str, PolicySource]:
    """The policies to compare. Those that learn are trained on the twin, over all the sizes."""
    training_scenario = changed(scenario, images=dict.fromkeys(SIZES, 1), tasks=100)
    policies = {}
    for name in METHOD_NAMES:
        policy, split = METHODS[name]
        policies[name] = PolicySource(policy, split=split)
        if learns(name):
            recipe = load_recipe("fast", split=split, **_TRAINING)
            with tempfile.TemporaryDirectory() as folder:
                file = train(training_scenario, policy, out=folder, recipe=recipe, seed=seed)
                policies[name] = PolicySource(name, file.read_bytes())
    return policies | {"adqn-rank": PolicySource("adqn-rank")}
