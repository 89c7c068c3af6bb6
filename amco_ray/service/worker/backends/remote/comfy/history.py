"""What a ComfyUI server has drawn for us, and what it has failed to draw."""

from collections import Counter
from collections.abc import Iterable

from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest


class DrawingHistory:
    """The record of our prompts on one server, from which we tell what it has loaded.

    A server does not say that, so it is taken to hold the model that it last drew with. That goes
    on after a fault: plans pass over a server that must load, so one that was wrongly taken to be
    empty would stand idle. It is also the model that a probe brings back after a restart.
    """

    def __init__(self) -> None:
        self.memory = MemoryState(())
        self.follows_fault = False
        """Whether the last prompt failed, which may have moved the model off the device."""
        self._drawn_models: set[str] = set()
        self._failures: Counter[str] = Counter()

    def has_drawn(self, model: str) -> bool:
        return model in self._drawn_models

    def failures_of(self, model: str) -> int:
        """Since it last drew."""
        return self._failures[model]

    def record_picture(self, request: DrawRequest, loads_weights: bool) -> None:
        loras = tuple((request.model, lora.name) for lora in request.loras)
        # An idle worker times itself with what is loaded, and a hosted model charges for that.
        self.memory = MemoryState((request.model,), loras) if loads_weights else MemoryState(())
        self.follows_fault = False
        self._drawn_models.add(request.model)
        self._failures.pop(request.model, None)

    def record_fault(self, request: DrawRequest, may_be_the_models: bool) -> None:
        """A model that fails even a probe is given up, so that the next probe takes another."""
        self.follows_fault = True
        if may_be_the_models:
            self._failures[request.model] += 1
            if request.is_probe:
                self.memory = MemoryState(())

    def forget_drawings_of(self, models: Iterable[str]) -> None:
        """For workflows whose files have changed."""
        self._drawn_models -= set(models)
