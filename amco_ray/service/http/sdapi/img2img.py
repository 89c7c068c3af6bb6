"""The body of img2img, and the ImageSpec that it stands for."""

import asyncio
from dataclasses import replace

from PIL import ImageFilter, ImageOps
from pydantic import Field

from amco_ray.errors import FieldError, UserError
from amco_ray.pictures.decoding import open_picture
from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.service.config import Limits
from amco_ray.service.http.bodies import decode_data
from amco_ray.service.http.sdapi.requests import DrawingBody
from amco_ray.service.profiles import WorkflowInfo
from amco_ray.service.station.image_spec import ImageSpec, Upload
from amco_ray.service.station.limits import check_at_most, checked_spec
from amco_ray.service.station.picture_threads import measure_work, on_picture_thread


class Img2Img(DrawingBody):
    """A request to redraw pictures, or their masked parts."""

    init_images: list[str] = Field(min_length=1)
    mask: str = ""
    denoising_strength: float = Field(0.75, ge=0, le=1, description="0 gives the picture back.")
    mask_blur: float = Field(4, ge=0, le=256)
    inpainting_mask_invert: bool = False
    inpainting_fill: int = Field(1, ge=0, le=3)
    inpaint_full_res: bool = Field(True, description="With a mask, keep the picture's own size.")

    async def _with_route_fields(
        self, spec: ImageSpec, workflow: WorkflowInfo | None, limits: Limits
    ) -> ImageSpec:
        given = len(self.init_images)
        check_at_most("init_images", given, limits.images, "images")
        if given > 1 and (self.n_iter > 1 or self.batch_size < given):
            message = f"{given} init_images need a batch_size of {given}, and an n_iter of 1"
            raise FieldError(message, "init_images")
        images = [await _upload(text, "init_images") for text in self.init_images]
        names_a_strength = "denoising_strength" in self.model_fields_set
        workflow_sets_strength = workflow and workflow.needs_picture and not names_a_strength
        spec = replace(
            spec,
            count=given if given > 1 else spec.count,
            images=tuple(images),
            strength=None if workflow_sets_strength else self.denoising_strength,
            forgiving=True,
        )
        return await self._with_mask(spec, limits) if self.mask else spec

    async def _with_mask(self, unmasked: ImageSpec, limits: Limits) -> ImageSpec:
        size = None if self.inpaint_full_res else unmasked.size
        spec = replace(unmasked, size=size, soft_mask=True)
        await checked_spec(spec, limits)  # before the mask is decoded, which is slow
        data = (await _upload(self.mask, "mask")).data
        mask = await on_picture_thread(await measure_work(data), self._convert_mask, data, limits)
        if mask is None:
            if spec.strength == 0:  # nothing is redrawn
                return spec
            blank = "The mask is blank, so it was not used, and the whole picture was redrawn."
            return replace(unmasked, warnings=(*spec.warnings, blank))
        if self.inpainting_fill != 1 and self.denoising_strength < 1:
            unused = "inpainting_fill has no effect here: the masked part starts from the original."
            spec = replace(spec, warnings=(*spec.warnings, unused))
        return replace(spec, masks=(Upload("", mask),))

    def _convert_mask(self, data: bytes, limits: Limits) -> bytes | None:
        """The mask as a blurred grey picture in which white repaints, or None if it is blank.

        If it has transparent parts, the opaque ones repaint, which is the reverse of OpenAI's rule.
        """
        try:
            picture = open_picture(data, "the mask", limits.input_pixels)
        except UserError as error:
            raise FieldError(str(error), "mask") from None
        image = picture.image()
        if picture.alpha is not None and picture.alpha.min() < 255:
            image = image.getchannel("A")
        mask = image.convert("L")
        if self.inpainting_mask_invert:
            mask = ImageOps.invert(mask)
        mask = mask.filter(ImageFilter.GaussianBlur(self.mask_blur))
        return encode_without_metadata(mask) if mask.getbbox() else None


async def _upload(text: str, field: str) -> Upload:
    return Upload("", await asyncio.to_thread(decode_data, text, field))
