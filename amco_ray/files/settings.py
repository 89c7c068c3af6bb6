"""Settings that people type, as YAML files and as KEY=VALUE flags."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.names import as_choice, nearest, plain_name
from amco_ray.files.text import decode
from amco_ray.files.versions import check_version
from amco_ray.files.yaml_text import parse_yaml


class Settings(BaseModel):
    """The base class of frozen settings.

    Keys and choices may be typed in any case, and with spaces or hyphens. Unknown keys are refused.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _normalise_keys_and_choices(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        normalised = {}
        for typed_key, value in values.items():
            key = plain_name(typed_key)
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {nearest(key, cls.model_fields)}")
            normalised[key] = as_choice(value, _choices(cls.model_fields[key].annotation))
        return normalised


S = TypeVar("S", bound=Settings)


def _choices(annotation: Any) -> list[Any]:
    """The values of every `Literal` within a type."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def read_settings(path: Path, kind: str) -> dict[str, Any]:
    """A YAML file's values, once its format version is checked. `kind` is a key of `VERSIONS`."""
    values = parse_yaml(decode(read_bytes(path), path), path)
    if not isinstance(values, dict):
        raise UserError(f"{path} is not a {kind} file: expected lines of 'key: value'")
    values = {plain_name(key): value for key, value in values.items()}
    check_version(kind, values.pop("format_version", 1), path)
    return values


def find_settings(name: str | Path, folder: Path, kind: str) -> Path:
    """The built-in file of that name in `folder`, or else the user's own."""
    built_in = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    if name in built_in:
        return built_in[str(name)]
    if Path(name).exists():
        return Path(name)
    if preset := built_in.get(as_choice(name, built_in)):
        return preset
    raise UserError(f"no {kind} file {str(name)!r}; the built-in ones: {', '.join(built_in)}")


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The values of `--set KEY=VALUE` flags. Each value is read as YAML."""
    values = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise UserError(f"--set takes KEY=VALUE, not {assignment!r}")
        values[plain_name(key)] = parse_yaml(value, f"--set {key}")
    return values


def validate(model: type[S], values: Mapping[str, Any], source: object) -> S:
    """Build the settings, or raise a UserError that names `source` and the first mistake."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        first_error = error.errors()[0]
    where = ".".join(map(str, first_error["loc"]))
    if first_error["type"] == "value_error":
        problem = str(first_error["msg"]).removeprefix("Value error, ")
    elif first_error["type"] == "missing":
        problem = "this key is required"
    else:
        problem = f"{first_error['msg']}, not {first_error['input']!r}"
    raise UserError(f"{source}: {where + ': ' if where else ''}{problem}")
