"""A worker's batches as requests to a server, and its replies as the images that were ordered."""

import base64
import contextlib
import io
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from amco_ray.core.memory import MemoryState
from amco_ray.pictures.chunks import pixels_only
from amco_ray.pictures.edits import open_plain
from amco_ray.pictures.encoding import plain
from amco_ray.pictures.picture import Size, format_size
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.messages import DrawRequest, LoraInfo, WorkerProfile, lora_tags
from amco_ray.service.worker.backends.protocol import (
    CannotLoad,
    Drawing,
    Loaded,
    RunStep,
    ServerUnavailable,
    alone,
)
from amco_ray.service.worker.backends.remote.inventory import (
    GRID,
    RemoteInventory,
    fetch_inventory,
    info_of,
)
from amco_ray.service.worker.backends.remote.server import Rejected, Server

_DRAWING_S = 3600.0  # stations move a late batch long before this
_MOST_FAILURES = 3  # in a row, after which the fault is the server's
_WHOLE_PICTURE = {"mask_blur": 0, "inpainting_fill": 1, "inpaint_full_res": False}


class RemoteBackend:
    def __init__(self, config: ServiceConfig, node: NodeConfig) -> None:
        assert node.remote
        self._config, self._name = config, node.name
        self._server = Server(node.remote, node.remote_key_file)
        self._stock, self._held, self._failures = RemoteInventory(), "", 0
        self.profile = WorkerProfile("", {}, {}, "remote", False, 1, remote=True)
        self.run_step: RunStep = alone

    def rescan(self) -> None:
        self._stock = stock = fetch_inventory(self._server)
        self._held = stock.current
        named = Path(self._config.model or "")
        self.profile = self.profile._replace(
            model=next((name for name in (named.name, named.stem) if name in stock.titles), ""),
            models={name: info_of(name, self._config) for name in stock.titles},
            loras={name: LoraInfo(name) for name in stock.loras},
        )

    def held(self) -> MemoryState:
        return MemoryState((self._held,) if self._held else ())

    def hold(self, request: DrawRequest, keep: MemoryState) -> Loaded:
        stock, started = self._stock, time.monotonic()
        missing = {request.model} - stock.titles.keys() or set(
            request.shape.loras
        ) - stock.loras.keys()
        if missing:
            raise CannotLoad(f"{self._name}'s server no longer lists {min(missing)!r}")
        if request.model == self._held:
            return Loaded()
        try:
            choice = {"sd_model_checkpoint": stock.titles[request.model]}
            self._server.call("options", choice, _DRAWING_S)
        except Rejected as error:
            raise CannotLoad(
                f"{self._name}'s server cannot load {request.model!r}: {error}"
            ) from None
        self._held = request.model
        return Loaded(time.monotonic() - started)

    def help(self, request: DrawRequest, packed: dict[str, Any]) -> bytes:
        raise ValueError("a server draws only whole images")

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        """A server is never interrupted, since that could stop someone else's work."""
        drawn: list[Drawing] = []
        try:
            while (first := len(drawn)) < len(request.seeds):
                if drawn:
                    on_step()
                drawn += self._draw_run(request.part(range(first, _end_of_run(request, first))))
        except Rejected as error:
            self._failures += 1
            if self._failures >= _MOST_FAILURES:
                raise ServerUnavailable(f"it keeps failing: {error}") from None
            raise CannotLoad(f"{self._name}'s server did not draw this: {error}") from None
        self._failures = 0
        return drawn

    def _draw_run(self, request: DrawRequest) -> list[Drawing]:
        """A batch with any fault is asked for again, an image at a time."""
        with contextlib.suppress(Rejected):
            return self._ask(request, lenient=False)
        singles = (request.part([index]) for index in range(len(request.seeds)))
        return [self._ask(single, lenient=True)[0] for single in singles]

    def _ask(self, request: DrawRequest, lenient: bool) -> list[Drawing]:
        size = (request.width, request.height)
        asked = (-(-size[0] // GRID) * GRID, -(-size[1] // GRID) * GRID)
        body, warnings = self._body(request, asked)
        reply = self._server.call("img2img" if request.sources else "txt2img", body, _DRAWING_S)
        found, count = _images_in(reply, asked), len(request.seeds)
        fitting = [each for each in found if each.image.size == asked]
        if len(fitting) != count and not (lenient and found):
            raise Rejected(f"it sent {len(fitting)} usable images for {count}")
        if not fitting:
            (width, height), image = found[0].image.size, found[0].image.convert("RGB")
            if min(width / asked[0], height / asked[1]) < 0.5:
                raise Rejected(f"it drew {format_size(image.size)} for {format_size(asked)}")
            warnings += (
                f"{self._name}'s server drew {format_size(image.size)}, which was resized.",
            )
            fitting = [Drawing(ImageOps.fit(image, asked))]
        return [
            _cut(each, size, bool(request.sources))._replace(warnings=warnings)
            for each in fitting[:count]
        ]

    def _body(self, request: DrawRequest, size: Size) -> tuple[dict[str, Any], tuple[str, ...]]:
        stock, warnings = self._stock, list[str]()
        # Servers read <name:…> and <sd_cpp_extra_args> in a prompt as commands.
        prompt, negative = (
            text.replace("<", "< ") for text in (request.prompt, request.negative_prompt)
        )
        body: dict[str, Any] = {
            "prompt": prompt or " ",
            "negative_prompt": negative,
            "width": size[0],
            "height": size[1],
            "steps": request.steps,
            "cfg_scale": max(request.guidance_scale, 1),
            "seed": request.seeds[0],
            "batch_size": len(request.seeds),
        }
        loras = [(stock.loras.get(name, name), scale) for name, scale in request.loras]
        if stock.is_cpp:
            body["lora"] = [{"path": path, "multiplier": scale} for path, scale in loras]
        else:
            body["prompt"] += lora_tags(loras)
            # Someone else may have switched it since.
            body["override_settings"] = {"sd_model_checkpoint": stock.titles.get(request.model)}
            body["override_settings_restore_afterwards"] = False
        if request.sampler in stock.samplers:
            body["sampler_name"] = request.sampler
        elif (
            request.sampler and (base := request.sampler.removesuffix(" Karras")) in stock.samplers
        ):
            body |= {"sampler_name": base, "scheduler": "karras"}
        elif request.sampler:
            warnings.append(
                f"{self._name}'s server has no {request.sampler}, and used its default."
            )
        for source in request.sources[:1]:
            body |= {"init_images": [_padded(source.image, size)], **_WHOLE_PICTURE}
            body["denoising_strength"] = request.strength
            body |= {"mask": _padded(source.mask, size)} if source.mask else {}
        return body, tuple(warnings)


def _end_of_run(request: DrawRequest, first: int) -> int:
    """One request takes one source, and seeds that count up."""
    for index in range(first + 1, len(request.seeds)):
        same = not request.sources or request.sources[index] == request.sources[first]
        if not same or request.seeds[index] != request.seeds[index - 1] + 1:
            return index
    return len(request.seeds)


def _padded(png: bytes, size: Size) -> str:
    if (image := open_plain(png)).size != size:
        pixels, (width, height) = np.asarray(image), image.size
        margins = [(0, size[1] - height), (0, size[0] - width), (0, 0)][: pixels.ndim]
        png = plain(Image.fromarray(np.pad(pixels, margins, "edge")))
    return base64.b64encode(png).decode()


def _cut(drawing: Drawing, size: Size, padded: bool) -> Drawing:
    if drawing.image.size == size and drawing.png:
        return drawing
    image = drawing.image.convert("RGB")
    return Drawing(image.crop((0, 0, *size)) if padded else ImageOps.fit(image, size))


def _images_in(reply: Any, size: Size) -> list[Drawing]:
    """Those that open and are not far too large, after any grid that the server owns up to."""
    if not isinstance(reply, dict) or not isinstance(texts := reply.get("images"), list):
        raise Rejected("its reply has no images")
    with contextlib.suppress(ValueError, LookupError, TypeError):
        texts = texts[json.loads(reply["info"])["index_of_first_image"] :]
    found = []
    for text in texts:
        with contextlib.suppress(Exception):  # Pillow raises many kinds
            data = base64.b64decode(text.rpartition(",")[2])
            image = Image.open(io.BytesIO(data), formats=("PNG", "JPEG", "WEBP"))
            if image.width > 4 * size[0] or image.height > 4 * size[1]:
                continue
            if image.format == "PNG" and data[24:26] == b"\x08\x02":  # 8-bit RGB can be passed on
                image.verify()
                found.append(Drawing(Image.open(io.BytesIO(png := pixels_only(data))), png=png))
            else:
                found.append(Drawing(image.convert("RGB")))
    return found
