"""A workflow's sidecar: a YAML file that says where its inputs are, if they are in doubt."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from amco_ray.errors import UserError
from amco_ray.files.settings import Settings, read_settings, validate
from amco_ray.service.comfy.graph import Graph, Input

_SHOWN_CHOICES = 6


def _listed(value: Any) -> Any:
    """Takes one input, several with commas between, or `none`."""
    if value is None or value is False or str(value).strip().lower() in ("none", "no", "off"):
        return ()
    values = value if isinstance(value, list) else str(value).split(",")
    return tuple(str(item).strip() for item in values)


Inputs = Annotated[tuple[str, ...] | None, BeforeValidator(_listed)]
"""Each is NODE.INPUT. None leaves them to be found, and an empty tuple says that there are none."""


class Sidecar(Settings):
    """A sidecar's contents: the output's node, and the inputs that each setting goes into."""

    output: str | None = None
    prompt: Inputs = None
    negative_prompt: Inputs = None
    seed: Inputs = None
    steps: Inputs = None
    guidance_scale: Inputs = None
    sampler: Inputs = None
    scheduler: Inputs = None
    clip_skip: Inputs = None
    width: Inputs = None
    height: Inputs = None
    image: Inputs = None
    strength: Inputs = None

    def inputs_in(self, graph: Graph) -> dict[str, tuple[Input, ...]]:
        """The inputs of each setting that it names. Raises UserError if the graph lacks one."""
        named = self.model_dump(exclude={"output"}, exclude_none=True)
        return {
            setting: tuple(_input_named(text, setting, graph) for text in texts)
            for setting, texts in named.items()
        }


class Doubt(Exception):
    """A setting could go into several inputs, and only a sidecar can say which."""

    def __init__(self, setting: str, problem: str, choices: Iterable[Input]) -> None:
        super().__init__(problem)
        self._setting = setting
        self._choices = list(dict.fromkeys(choices))[:_SHOWN_CHOICES]

    def explain(self, graph: Graph, sidecar_name: str) -> str:
        """Say what to write in the sidecar.

        It quotes no value, since callers see the message, and the workflow is the operator's.
        """
        listed = ", ".join(f"{place} in {graph.describe(place.node)}" for place in self._choices)
        example = self._choices[0] if self._choices else "NODE.INPUT"
        return (
            f"{self}{': ' if listed else ''}{listed}. In {sidecar_name}, write a line like "
            f"'{self._setting}: {example}', with commas between several, or '{self._setting}: none'"
        )


def read_sidecar(path: Path) -> Sidecar:
    """Read a sidecar's file.

    Raises UserError. Callers see the message, so it does not say where the file is.
    """
    try:
        values = read_settings(path, "workflow sidecar")
        sidecar = validate(Sidecar, values, path)
    except UserError as error:
        raise UserError(str(error).replace(str(path), path.name)) from None
    for key, value in values.items():
        if value is None:  # the editor shows an id as #6, which YAML takes for a comment
            wanted = "a node's id" if key == "output" else "'none', or NODE.INPUT"
            raise UserError(f"{path.name}: {key} has no value; write {wanted}, without a #")
    return sidecar


def _input_named(text: str, setting: str, graph: Graph) -> Input:
    for place, _ in graph.inputs():
        if str(place) == text:
            return place
    problem = f"its sidecar has '{setting}: {text[:60]}', but"
    node_id = text.partition(".")[0]
    if node := graph.nodes.get(node_id):
        choices = ", ".join(str(Input(node_id, name)) for name in node.inputs)
        raise UserError(f"{problem} the inputs of {graph.describe(node_id)} are {choices}")
    raise UserError(
        f"{problem} no such node leads to the output, or it is a switch or is switched off; "
        "write NODE.INPUT, such as 6.text (default values go in the workflow itself, or in the "
        "service's model_settings)"
    )
