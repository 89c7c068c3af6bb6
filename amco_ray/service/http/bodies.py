"""What request bodies have in common."""

import base64
import binascii
import re
from typing import Annotated, Any

from fastapi import Request
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict

from amco_ray.errors import FieldError
from amco_ray.pictures.framing import parse_size
from amco_ray.service.station.station import Station


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def _whole_characters(text: str) -> str:
    if re.search("[\ud800-\udfff]", text):
        raise ValueError("holds half of a surrogate pair, which is not text")
    return text


def _tidy(choice: Any) -> Any:
    return choice.strip().lower() if isinstance(choice, str) else choice


def _size(text: str) -> str:
    return "{}x{}".format(*size) if (size := parse_size(text)) else "auto"


Text = Annotated[str, AfterValidator(_whole_characters)]
SizeText = Annotated[str, AfterValidator(_size)]
ANY_CASE = BeforeValidator(_tidy)


def decode_data(text: str, field: str) -> bytes:
    """A data URL, or bare base64. Nothing is ever fetched."""
    head, comma, rest = text.strip().partition(",")
    if not head.lower().startswith("data:") and ":" in head:
        raise FieldError(f"{field}: a URL is never fetched; send the picture as a data URL", field)
    try:
        return base64.b64decode("".join((rest if comma else head).split()), validate=True)
    except (binascii.Error, ValueError):
        raise FieldError(f"{field}: the picture is not valid base64", field) from None


def user_of(station: Station, request: Request, named: str | None = None) -> str:
    return station.user_id(named or f"at {request.client.host if request.client else ''}")
