"""From a caller's ImageSpec to a DrawRequest for the workers, and back to finished pictures.

A picture is what the caller gets, and an image is what the model draws. Usually a picture needs
one image. One that is repainted needs an image for each crop around its mask.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from amco_ray.errors import FieldError
from amco_ray.pictures.embedded_text import with_parameters
from amco_ray.pictures.encoding import encode
from amco_ray.pictures.picture import Size, format_size
from amco_ray.pictures.recipes import Generation, PictureRecipe, Redrawing, open_trusted
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import DrawRequest, EncodedImage, HiresPass
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.station.image_spec import BUILT_IN_VAE, ImageSpec
from amco_ray.service.station.parameters import parameters_text
from amco_ray.service.station.picture_recipes import recipes_for
from amco_ray.service.station.picture_threads import on_picture_thread
from amco_ray.service.station.results import ImageResult

_IMAGE_TO_IMAGE_STRENGTH = 0.75


class DrawnImage(NamedTuple):
    """An image that has come back from a worker, and is not yet part of a picture."""

    encoded: EncodedImage
    seed: int
    node: str
    helpers: tuple[str, ...]


@dataclass(frozen=True)
class PreparedRequest:
    """A request that is ready to be planned: its names are looked up, and its uploads decoded."""

    spec: ImageSpec
    """The caller's request, with the model's defaults filled in, and with every warning so far."""
    model: ModelInfo
    draw_request: DrawRequest
    """It has all the images of the first picture, then those of the second, and so on."""
    recipes: list[PictureRecipe]
    """One for each picture."""
    pixels_or_bytes: list[int]
    """For each picture, its pixels or its upload's bytes. Large ones have threads of their own."""
    needs_assembly: bool
    """Whether the station must resize or paste. If not, the workers send finished pictures."""
    png_parameters: bool
    """Whether a new picture's file gets the text that says how it was made."""

    def images_for(self, picture: int) -> int:
        return _count_images(self.recipes[picture])

    def request_without(self, pictures: Collection[int]) -> tuple[DrawRequest, list[int]]:
        """The request for all its other pictures, and which picture each of its images is for."""
        picture_of_image = [
            picture for picture in range(self.spec.count) for _ in range(self.images_for(picture))
        ]
        wanted = [
            image for image, picture in enumerate(picture_of_image) if picture not in pictures
        ]
        return self.draw_request.part(wanted), [picture_of_image[image] for image in wanted]

    def parameters(self, seed: int, size: Size) -> str:
        """The text that says how one of its pictures was made."""
        return parameters_text(self.spec, self.draw_request, self.model, seed, size)

    async def assemble_picture(self, index: int, images: Sequence[DrawnImage]) -> ImageResult:
        """One picture, from the images that were drawn for it: resized, or pasted back."""
        recipe = self.recipes[index]
        first = images[0]
        data = first.encoded.data
        warnings = [warning for image in images for warning in image.encoded.warnings]
        if self.needs_assembly:
            drawn = [image.encoded.data for image in images]
            data, encoding_warnings = await on_picture_thread(
                self.pixels_or_bytes[index], self._assemble_and_encode, recipe, drawn
            )
            warnings += encoding_warnings
        # A workflow may give another size than was asked for, as when it enlarges its picture.
        size = open_trusted(data).size if self.model.workflow else recipe.size
        if size != recipe.size and not recipe.sources and recipe.warnings:
            # The recipe's warning would say that it was resized to the size that was asked for.
            change = f"drawn at {format_size(recipe.draw_size)}, not {format_size(recipe.size)}"
            warnings.append(f"The first pass was {change}, to fit the model's grid.")
        else:
            warnings += recipe.warnings
        # An edited picture keeps its own text.
        if self.png_parameters and not recipe.sources:
            text = self.parameters(first.seed, recipe.size)
            data, left_out = with_parameters(data, self.spec.output_format, size, text)
            warnings += left_out
        return ImageResult(
            index=index,
            data=data,
            size=size,
            seed=first.seed,
            node=first.node,
            flagged=any(image.encoded.flagged for image in images),
            crops=len(images),
            helpers=tuple(sorted({name for image in images for name in image.helpers})),
            warnings=tuple(warnings),
        )

    async def unchanged_picture(self, index: int, node: str) -> ImageResult:
        """One picture of a request whose strength is 0, for which nothing is drawn."""
        recipe = self.recipes[index]
        data, encoding_warnings = await on_picture_thread(
            self.pixels_or_bytes[index], self._assemble_and_encode, recipe, ()
        )
        return ImageResult(
            index=index,
            data=data,
            size=recipe.size,
            seed=self.draw_request.seeds[index],
            node=node,
            crops=0,
            warnings=(*recipe.warnings, *encoding_warnings),
        )

    def _assemble_and_encode(
        self, recipe: PictureRecipe, drawn: Sequence[bytes]
    ) -> tuple[bytes, tuple[str, ...]]:
        return encode(recipe.assemble(drawn), self.spec.output_format, self.spec.quality)


