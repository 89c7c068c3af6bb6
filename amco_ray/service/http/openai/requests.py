"""The bodies of the image routes, and the ImageSpecs that they stand for."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from fastapi import UploadFile
from pydantic import (
    AliasChoices,
    BeforeValidator,
    Field,
    StrictBytes,
    field_validator,
)

from amco_ray.errors import FieldError
from amco_ray.pictures.encoding import ImageFormat
from amco_ray.pictures.framing import parse_size
from amco_ray.service.config import PromptSyntax
from amco_ray.service.http.bodies import (
    ANY_CASE,
    SizeText,
    StrictBody,
    Text,
    decode_data,
    without_nulls,
)
from amco_ray.service.http.openai.settings import (
    ClipSkip,
    HiresField,
    LoraList,
    SamplerName,
    ScheduleName,
    gather_form_loras,
)
from amco_ray.service.samplers import SAMPLER_MENU, SCHEDULES
from amco_ray.service.station.image_spec import MAX_SEED, ImageSpec, Upload, seed_or_random

_MAX_REFERENCES = 16
_LONGEST_FILE_NAME = 200
_IGNORED = "Ignored, with a warning."
_REFUSED = "Refused."
# The fields that are ignored, each with the values that ask for nothing and so need no warning.
_NEUTRAL_VALUES: dict[str, tuple[object, ...]] = {
    "quality": ("auto", "standard"),
    "style": (),
    "moderation": ("auto",),
    "input_fidelity": (),
    "complexity": (),
    "partial_images": (0,),
}
_JPG_IS_JPEG = BeforeValidator(lambda name: "jpeg" if name == "jpg" else name)
Seed = Annotated[int, Field(ge=-1, le=MAX_SEED)]


class ImageRequest(StrictBody):
    """The fields that all image routes take."""

    prompt: Text
    negative_prompt: Text = ""
    seed: Seed | None = Field(None, description="Image i uses seed + i. −1 is random.")
    steps: int | None = Field(
        None, ge=1, validation_alias=AliasChoices("steps", "num_inference_steps")
    )
    guidance_scale: float | None = Field(None, ge=0, le=50)
    deadline_s: float | None = Field(None, gt=0, le=1e6)
    output_format: Annotated[ImageFormat, _JPG_IS_JPEG, ANY_CASE] = "png"
    output_compression: int = Field(100, ge=0, le=100, description="Quality of JPEG and WebP.")
    stream: bool = Field(False, description="Send each image as an event when it is finished.")
    response_format: Annotated[Literal["b64_json", "url"], ANY_CASE] = "b64_json"
    background: Annotated[Literal["auto", "opaque"], ANY_CASE] = "auto"
    model: Text | None = Field(None, description="A name from /v1/models.")
    loras: LoraList = Field([], description="Or <lora:name:scale> in the prompt.")
    sampler: SamplerName | None = Field(None, description=", ".join(SAMPLER_MENU))
    scheduler: ScheduleName | None = Field(None, description=", ".join(SCHEDULES))
    clip_skip: ClipSkip | None = Field(None, description="1 or -1 is the last layer.")
    vae: Text | None = Field(None, description="A name from /v1/models, Automatic, or None.")
    hires: HiresField | None = Field(None, description="Only for text-to-image.")
    prompt_syntax: Annotated[PromptSyntax, ANY_CASE] | None = Field(
        None, description="plain keeps brackets as text. Default: the service's setting."
    )
    user: str | None = Field(None, description="Who takes turns with others. Default: the address.")
    safety_identifier: str | None = Field(None, description="The same as user.")
    quality: str | None = Field(None, description=_IGNORED)
    style: str | None = Field(None, description=_IGNORED)
    moderation: str | None = Field(None, description=_IGNORED)
    input_fidelity: str | None = Field(None, description=_IGNORED)
    complexity: str | None = Field(None, description=_IGNORED)
    partial_images: int | None = Field(None, description=_IGNORED)
    frame_count: Any = Field(None, description=_REFUSED)
    frame_duration_ms: Any = Field(None, description=_REFUSED)
    svg: Any = Field(None, description=_REFUSED)
    markup: Any = Field(None, description=_REFUSED)

    @classmethod
    def normalise(cls, fields: dict[str, Any]) -> dict[str, Any]:
        fields = without_nulls(fields)
        gather_form_loras(fields)
        return fields

    @field_validator("frame_count", "frame_duration_ms", "svg", "markup")
    @classmethod
    def _refuse(cls, value: Any) -> None:
        raise ValueError("is not supported: there are no animations, vector images or markup")

    def to_spec(self) -> ImageSpec:
        """The request that this body stands for. It reads any uploads, which can be slow."""
        ignored = [
            name
            for name, neutral in _NEUTRAL_VALUES.items()
            if getattr(self, name) not in (None, *neutral)
        ]
        if self.output_format == "png" and self.output_compression != 100:
            ignored.append("output_compression")
        return ImageSpec(
            prompt=self.prompt,
            seed=seed_or_random(self.seed),
            negative_prompt=self.negative_prompt,
            model=self.model,
            loras=tuple(lora.to_lora() for lora in self.loras),
            sampler=self.sampler,
            scheduler=self.scheduler,
            clip_skip=self.clip_skip,
            vae=self.vae,
            hires=self.hires.to_hires() if self.hires else None,
            prompt_syntax=self.prompt_syntax,
            steps=self.steps,
            guidance_scale=self.guidance_scale,
            deadline_s=self.deadline_s,
            output_format=self.output_format,
            quality=self.output_compression,
            warnings=tuple(f"{name} has no effect here, and was ignored." for name in ignored),
        )


class GenerationRequest(ImageRequest):
    """A request for n images from a prompt."""

    n: int = Field(1, ge=1)
    size: SizeText = Field("auto", description="WIDTHxHEIGHT")

    def to_spec(self) -> ImageSpec:
        return replace(super().to_spec(), count=self.n, size=parse_size(self.size))


class _FromPictures(ImageRequest):
    """A request that starts from pictures, however those are sent."""

    strength: float | None = Field(None, gt=0, le=1, description="1 with a mask, else 0.75.")
    soft_mask: bool = Field(False, description="Blend the mask's greys, and do not cut at half.")

    @classmethod
    def normalise(cls, fields: dict[str, Any]) -> dict[str, Any]:
        fields = super().normalise(fields)
        if any(name.partition("[")[0] == "hires" for name in fields):  # a form has hires[scale]
            advice = "to enlarge a picture, edit it with a larger size"
            raise FieldError(f"hires: it is only for text-to-image; {advice}", "hires")
        return fields

    def files(self) -> tuple[list[Upload], list[Upload]]:
        """The images and the masks."""
        raise NotImplementedError

    def to_spec(self) -> ImageSpec:
        images, masks = self.files()
        if not images:
            raise FieldError("image: a file is required", "image")
        return replace(
            super().to_spec(),
            images=tuple(images),
            masks=tuple(masks),
            strength=self.strength,
            soft_mask=self.soft_mask,
        )


class _Uploads(_FromPictures):
    """A request whose pictures are the files of a form.

    OpenAI's client names one file `image`, and a list of any length `image[]`.
    """

    image: list[UploadFile] = []
    image_list: list[UploadFile] = Field([], alias="image[]")
    mask: list[UploadFile] = Field(
        [], description="Transparent pixels repaint if there are any; otherwise bright ones."
    )
    mask_list: list[UploadFile] = Field([], alias="mask[]")

    def files(self) -> tuple[list[Upload], list[Upload]]:
        def read(files: list[UploadFile]) -> list[Upload]:
            return [
                Upload((file.filename or "")[:_LONGEST_FILE_NAME], file.file.read())
                for file in files
            ]

        return read(self.image + self.image_list), read(self.mask + self.mask_list)


class _Edit(GenerationRequest, _FromPictures):
    """A request for n variants of one picture."""

    def to_spec(self) -> ImageSpec:
        spec = super().to_spec()
        if len(spec.masks) > 1:
            raise FieldError("an edit takes one mask; /v1/images/repairs takes many", "mask")
        if (count := len(spec.images)) > _MAX_REFERENCES:
            raise FieldError(f"image: {count} is above the limit of {_MAX_REFERENCES}", "image")
        if count == 1:
            return spec
        unused = f"The first of the {count} images was edited, and the others were not used."
        return replace(spec, images=spec.images[:1], warnings=(*spec.warnings, unused))


class EditRequest(_Edit, _Uploads):
    """An edit as a form."""


class BytesEditRequest(_Edit):
    """An edit from Python, with its files' contents."""

    image: StrictBytes
    mask: StrictBytes | None = None

    def files(self) -> tuple[list[Upload], list[Upload]]:
        masks = [] if self.mask is None else [Upload("", self.mask)]
        return [Upload("", self.image)], masks


