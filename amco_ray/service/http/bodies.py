"""What request bodies have in common."""

import base64
import binascii
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, model_validator

from amco_ray.errors import FieldError
from amco_ray.pictures.framing import parse_size
from amco_ray.pictures.picture import format_size
from amco_ray.service.station.limits import check_at_most

MAX_CHARACTERS = 4000
# That is the limit on any field's text, except prompts and files, whose limits are settings.
_PROMPT_FIELDS = ("prompt", "negative_prompt", "hr_prompt", "hr_negative_prompt")
_FILE_FIELDS = (
    "image",
    "image[]",
    "images",
    "image_url",
    "init_images",
    "mask",
    "mask[]",
    "file",
    "alwayson_scripts",  # a script that is turned off may still have its picture
)
# These are bodies themselves, and measure their own texts.
_NESTED_BODIES = ("view",)
_MAX_DATA_URL_HEAD = 200
_WHITESPACE = b" \t\n\r\v\f"


def check_text_lengths(fields: Mapping[str, Any]) -> None:
    """Refuse a field that is too long as it arrived, before it is stripped or parsed."""
    for name, value in fields.items():
        check_at_most("a field's name", len(name), MAX_CHARACTERS, "characters")
        if name not in (*_PROMPT_FIELDS, *_FILE_FIELDS, *_NESTED_BODIES):
            check_at_most(name[:100], text_length(value), MAX_CHARACTERS, "characters")


def text_length(value: Any) -> int:
    """The characters of all texts within a value, plus the digits of its very large numbers."""
    length = 0
    unread = [value]
    while unread:
        item = unread.pop()
        if isinstance(item, str):
            length += len(item)
        elif isinstance(item, int) and item.bit_length() > 64:
            length += item.bit_length() // 3
        elif isinstance(item, dict):
            unread += [*item, *item.values()]
        elif isinstance(item, list):
            unread += item
    return length


class Body(BaseModel):
    """The base of every request body. Its texts are measured before anything else reads them."""

    model_config = ConfigDict(allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_lengths_and_normalise(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        check_text_lengths(fields)
        return cls.normalise(fields)

    @classmethod
    def normalise(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """A subclass's chance to change the fields before they are validated."""
        return fields


class StrictBody(Body):
    """A body that refuses unknown fields."""

    model_config = ConfigDict(extra="forbid")


def without_nulls(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that are not null. Clients send null for what they leave to the service."""
    return {name: value for name, value in fields.items() if value is not None}


def _check_is_unicode(text: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError("holds half of a surrogate pair, which is not text") from None
    return text


def _lower_case(choice: Any) -> Any:
    return choice.strip().lower() if isinstance(choice, str) else choice


def _normalised_size(text: str) -> str:
    size = parse_size(text)
    return format_size(size) if size else "auto"


Text = Annotated[str, AfterValidator(_check_is_unicode)]
SizeText = Annotated[str, AfterValidator(_normalised_size)]
ANY_CASE = BeforeValidator(_lower_case)


def decode_data(text: str, field: str) -> bytes:
    """The bytes in a data URL, or in bare base64. Any other URL is refused, and never fetched."""
    text = text.strip()
    head, comma, _ = text[:_MAX_DATA_URL_HEAD].partition(",")
    if ":" in head and not head.lower().startswith("data:"):
        raise FieldError(f"{field}: a URL is never fetched; send the picture as a data URL", field)
    if comma:
        text = text[len(head) + 1 :]
    try:
        data = text.encode("ascii")
        return base64.b64decode(data.translate(None, _WHITESPACE), validate=True)
    except (binascii.Error, ValueError):
        raise FieldError(f"{field}: the picture is not valid base64", field) from None
