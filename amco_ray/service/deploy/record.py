"""The service's settings and policy, in the head's state folder.

After a restart of the head, Ray's own store brings the service back. This record does so when
that store is lost, or was written by another release.
"""

import base64
import json
from pathlib import Path
from typing import Any

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.settings import validate
from amco_ray.files.state import private_folder, write_durably
from amco_ray.files.versions import VERSIONS, check_version
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import DeploymentSpec

FILE_NAME = "service.json"


def pack_policy(policy: PolicySource) -> dict[str, Any]:
    """The policy in a form that JSON can hold."""
    return vars(policy) | {"data": base64.b64encode(policy.data).decode()}


def unpack_policy(packed: dict[str, Any]) -> PolicySource:
    return PolicySource(packed["name"], base64.b64decode(packed["data"]), packed["split"])


def settings_of(spec: DeploymentSpec) -> dict[str, Any]:
    """What makes two services the same one, in a form that JSON can hold."""
    config = spec.config.model_dump(mode="json", exclude_unset=True)
    return {"config": config, "key_digest": spec.key_digest}


def save(folder: Path, spec: DeploymentSpec, policy: PolicySource) -> None:
    record = {
        "format_version": VERSIONS["service record"],
        **settings_of(spec),
        "policy": pack_policy(policy),
    }
    if not folder.is_dir():
        private_folder(folder)
    write_durably(folder / FILE_NAME, json.dumps(record).encode())


def load(folder: Path) -> tuple[DeploymentSpec, PolicySource] | None:
    """The service that is recorded in the folder, or None if there is none."""
    path = folder / FILE_NAME
    if not path.exists():
        return None
    try:
        record = json.loads(read_bytes(path))
        check_version("service record", record["format_version"], path)
        config = validate(ServiceConfig, record["config"], path)
        spec = DeploymentSpec(config, record["key_digest"], embedded=False)
        return spec, unpack_policy(record["policy"])
    except UserError:
        raise
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path} is damaged; run amco serve again") from None
