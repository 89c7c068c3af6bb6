"""A saved workflow, with the places in it where a request's settings go."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from amco_ray.pictures.picture import Size
from amco_ray.service.comfy.graph import Graph, Input, Link
from amco_ray.service.comfy.workflows.tracing import inputs_named, source_of, value_of


@dataclass(frozen=True)
class Workflow:
    """A graph that is cut down to what one picture needs, and what was found in it."""

    graph: Graph
    """It has no node that saves or shows the picture."""
    output: Link
    inputs: Mapping[str, tuple[Input, ...]]
    """The inputs of each setting, by its name in a sidecar.

    The first sampler's comes first, and a setting may have none.
    """
    first_sampler: str | None = None
    step_marks: tuple[Input, ...] = ()
    """The steps at which one sampler hands over to the next. They follow the number of steps."""
    later_sizes: tuple[str, ...] = ()
    """The nodes that enlarge to a size of their own, which follows the first size."""
    batch_sizes: tuple[Input, ...] = ()
    masks: tuple[Input, ...] = ()
    """The inputs that take the mask of its input picture."""
    starts_from_picture: bool = False
    """Whether the first sampler's latent is made from its input picture."""
    model: Link | None = None
    clip: Link | None = None
    """This and `model` come straight from their loaders. A request's LoRAs go in there."""
    vae: Link | None = None
    """The VAE that decodes the first sampler's latent."""

    def saved_value(self, setting: str) -> Any:
        """What the file has for a setting, or None if it has nothing or computes it."""
        if not (places := self.inputs[setting]):
            return None
        value = value_of(self.graph, places[0])
        return None if isinstance(value, Link) else value

    def saved_number(self, setting: str) -> float | None:
        """The same as a number. Servers take numbers that are written as text, too."""
        try:
            number = float(self.saved_value(setting))
        except (TypeError, ValueError, OverflowError):
            return None
        return number if 0 <= number < 10**6 else None

    @property
    def saved_size(self) -> Size | None:
        width, height = (int(self.saved_number(side) or 0) for side in ("width", "height"))
        return (width, height) if width and height else None

    @property
    def has_built_in_guidance(self) -> bool:
        """Whether `guidance_scale` is an input of the model, as Flux's is, and not CFG."""
        sources = {source_of(self.graph, place) for place in inputs_named(self.graph, "guidance")}
        places = self.inputs["guidance_scale"]
        return any(source_of(self.graph, place) in sources for place in places)

    @property
    def needs_picture(self) -> bool:
        return bool(self.inputs["image"])

    @property
    def can_start_from_picture(self) -> bool:
        """Whether a picture can replace its empty latent, though it has no input for one."""
        if self.needs_picture or not (self.first_sampler and self.vae and self.inputs["width"]):
            return False
        sampler = self.graph.nodes[self.first_sampler]
        can_skip_steps = self.inputs["strength"] or (
            "sigmas" in sampler.links and self.saved_number("steps") and not self.step_marks
        )
        return "latent_image" in sampler.links and bool(can_skip_steps)
