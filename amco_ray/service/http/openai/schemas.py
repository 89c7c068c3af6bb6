"""The bodies of the image routes."""

from typing import Any, Literal

from fastapi import UploadFile
from pydantic import BaseModel, Field, field_validator, model_validator

from amco_ray.pictures.encoding import ImageFormat
from amco_ray.service.http.bodies import Strict

MOST_SEED = 2**53 - 2**20  # so that seed + i survives JSON parsers that have only doubles
_IGNORED = "Accepted, and ignored."


class ImageRequest(Strict):
    prompt: str
    negative_prompt: str = ""
    seed: int | None = Field(None, ge=0, le=MOST_SEED, description="Image i uses seed + i.")
    steps: int | None = Field(None, ge=1)
    guidance_scale: float | None = Field(None, ge=0, le=50)
    deadline_s: float | None = Field(None, gt=0, le=1e6)
    output_format: ImageFormat = "png"
    output_compression: int = Field(100, ge=0, le=100, description="Quality of JPEG and WebP.")
    stream: bool = Field(False, description="Send each image as an event when it is finished.")
    response_format: Literal["b64_json"] = "b64_json"
    background: Literal["auto", "opaque"] = "auto"
    model: str | None = Field(None, description="Any name gets the model that is served.")
    quality: str | None = Field(None, description=_IGNORED)
    style: str | None = Field(None, description=_IGNORED)
    moderation: str | None = Field(None, description=_IGNORED)
    input_fidelity: str | None = Field(None, description=_IGNORED)
    partial_images: int | None = Field(None, description=_IGNORED)
    user: str | None = Field(None, description=_IGNORED)

    @model_validator(mode="before")
    @classmethod
    def _null_means_unset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {key: value for key, value in values.items() if value is not None}

    @field_validator("prompt", "negative_prompt")
    @classmethod
    def _is_text(cls, text: str) -> str:
        if any("\ud800" <= character <= "\udfff" for character in text):
            raise ValueError("holds half of a surrogate pair, which is not text")
        return text


class GenerationRequest(ImageRequest):
    n: int = Field(1, ge=1)
    size: str = Field(
        "auto", pattern=r"^(auto|[1-9][0-9]{0,5}x[1-9][0-9]{0,5})$", description="WIDTHxHEIGHT"
    )


class Uploads(Strict):
    """OpenAI's client names one file `image`, and a list of any length `image[]`."""

    image: list[UploadFile] = []
    image_list: list[UploadFile] = Field([], alias="image[]")
    mask: list[UploadFile] = Field(
        [], description="Transparent pixels repaint if there are any; otherwise bright ones."
    )
    mask_list: list[UploadFile] = Field([], alias="mask[]")
    strength: float | None = Field(None, gt=0, le=1, description="1 with a mask, else 0.75.")


class EditRequest(GenerationRequest, Uploads):
    pass


class RepairRequest(ImageRequest, Uploads):
    prompt: str = ""
    seeds: list[int] = Field([], description="One for each image, in place of seed + i.")


class ImageData(BaseModel):
    b64_json: str


class ImageOrigin(BaseModel):
    index: int
    node: str
    seed: int
    flagged: bool = Field(description="The safety checker blacked it out.")


class ShardInfo(BaseModel):
    node: str
    images: int


class TaskInfo(BaseModel):
    id: str
    policy: str
    plan: list[ShardInfo]
    images: list[ImageOrigin]
    predicted_makespan_s: float
    makespan_s: float
    deadline_s: float
    rendered_size: str
    emulated: bool


class ImagesReply(BaseModel):
    created: int
    output_format: ImageFormat
    data: list[ImageData]
    amco: TaskInfo
