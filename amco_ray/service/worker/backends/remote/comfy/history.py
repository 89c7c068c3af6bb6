"""What a ComfyUI server has drawn for us, and what it has failed to draw."""

from collections import Counter
from collections.abc import Iterable

from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest

_PROBES_OF_LOADED_MODEL = 2  # the first may fail only because someone has cancelled it


class DrawingHistory:
    """The record of our prompts on one server, from which we tell what it has loaded.

    A server does not say that, so it is taken to hold the model that it last drew with. That goes
    on after a fault: plans pass over a server that must load, so one that was wrongly taken to be
    empty would stand idle. It is also the model that a probe brings back after a restart.
    """

    def __init__(self) -> None:
        self.memory = MemoryState(())
        self.may_be_displaced = False
        """Whether a prompt of ours has begun since the one that loaded or last used `memory`."""
        self.prompt_model = ""
        """The model of the last graph that a caller queued."""
        self._last_model = ""
        self._drawn_models: set[str] = set()
        self._failed_probes: Counter[str] = Counter()

    def has_drawn(self, model: str) -> bool:
        return model in self._drawn_models

    def failed_probes_of(self, model: str) -> int:
        """How many probes with this model have failed since the last probe that succeeded."""
        return self._failed_probes[model]

    def record_start(self, model: str) -> None:
        self._last_model = model
        self.may_be_displaced = True

    def record_picture(self, request: DrawRequest, loads_weights: bool) -> None:
        """Note that a model has drawn, and so is loaded.

        A model with no weights never counts as loaded. It needs no room. And an idle worker times
        itself with what is loaded, for which a hosted model would charge.
        """
        self._drawn_models.add(request.model)
        if loads_weights:
            loras = tuple((request.model, lora.name) for lora in request.loras)
            self.memory = MemoryState((request.model,), loras)
            self.may_be_displaced = False

    def record_prompt(self, model: str) -> None:
        """Note that a caller's graph has run with this model, which the server may not list."""
        if model:
            self.memory = MemoryState((model,))
            self.may_be_displaced = False
            self.prompt_model = model

    def cannot_draw_with(self, model: str) -> bool:
        return self._failed_probes[model] >= _PROBES_OF_LOADED_MODEL

    def record_probe(self, succeeded: bool) -> None:
        """Count a probe.

        A model whose probes keep failing no longer counts as loaded. The next probe then takes
        another.
        """
        if succeeded:
            self._failed_probes.clear()
            return
        self._failed_probes[self._last_model] += 1
        if self.cannot_draw_with(self._last_model):
            self.memory = MemoryState(())

    def forget_drawings_of(self, models: Iterable[str]) -> None:
        """Count these models as never drawn, because their workflows' files have changed."""
        self._drawn_models -= set(models)
