"""Settings that people type, as YAML files and as KEY=VALUE flags."""

import difflib
import re
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.text import UNDECODABLE, decode
from amco_ray.files.versions import check_version


class Settings(BaseModel):
    """Frozen settings whose keys and choices forgive case, spaces and hyphens, and nothing else."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        for key in map(plain_name, values):
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {nearest(key, cls.model_fields)}")
        named = {plain_name(key): value for key, value in values.items()}
        return {k: as_choice(v, _choices(cls.model_fields[k].annotation)) for k, v in named.items()}


S = TypeVar("S", bound=Settings)


def plain_name(name: object) -> str:
    return re.sub(r"[\W_]+", "_", str(name).lower()).strip("_")


def as_choice(value: Any, choices: Iterable[Any]) -> Any:
    """The choice that a typed value stands for, or else the value as it is."""
    if not isinstance(value, str):
        return value
    return next((each for each in choices if plain_name(each) == plain_name(value)), value)


def _choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def nearest(word: str, choices: Iterable[str]) -> str:
    return f"did you mean {difflib.get_close_matches(word, list(choices), 1, cutoff=0)[0]!r}?"


class _Loader(yaml.SafeLoader):
    """Refuses what YAML would misread silently."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if plain_name(key.value) in seen:
                raise _problem(key, f"{key.value!r} is given twice")
            seen.add(plain_name(key.value))
        return super().construct_mapping(node, deep)

    def construct_scalar(self, node: Any) -> Any:
        if UNDECODABLE in node.value:
            raise _problem(node, "this is not UTF-8 text; save the file as UTF-8")
        if re.fullmatch(r"-?\d+,\d+", node.value):
            raise _problem(node, f"write {node.value} with a decimal point, or as a list in [ ]")
        return super().construct_scalar(node)

    def construct_whole_number(self, node: yaml.ScalarNode) -> int | str:
        """YAML 1.1 reads 010 as eight and 1:30 as ninety."""
        return int(node.value) if re.fullmatch(r"[-+]?\d+(_\d+)*", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u2018\u2019\u00a0\u202f\u2212", "\"\"''  -", "\u200b")


def _problem(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def parse_yaml(text: str, source: object) -> Any:
    text = textwrap.dedent(text.translate(_TYPOGRAPHY).expandtabs(4))
    try:
        documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UserError(f"{source}{line}: {error.problem}") from None
    except yaml.YAMLError as error:
        raise UserError(f"{source}: {str(error).splitlines()[0]}") from None
    if len(documents) > 1:
        raise UserError(f"{source} holds {len(documents)} YAML documents; keep one")
    return documents[0] if documents else None


def read_settings(path: Path, kind: str) -> dict[str, Any]:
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
    if not Path(name).exists() and (preset := built_in.get(as_choice(name, built_in))):
        return preset
    if not Path(name).exists():
        raise UserError(f"no {kind} file {str(name)!r}; the built-in ones: {', '.join(built_in)}")
    return Path(name)


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    values = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise UserError(f"--set takes KEY=VALUE, not {assignment!r}")
        values[plain_name(key)] = parse_yaml(value, f"--set {key}")
    return values


def validate(model: type[S], values: Mapping[str, Any], source: object) -> S:
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        first = error.errors()[0]
    where = ".".join(map(str, first["loc"]))
    if first["type"] == "value_error":
        problem = str(first["msg"]).removeprefix("Value error, ")
    elif first["type"] == "missing":
        problem = "this key is required"
    else:
        problem = f"{first['msg']}, not {first['input']!r}"
    raise UserError(f"{source}: {where + ': ' if where else ''}{problem}")