class Reference(StrictBody):
    """A picture in a JSON body."""

    image_url: str | None = Field(None, description="A data URL.")
    file_id: str | None = Field(None, description=_REFUSED)

    def upload(self, field: str) -> Upload:
        if self.file_id or not self.image_url:
            message = "there are no stored files; send a data URL as image_url"
            raise FieldError(f"{field}.file_id: {message}", f"{field}.file_id")
        return Upload("", decode_data(self.image_url, f"{field}.image_url"))


class JsonEditRequest(_Edit):
    """An edit as JSON, with its pictures as data URLs."""

    images: list[Reference] = Field(min_length=1, max_length=_MAX_REFERENCES)
    mask: Reference | None = None

    def files(self) -> tuple[list[Upload], list[Upload]]:
        images = [reference.upload("images") for reference in self.images]
        masks = [self.mask.upload("mask")] if self.mask else []
        return images, masks


class RepairRequest(_Uploads):
    """A request to repaint the masked part of each of many pictures."""

    prompt: Text = ""
    seeds: list[Seed] = Field([], description="One for each image, in place of seed + i.")

    def to_spec(self) -> ImageSpec:
        spec = super().to_spec()
        count = len(spec.images)
        masks = len(spec.masks)
        if masks not in (1, count):
            raise FieldError(f"{count} images need one mask, or one each, not {masks}", "mask")
        if self.seeds and len(self.seeds) != count:
            raise FieldError(f"seeds must be one for each of the {count} images", "seeds")
        return replace(spec, count=count, seeds=tuple(map(seed_or_random, self.seeds)))
