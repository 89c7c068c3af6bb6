"""Finding a policy by its name, its file or `module:Class`."""

import importlib
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from amco_ray.assets import DEFAULT_POLICY
from amco_ray.core.splitters import SPLITTERS
from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.settings import as_choice
from amco_ray.policy.file import METHODS, PolicyFile
from amco_ray.policy.frugal import Frugal
from amco_ray.policy.peers import (
    EarliestFinish,
    Multiplexed,
    PowerOfTwo,
    SharedQueuePolicy,
    SpeedShare,
)
from amco_ray.policy.planner import Planner
from amco_ray.policy.protocol import Policy
from amco_ray.policy.rules import All, Local, Optimal, RandCoEdge

POLICY_FILE_NAME = "policy.safetensors"
RULE_POLICIES: dict[str, Callable[[], Policy]] = {
    "local": Local,
    "all": All,
    "rand-coedge": RandCoEdge,
    "optimal": Optimal,
    "power-of-two": PowerOfTwo,
    "shared-queue": SharedQueuePolicy,
    "speed-share": SpeedShare,
    "earliest-finish": EarliestFinish,
    "multiplexed": Multiplexed,
    "frugal": Frugal,
}
"""The policies that need no training, by name."""
_SHIPPED_NETWORK = "adqn-rank"  # the name of the trained policy that comes with the package
BUILT_IN = (*RULE_POLICIES, _SHIPPED_NETWORK)


@dataclass(frozen=True)
class PolicySource:
    """A policy in a form that can travel to other machines."""

    name: str
    data: bytes = b""
    """A policy file's content; empty for a built-in name or a class."""
    split: str | None = None
    """The splitter to use in place of the policy's own."""

    @classmethod
    def find(cls, text: str | Path, split: str | None = None) -> "PolicySource":
        """The policy that a user means: a built-in name, a folder, a file or `module:Class`."""
        name = str(text)
        path = Path(text).expanduser()
        split = as_choice(split, SPLITTERS)
        if not path.exists():
            name = as_choice(name, (*BUILT_IN, *METHODS))
        if name in BUILT_IN:
            return cls(name, split=split)
        if path.is_dir():
            return cls(path.resolve().name, read_bytes(path / POLICY_FILE_NAME), split)
        if path.exists() or path.suffix == ".safetensors":
            label = path.resolve().parent.name if path.name == POLICY_FILE_NAME else path.stem
            data = read_bytes(path)
            PolicyFile.from_bytes(data, path)  # so that an error names the path
            return cls(label, data, split)
        if re.fullmatch(r"[\w.]+:\w+", name):
            return cls(name, split=split)
        if name in METHODS:
            raise UserError(
                f"{name} needs training: amco train --policy {name}, then give its file"
            )
        raise UserError(
            f"unknown policy {name!r}; give a policy file, module:Class, or one of "
            + ", ".join(BUILT_IN)
        )

    def load(self) -> Planner:
        """Build the policy in this process."""
        policy: Policy
        if self.data or self.name == _SHIPPED_NETWORK:
            file = PolicyFile.from_bytes(self.data or read_bytes(DEFAULT_POLICY), self.name)
            policy = file.design.build(file.layers)
        elif self.name in RULE_POLICIES:
            policy = RULE_POLICIES[self.name]()
        else:
            policy = _import_policy(self.name)
        return Planner(policy, self.name, self.split)


def load_planner(policy: str | Path | Policy, split: str | None = None) -> Planner:
    """A planner for a policy object, or for anything that `PolicySource.find` takes."""
    if isinstance(policy, str | Path):
        return PolicySource.find(policy, split).load()
    return Planner(policy, split=split)


def _import_policy(name: str) -> Policy:
    """An instance of the class that `module:Class` names."""
    module_name, _, class_name = name.partition(":")
    # An installed command, unlike `python`, does not look in the current folder.
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
        return getattr(module, class_name)()
    except Exception as error:
        raise UserError(f"cannot load policy {name}: {type(error).__name__}: {error}") from error
