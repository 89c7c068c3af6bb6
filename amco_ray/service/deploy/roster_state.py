"""What the roster must remember when it is restarted."""

import hashlib
import json
import secrets

import msgspec

from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.deploy import record
from amco_ray.service.messages import DeploymentSpec, Node
from amco_ray.service.rpc.certificates import Authority


class RosterState(msgspec.Struct, kw_only=True):
    """The part of the roster's knowledge that is kept in Ray's store."""

    settings_fingerprint: str
    """Says which service this is the state of."""
    authority_key: str
    """The private key that signs the replicas' certificates, as PEM."""
    user_hash_key: bytes
    nodes: dict[str, Node]
    """Every node that was configured or has ever joined, by name, in that order."""
    serial: int = 0
    """Rises with each announcement to the stations."""
    policy: PolicySource | None = None
    """None only until Serve has handed the roster its `user_config`."""
    user_config_fingerprint: str | None = None
    default_model: str | None = None
    deployed_on: dict[str, str] = msgspec.field(default_factory=dict)
    """For each node's name, the id of the Ray node that its applications are pinned to."""
    drained_ids: list[str] = msgspec.field(default_factory=list)
    """Ray nodes that are leaving. A machine that joins again gets a new id."""

    @classmethod
    def resume(cls, spec: DeploymentSpec, stored: bytes | None) -> "RosterState":
        """The stored state if it is this service's, or else a new one."""
        settings_fingerprint = fingerprint(record.settings_of(spec))
        if stored and json.loads(stored).get("settings_fingerprint") == settings_fingerprint:
            return msgspec.json.decode(stored, type=cls)
        return cls(
            settings_fingerprint=settings_fingerprint,
            authority_key=Authority.new_key(),
            user_hash_key=secrets.token_hex(32).encode(),
            nodes={node.name: Node(node.name) for node in spec.config.nodes},
        )

    def to_bytes(self) -> bytes:
        return msgspec.json.encode(self)


def fingerprint(value: object) -> str:
    """A digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
