"""Reading the settings out of a picture."""

import asyncio
import re
from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, Field

from amco_ray.errors import FieldError, UserError
from amco_ray.pictures.embedded_text import EmbeddedText, read_embedded_text
from amco_ray.pictures.like import request_like
from amco_ray.pictures.parameters import MAX_CHARACTERS, read_parameters, whole_characters
from amco_ray.service import samplers
from amco_ray.service.http.bodies import decode_data

# What AUTOMATIC1111 fills in for the settings that a text leaves out.
_IMPLIED: dict[str, Any] = {
    "Clip skip": "1",
    "Hires resize-1": 0,
    "Hires resize-2": 0,
    "Hires sampler": "Use same sampler",
    "Hires schedule type": "Use same scheduler",
    "Hires checkpoint": "Use same checkpoint",
    "Hires prompt": "",
    "Hires negative prompt": "",
    "Mask mode": "Inpaint masked",
    "Masked content": "original",
    "Inpaint area": "Whole picture",
    "Masked area padding": 32,
    "RNG": "GPU",
    "Schedule type": "Automatic",
    "Schedule max sigma": 0,
    "Schedule min sigma": 0,
    "Schedule rho": 0,
    "VAE Encoder": "Full",
    "VAE Decoder": "Full",
    "FP8 weight": "Disable",
    "Refiner switch by sampling steps": False,
}


class PngInfoRequest(BaseModel):
    """A picture whose settings are wanted, or the text of those settings."""

    image: str = Field("", description="PNG, JPEG or WebP, as base64 or a data URL.")
    text: str = Field("", description="In place of a picture, its text as a page shows it.")


def png_info_routes() -> APIRouter:
    router = APIRouter(prefix="/sdapi/v1", tags=["AUTOMATIC1111"])

    @router.post("/png-info")
    async def png_info(body: PngInfoRequest) -> dict[str, Any]:
        """A picture's settings. `amco.request` has them as /v1/images/generations takes them."""
        if bool(body.image) == bool(body.text):
            raise FieldError("image: give either a picture, or its text", "image")
        return await asyncio.to_thread(_reply, body)

    return router


def _reply(body: PngInfoRequest) -> dict[str, Any]:
    field = "image" if body.image else "text"
    source = f"the {field}"
    try:
        if body.image:
            found = read_embedded_text(decode_data(body.image, field), source)
        else:
            found = EmbeddedText(whole_characters(body.text), {})
        if found is None:
            raise UserError("the image is not a picture in any format that is read here")
        parameters = _automatic1111_parameters(found.parameters, source)
    except UserError as error:
        raise FieldError(str(error), field) from None
    try:
        amco = request_like(found, source, samplers)._asdict()
    except UserError as error:  # as in AUTOMATIC1111, a picture with no settings is no error
        message = str(error)
        amco = {"request": None, "warnings": [f"{message[:1].upper()}{message[1:]}."]}
    items, left_out = _items_that_fit(found.others)
    if left_out:
        amco["warnings"].append(f"Texts left out of items, as they are too long: {left_out}.")
    return {"info": found.parameters, "items": items, "parameters": parameters, "amco": amco}


def _items_that_fit(texts: dict[str, str]) -> tuple[dict[str, str], int]:
    """The texts that fit in a reply, and how many were left out.

    Compressed texts could otherwise make a reply far larger than its request.
    """
    items = {}
    room = MAX_CHARACTERS
    for name, text in texts.items():
        if len(name) + len(text) <= room:
            items[name] = text
            room -= len(name) + len(text)
    return items, len(texts) - len(items)


def _automatic1111_parameters(text: str, source: str) -> dict[str, Any]:
    """The settings in a text. Values stay text, and a size becomes `Size-1` and `Size-2`."""
    prompt, negative_prompt, settings = read_parameters(text, source)
    parameters = dict(_IMPLIED)
    for name, value in settings.items():
        if size := re.fullmatch(r"(\d+)x(\d+)", value):
            parameters |= {f"{name}-1": size[1], f"{name}-2": size[2]}
        else:
            parameters[name] = value
    return parameters | {"Prompt": prompt.strip(), "Negative prompt": negative_prompt.strip()}
