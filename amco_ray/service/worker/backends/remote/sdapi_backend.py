"""Drawing a worker's batches through a server's /sdapi/v1, and checking what comes back."""

import contextlib
import time
from collections.abc import Callable, Iterator

from PIL import ImageOps

from amco_ray.core.memory import MemoryState
from amco_ray.pictures.picture import Size, format_size
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import DrawRequest
from amco_ray.service.profiles import FileInfo, LoraInfo
from amco_ray.service.server_client import BadServerReply, ServerClient, ServerUnavailable
from amco_ray.service.worker.backends.protocol import (
    CannotLoad,
    Drawing,
    LoadTimes,
    ServerActivity,
)
from amco_ray.service.worker.backends.remote.dialects.automatic1111 import Automatic1111
from amco_ray.service.worker.backends.remote.dialects.base import Dialect
from amco_ray.service.worker.backends.remote.discovery import discover
from amco_ray.service.worker.backends.remote.inventory import RemoteInventory
from amco_ray.service.worker.backends.remote.model_info import configured_model, remote_model_info
from amco_ray.service.worker.backends.remote.reply_images import images_in_reply
from amco_ray.service.worker.backends.remote.sdapi_client import SdApiClient
from amco_ray.service.worker.backends.remote.second_pass import second_pass_request
from amco_ray.service.worker.backends.remote.server_kind import UNKNOWN_SERVER
from amco_ray.service.worker.backends.remote.sizes import at_requested_size, size_to_ask

_MAX_FAILURES = 3  # in a row, after which the fault is the server's
_MIN_SCALE = 0.5  # an image with a side below this share of the asked one is not resized to it


