"""From a request to an order for the workers, and to what finishes each image afterwards."""

import secrets
from collections.abc import Callable
from typing import NamedTuple

from fastapi import UploadFile
from PIL import Image

from amco_ray.errors import UserError
from amco_ray.pictures import canvas
from amco_ray.pictures.decoding import check_same_size, open_mask, open_picture
from amco_ray.pictures.encoding import encode
from amco_ray.service.config import ServiceConfig
from amco_ray.service.http.errors import ApiError
from amco_ray.service.http.openai.schemas import (
    MOST_SEED,
    EditRequest,
    GenerationRequest,
    ImageRequest,
    RepairRequest,
    Uploads,
)
from amco_ray.service.messages import Order, Profile

_IMAGE_TO_IMAGE_STRENGTH = 0.75
_SMALLEST_SIDE = 16


class Prepared(NamedTuple):
    order: Order
    finish: Callable[[int, bytes], bytes] | None
    """Takes an image's position and what the worker drew. None if that is already the result."""


class Orders:
    def __init__(self, config: ServiceConfig, profile: Profile) -> None:
        self._config, self._limits, self._profile = config, config.limits, profile

    def generation(self, request: GenerationRequest) -> Prepared:
        side = self._profile.side
        size = self._size(request) or (side, side)
        order = self._order(request, request.n, "n", canvas.render_size(size, side))
        if (order.width, order.height) == size:
            encoding = (request.output_format, request.output_compression)
            return Prepared(order._replace(output_format=encoding[0], quality=encoding[1]), None)
        return Prepared(order, lambda _, drawn: _encode(request, canvas.resized(drawn, size)))

    def edit(self, request: EditRequest) -> Prepared:
        images, masks = files_of(request)
        for name, files in (("image", images), ("mask", masks)):
            if len(files) > 1:
                raise ApiError(f"an edit takes one {name}; /v1/images/repairs takes many", name)
        side, size = self._profile.side, self._size(request)
        strength = request.strength or (1.0 if masks else _IMAGE_TO_IMAGE_STRENGTH)
        order = self._order(request, request.n, "n", (side, side), strength)
        if masks:
            source = canvas.masked_source(*self._pair(images[0], masks[0]), side)

            def finish(position: int, drawn: bytes) -> bytes:
                result = canvas.paste_back(*self._pair(images[0], masks[0]), drawn, side)
                return _encode(request, result.resize(size or result.size))

            return Prepared(order._replace(sources=(source,) * request.n), finish)
        image = self._open(images[0], "image")
        width, height = canvas.render_size(size or image.size, side, native=not size)
        sources = (canvas.whole_source(image, (width, height)),) * request.n
        wanted = size or image.size
        return Prepared(
            order._replace(width=width, height=height, sources=sources),
            lambda _, drawn: _encode(request, canvas.resized(drawn, wanted)),
        )

    def repair(self, request: RepairRequest) -> Prepared:
        images, masks = files_of(request)
        if len(masks) not in (1, len(images)):
            message = f"{len(images)} images need one mask, or one each, not {len(masks)}"
            raise ApiError(message, "mask")
        seeds = request.seeds
        if seeds and (len(seeds) != len(images) or not all(0 <= s <= MOST_SEED for s in seeds)):
            raise ApiError(f"seeds must be one for each image, from 0 to {MOST_SEED}", "seeds")
        side = self._profile.side
        order = self._order(request, len(images), "image", (side, side), request.strength or 1.0)
        pairs = list(zip(images, masks * len(images), strict=False))
        # Pictures are decoded again to finish them, since a batch of decoded ones can fill memory.
        sources = tuple(canvas.masked_source(*self._pair(*pair), side) for pair in pairs)
        return Prepared(
            order._replace(sources=sources, seeds=tuple(seeds) or order.seeds),
            lambda i, drawn: _encode(
                request, canvas.paste_back(*self._pair(*pairs[i]), drawn, side)
            ),
        )

    def _order(
        self, request: ImageRequest, images: int, param: str, size: canvas.Size, strength: float = 1
    ) -> Order:
        steps, limits = request.steps or self._config.steps, self._limits
        for name, value, limit, unit in (
            (param, images, limits.images, "images"),
            ("steps", steps, limits.steps, "steps"),
            ("prompt", len(request.prompt), limits.prompt_characters, "characters"),
            (
                "negative_prompt",
                len(request.negative_prompt),
                limits.prompt_characters,
                "characters",
            ),
        ):
            if value > limit:
                raise ApiError(f"{name}: {value} {unit} is above the limit of {limit}", name)
        if int(steps * strength) < 1:
            message = f"steps × strength is {steps} × {strength:g}, which is less than one step"
            raise ApiError(message, "strength")
        seed = secrets.randbelow(2**31) if request.seed is None else request.seed
        guidance = request.guidance_scale
        return Order(
            request.prompt,
            request.negative_prompt,
            *size,
            steps,
            self._profile.guidance_scale if guidance is None else guidance,
            tuple(range(seed, seed + images)),
            strength,
        )

    def _size(self, request: GenerationRequest) -> canvas.Size | None:
        if request.size == "auto":
            return None
        width, height = map(int, request.size.split("x"))
        if width * height > (limit := self._limits.output_pixels):
            raise ApiError(f"size: {request.size} is above the limit of {limit} pixels", "size")
        if min(width, height) < _SMALLEST_SIDE or max(width, height) > 8 * min(width, height):
            rule = f"each side must be at least {_SMALLEST_SIDE}, and an eighth of the other"
            raise ApiError(f"size: {rule}", "size")
        return width, height

    def _open(self, file: UploadFile, param: str) -> Image.Image:
        file.file.seek(0)
        opener = open_mask if param == "mask" else open_picture
        try:
            return opener(file.file.read(), _name(file, param), self._limits.input_pixels)
        except UserError as error:
            raise ApiError(str(error), param) from None

    def _pair(self, image: UploadFile, mask: UploadFile) -> tuple[Image.Image, Image.Image]:
        pair = self._open(image, "image"), self._open(mask, "mask")
        try:
            check_same_size(pair[0], _name(image, "image"), pair[1], _name(mask, "mask"))
        except UserError as error:
            raise ApiError(str(error), "mask") from None
        return pair


def files_of(request: Uploads) -> tuple[list[UploadFile], list[UploadFile]]:
    if not (images := request.image + request.image_list):
        raise ApiError("image: a file is required", "image")
    return images, request.mask + request.mask_list


def _name(file: UploadFile, param: str) -> str:
    return f"the {param} {(file.filename or '')[:200]!r}"


def _encode(request: ImageRequest, image: Image.Image) -> bytes:
    try:
        return encode(image, request.output_format, request.output_compression)
    except (OSError, ValueError) as error:  # WebP and JPEG have limits on a side
        message = f"{image.width}x{image.height} cannot be {request.output_format}: {error}"
        raise ApiError(message, "output_format") from None