async def prepare(spec: ImageSpec, model: ModelInfo, config: ServiceConfig) -> PreparedRequest:
    """Decode the uploads and build the DrawRequest. `spec` has its defaults. Raises UserError."""
    assert spec.model and spec.steps and spec.guidance_scale is not None and spec.prompt_syntax
    recipes, pixels_or_bytes = await recipes_for(spec, model, config)
    usual_strength = _IMAGE_TO_IMAGE_STRENGTH if isinstance(recipes[0], Redrawing) else 1.0
    strength = usual_strength if spec.strength is None else spec.strength
    if strength and int(spec.steps * strength) < 1:
        message = f"steps × strength is {spec.steps} × {strength:g}, which is less than one step"
        raise FieldError(message, "strength")

    first = recipes[0]
    needs_assembly = not isinstance(first, Generation) or first.image_size != first.size
    seeds = spec.seeds or range(spec.seed, spec.seed + spec.count)
    seed_of_image = tuple(
        seed
        for seed, recipe in zip(seeds, recipes, strict=True)
        for _ in range(_count_images(recipe))
    )
    width, height = first.draw_size
    draw_request = DrawRequest(
        prompt=spec.prompt,
        negative_prompt=spec.negative_prompt,
        width=width,
        height=height,
        steps=spec.steps,
        guidance_scale=spec.guidance_scale,
        seeds=seed_of_image,
        strength=strength,
        sources=tuple(source for recipe in recipes for source in recipe.sources),
        output_format="png" if needs_assembly else spec.output_format,
        quality=100 if needs_assembly else spec.quality,
        model=spec.model,
        loras=spec.loras,
        sampler=spec.sampler,
        scheduler=spec.scheduler,
        clip_skip=spec.clip_skip,
        vae=spec.vae_file,
        hires=_hires_pass(spec, first),
        prompt_syntax=spec.prompt_syntax,
        embeddings=spec.embeddings,
        wants_built_in_vae=spec.vae == BUILT_IN_VAE,
        left_to_workflow=spec.left_to_workflow,
    )
    return PreparedRequest(
        spec=spec,
        model=model,
        draw_request=draw_request,
        recipes=recipes,
        pixels_or_bytes=pixels_or_bytes,
        needs_assembly=needs_assembly,
        png_parameters=config.png_parameters,
    )


def _hires_pass(spec: ImageSpec, recipe: PictureRecipe) -> HiresPass | None:
    if not spec.hires:
        return None
    assert isinstance(recipe, Generation) and spec.hires.steps
    width, height = recipe.image_size
    return HiresPass(width, height, spec.hires.strength, spec.hires.steps, spec.hires.upscaler)


def _count_images(recipe: PictureRecipe) -> int:
    """How many images the model draws for a picture: one from each source, or one from noise."""
    return len(recipe.sources) or 1