class SdApiBackend:
    """The ServerKind for AUTOMATIC1111's API, which several programs speak in dialects."""

    def __init__(self, config: ServiceConfig, server_name: str, client: ServerClient) -> None:
        self._config = config
        self._server_name = server_name
        self._client = SdApiClient(client)
        self._dialect: Dialect = Automatic1111(self._client)  # until a rescan finds out
        self._inventory = RemoteInventory()
        self._loaded_model = ""
        self._failures_in_a_row = 0
        self.profile = UNKNOWN_SERVER

    def rescan(self) -> None:
        with self._noting_outages():
            self._dialect, inventory = discover(self._client, self._dialect)
        self._inventory = inventory
        self._loaded_model = inventory.loaded_model
        self.profile = self.profile._replace(
            server=self._dialect.program,
            model=configured_model(self._config, inventory.model_titles),
            models={name: remote_model_info(name, self._config) for name in inventory.model_titles},
            loras={
                name: LoraInfo(name, alias=inventory.lora_aliases.get(name, ""))
                for name in inventory.loras
            },
            vaes={name: FileInfo(name) for name in inventory.vaes},
            embeddings={name: FileInfo(name) for name in inventory.embeddings},
        )

    def memory_state(self) -> MemoryState:
        return MemoryState((self._loaded_model,) if self._loaded_model else ())

    def activity(self, prompt_guess_s: float) -> ServerActivity:
        """This API shows neither others' work nor our own steps."""
        return ServerActivity()

    def note_probe(self, succeeded: bool) -> None:
        """Such a server says which model it has loaded, and probes keep to that."""

    def load(self, request: DrawRequest) -> LoadTimes:
        started_at = time.monotonic()
        inventory = self._inventory_with_files_of(request)
        is_selected = request.model == self._loaded_model
        try:
            with self._noting_outages():
                had_to_load = self._dialect.load(request, inventory, is_selected)
        except BadServerReply as error:
            problem = f"{self._server_name} cannot load {request.model!r}: {error}"
            raise CannotLoad(problem) from None
        self._loaded_model = request.model
        return LoadTimes(time.monotonic() - started_at if had_to_load else None)

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        """Draw a batch.

        `on_step` is called only between the calls that it is split into. A server is never
        interrupted, since that could stop someone else's work.
        """
        try:
            with self._noting_outages():
                if request.hires and not self._dialect.has_hires_fix(request, self._inventory):
                    drawings = self._draw_passes_apart(request, on_step)
                else:
                    drawings = self._draw_in_calls(request, on_step)
        except BadServerReply as error:
            self._failures_in_a_row += 1
            if self._failures_in_a_row >= _MAX_FAILURES:
                raise ServerUnavailable(f"it keeps failing: {error}") from None
            raise CannotLoad(f"{self._server_name} did not draw this: {error}") from None
        self._failures_in_a_row = 0
        return drawings

    def _inventory_with_files_of(self, request: DrawRequest) -> RemoteInventory:
        """Raises CannotLoad if a rescan has found its model or one of its LoRAs gone."""
        inventory = self._inventory
        if request.model not in inventory.model_titles:
            raise CannotLoad(f"{self._server_name} no longer lists {request.model!r}")
        if missing_loras := set(request.shape.loras) - inventory.loras.keys():
            raise CannotLoad(f"{self._server_name} no longer lists {min(missing_loras)!r}")
        return inventory

    @contextlib.contextmanager
    def _noting_outages(self) -> Iterator[None]:
        try:
            yield
        except ServerUnavailable:
            self._dialect.note_outage()
            raise

    def _draw_passes_apart(
        self, request: DrawRequest, on_step: Callable[[], None]
    ) -> list[Drawing]:
        """Hires fix as txt2img, an enlargement here, and img2img."""
        assert request.hires
        first_pass = self._draw_in_calls(request._replace(hires=None), on_step)
        on_step()
        second_pass = self._draw_in_calls(second_pass_request(request, first_pass), on_step)
        substitution = []
        if request.hires.upscaler.startswith("Latent"):
            substitution = [f"{self._server_name} did not enlarge latents, so Lanczos was used."]
        drawings = []
        for first, second in zip(first_pass, second_pass, strict=True):
            warnings = dict.fromkeys([*first.warnings, *second.warnings, *substitution])
            drawings.append(second._replace(warnings=tuple(warnings)))
        return drawings

    def _draw_in_calls(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        drawings: list[Drawing] = []
        for part in _split_into_calls(request):
            if drawings:
                on_step()
            drawings += self._draw_part(part)
        return drawings

    def _draw_part(self, request: DrawRequest) -> list[Drawing]:
        """Draw in one call. If the reply has any fault, ask for each image again on its own."""
        with contextlib.suppress(BadServerReply):
            return self._draw_exactly(request)
        return [self._draw_one(request.part([index])) for index in range(len(request.seeds))]

    def _draw_exactly(self, request: DrawRequest) -> list[Drawing]:
        """Raises unless the reply has one image of the asked size for each seed."""
        size = size_to_ask(request.image_size)
        usable = [drawing for drawing in self._ask_server(request) if drawing.image.size == size]
        if len(usable) != len(request.seeds):
            raise BadServerReply(f"it sent {len(usable)} usable images for {len(request.seeds)}")
        return [at_requested_size(drawing, request) for drawing in usable]

    def _draw_one(self, request: DrawRequest) -> Drawing:
        """The reply's first image of the asked size, or else its first image, resized."""
        size = size_to_ask(request.image_size)
        received = self._ask_server(request)
        if not received:
            raise BadServerReply("it sent 0 usable images for 1")
        for drawing in received:
            if drawing.image.size == size:
                return at_requested_size(drawing, request)
        return at_requested_size(self._resize(received[0], size), request)

    def _ask_server(self, request: DrawRequest) -> list[Drawing]:
        reply, shortfalls = self._dialect.draw(request, self._inventory_with_files_of(request))
        warnings = tuple(f"{self._server_name} {shortfall}" for shortfall in shortfalls)
        drawings = images_in_reply(reply, size_to_ask(request.image_size))
        return [drawing._replace(warnings=warnings) for drawing in drawings]

    def _resize(self, drawing: Drawing, size: Size) -> Drawing:
        image = drawing.image.convert("RGB")
        if min(image.width / size[0], image.height / size[1]) < _MIN_SCALE:
            raise BadServerReply(f"it drew {format_size(image.size)} for {format_size(size)}")
        warning = f"{self._server_name} drew {format_size(image.size)}, which was resized."
        return Drawing(ImageOps.fit(image, size), warnings=(*drawing.warnings, warning))


def _split_into_calls(request: DrawRequest) -> list[DrawRequest]:
    """Split a batch into calls. One call takes one source, and seeds that count up."""
    groups: list[list[int]] = []
    for index in range(len(request.seeds)):
        if groups and _continues_call(request, index):
            groups[-1].append(index)
        else:
            groups.append([index])
    return [request.part(indices) for indices in groups]


def _continues_call(request: DrawRequest, index: int) -> bool:
    if request.sources and request.sources[index] != request.sources[index - 1]:
        return False
    return request.seeds[index] == request.seeds[index - 1] + 1
