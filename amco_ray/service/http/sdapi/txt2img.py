"""The body of txt2img, with its hires fix, and the ImageSpec that it stands for."""

import re
from dataclasses import replace
from typing import Any

from pydantic import Field

from amco_ray.errors import FieldError
from amco_ray.pictures.upscalers import Upscaler, upscaler_named
from amco_ray.service.config import Limits
from amco_ray.service.http.sdapi.requests import LONGEST_SIDE, DrawingBody
from amco_ray.service.http.sdapi.settings import MAX_WARNINGS
from amco_ray.service.profiles import WorkflowInfo
from amco_ray.service.station.image_spec import (
    MAX_HIRES_SCALE,
    MIN_HIRES_STRENGTH,
    Hires,
    ImageSpec,
)

_HIRES_FIELD = re.compile(r"enable_hr|hr_.*|denoising_strength")


class Txt2Img(DrawingBody):
    """A request for images from a prompt."""

    enable_hr: bool = False
    hr_scale: float = 2.0
    hr_resize_x: int = Field(0, description="In place of hr_scale. 0 follows from the other side.")
    hr_resize_y: int = 0
    hr_second_pass_steps: int = Field(0, description="0 is as many as the first pass has.")
    hr_upscaler: str = ""
    denoising_strength: float = Field(0.75, description="Of the second pass.")

    @classmethod
    def normalise(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Drop the fields of hires fix while it is off, since clients then send any values."""
        fields = super().normalise(fields)
        if fields.get("enable_hr"):
            return fields
        return {name: value for name, value in fields.items() if not _HIRES_FIELD.fullmatch(name)}

    async def _with_route_fields(
        self, spec: ImageSpec, workflow: WorkflowInfo | None, limits: Limits
    ) -> ImageSpec:
        if not self.enable_hr:
            return spec
        size = None
        if self.hr_resize_x or self.hr_resize_y:
            size = (self.hr_resize_x, self.hr_resize_y)
        self._check_within("hr_resize_x", 0, LONGEST_SIDE)
        self._check_within("hr_resize_y", 0, LONGEST_SIDE)
        self._check_within("hr_second_pass_steps", 0, limits.steps)
        self._check_within("denoising_strength", 0, 1)
        if not size:
            self._check_within("hr_scale", 1, MAX_HIRES_SCALE)

        upscaler, warnings = self._upscaler()
        if self.denoising_strength < MIN_HIRES_STRENGTH:
            warnings.append(f"denoising_strength was raised to {MIN_HIRES_STRENGTH}, its least.")
        warnings += [
            f"{name[:60]} was ignored: the second pass has the settings of the first."
            for name, value in (self.model_extra or {}).items()
            if name.startswith(("hr_", "firstphase_"))
            and self._differs_from_first_pass(name, value, spec)
        ][:MAX_WARNINGS]
        hires = Hires(
            scale=Hires.scale if size else self.hr_scale,
            strength=max(self.denoising_strength, MIN_HIRES_STRENGTH),
            steps=self.hr_second_pass_steps or None,
            upscaler=upscaler,
            size=size,
        )
        return replace(spec, hires=hires, warnings=(*spec.warnings, *warnings))

    def _check_within(self, field: str, minimum: float, maximum: float) -> None:
        if not minimum <= getattr(self, field) <= maximum:
            raise FieldError(f"{field}: must be from {minimum} to {maximum}", field)

    def _upscaler(self) -> tuple[Upscaler, list[str]]:
        if upscaler := upscaler_named(self.hr_upscaler or Hires.upscaler):
            return upscaler, []
        if self.hr_upscaler.lower() == "none":  # which leaves AUTOMATIC1111 with Lanczos too
            return "Lanczos", []
        return "Lanczos", [
            f"There is no upscaler {self.hr_upscaler[:60]!r} here; Lanczos was used."
        ]

    def _differs_from_first_pass(self, name: str, value: Any, spec: ImageSpec) -> bool:
        """Whether a setting of the second pass asks for anything that the first does not have."""
        if isinstance(value, list) and len(value) == 1:  # as Forge has its modules
            value = value[0]
        if not value or (isinstance(value, str) and value.startswith("Use same")):
            return False
        first_pass = {
            "hr_prompt": self.prompt,
            "hr_negative_prompt": self.negative_prompt,
            "hr_sampler_name": self.sampler_name or self.sampler_index,
            "hr_scheduler": self.scheduler or "Automatic",
            "hr_checkpoint_name": spec.model,
            "hr_cfg": self.cfg_scale,
            "hr_distilled_cfg": self.distilled_cfg_scale,
        }
        first = first_pass.get(name)
        if isinstance(value, str) and isinstance(first, str):
            return value.lower() != first.lower()
        return bool(value != first)
