"""One fast Stable Diffusion service from a few unequal machines.

The names in `__all__` are the Python API. They load on first use, so importing costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from amco_ray.core.task import Task, View
    from amco_ray.errors import TaskError, UserError
    from amco_ray.policy.protocol import Policy
    from amco_ray.service.deploy.handle import station_handle
    from amco_ray.service.deploy.launch import serve_app
    from amco_ray.sim.results import Results
    from amco_ray.sim.scenario import load_scenario
    from amco_ray.sim.simulate import simulate
    from amco_ray.training.env import SchedulingEnv
    from amco_ray.training.recipe import load_recipe
    from amco_ray.training.train import train

__all__ = [
    "Policy",
    "Results",
    "SchedulingEnv",
    "Task",
    "TaskError",
    "UserError",
    "View",
    "load_recipe",
    "load_scenario",
    "serve_app",
    "simulate",
    "station_handle",
    "train",
]
_MODULES = {
    "Policy": "policy.protocol",
    "Results": "sim.results",
    "SchedulingEnv": "training.env",
    "Task": "core.task",
    "TaskError": "errors",
    "UserError": "errors",
    "View": "core.task",
    "load_recipe": "training.recipe",
    "load_scenario": "sim.scenario",
    "serve_app": "service.deploy.launch",
    "simulate": "sim.simulate",
    "station_handle": "service.deploy.handle",
    "train": "training.train",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
