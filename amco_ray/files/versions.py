"""The version of each stored format. Raise one only together with a migration from the last."""

from amco_ray.errors import UserError

VERSIONS = {
    "policy": 1,
    "adqn-rank policy": 3,
    "checkpoint": 1,
    "scenario": 1,
    "recipe": 1,
    "service": 1,
    "model": 1,
    "workflow sidecar": 1,
    "results": 1,
    "summary": 1,
    "log": 1,
    "job store": 3,
    "caller choices": 1,
    "service record": 1,
}


def check_version(kind: str, found: object, source: object) -> None:
    """Raise UserError unless this release can read that version of that kind of file."""
    if not str(found).isdecimal() or int(str(found)) < 1:
        raise UserError(f"{source}: format_version must be a whole number from 1, not {found!r}")
    if int(str(found)) > VERSIONS[kind]:
        raise UserError(
            f"{source} has {kind} format version {found}, and this amco-ray reads up to "
            f"{VERSIONS[kind]}; upgrade amco-ray"
        )
