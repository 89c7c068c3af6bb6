"""Turning a picture's `parameters` text into a request that draws it again, as `--like` does."""

import contextlib
import json
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from amco_ray.errors import UserError
from amco_ray.pictures.embedded_text import EmbeddedText
from amco_ray.pictures.framing import parse_size
from amco_ray.pictures.parameters import (
    EXACT_LORAS,
    EXACT_NEGATIVE_PROMPT,
    EXACT_PROMPT,
    LoraWeights,
    bare_name,
    one_line,
    read_parameters,
    shown_prompt,
    split_lora_tags,
    whole_characters,
)
from amco_ray.pictures.picture import Size, format_size
from amco_ray.pictures.upscalers import UPSCALERS

T = TypeVar("T")

# Release 0.2 wrote exactly these settings, and drew every prompt as plain text. Other programs
# write more.
_SETTINGS_OF_0_2 = ["Steps", "Sampler", "CFG scale", "Seed", "Size", "Model"]
# Features that change a picture, and that this service lacks. Each has a pattern for the start of
# its settings' names, as `bare_name` spells them.
_UNSUPPORTED_FEATURES = {
    "ADetailer": "adetailer",
    "ControlNet": "controlnet",
    "A variation seed": "variationseed|seedresize",
    "ENSD": "ensd",
    "Face restoration": "facerestoration",
    "A refiner": "refiner$",
    "A hypernetwork": "hypernet",
    "Tiling": "tiling|tileddiffusion",
    "A setting of the second pass alone": (
        "hires(checkpoint|sampler|scheduletype|prompt|negativeprompt|module)"
    ),
    "A setting of the sampler": (
        "eta(ddim)?$|sigma|schedule(minsigma|maxsigma|rho)|discardpenultimate|ngms|skipearlycfg"
        "|sgmnoisemultiplier|noiseschedule"
    ),
    "Another rule for emphasis": "emphasis",
    "Token merging": "tokenmerging",
    "An extension's guidance": "freeu|pag|sagenabled|dynamicthresholding|dynthres|cfgrescale",
    "Regional prompting": "rpactive",
    "Upscaling afterwards": "postprocessupscale|ultimatesdupscale|sdupscale",
    "A script": "script$",
}
# A setting with one of these values is switched off.
_NEUTRAL_VALUE = re.compile(r"|0|0\.0|none|false|original|default|use same.*", re.IGNORECASE)
_MAX_QUOTED_CHARACTERS = 60
_MAX_LISTED = 5
_MAX_VALUE_CHARACTERS = 100


class SamplerNames(Protocol):
    """The names of the service's samplers and schedules, as its `samplers` module gives them."""

    SCHEDULES: dict[str, str]

    def sampler_named(self, text: str) -> str: ...

    def schedule_named(self, text: str) -> str: ...


class TranslatedRequest(NamedTuple):
    """The fields of a request to /v1/images/generations, and a warning for what they leave out."""

    request: dict[str, Any]
    warnings: list[str]


def request_like(
    embedded: EmbeddedText, source: str, sampler_names: SamplerNames
) -> TranslatedRequest:
    """The request for a picture like the one that the text describes.

    Raises UserError, which calls the text `source`, if it has no settings. Numbers are not checked
    against their ranges, since the service does that.
    """
    text = embedded.parameters
    is_json = bool(re.match(r'\s*\{\s*"', text)) and "\nSteps:" not in text
    text_is_graph = is_json and re.search(r'"(class_type|nodes)"', text)
    if text_is_graph or (embedded.has_comfy_graph and not text):
        raise UserError(f"{source} holds a ComfyUI workflow, whose settings cannot be taken")
    if is_json:
        raise UserError(f"{source} holds JSON, and not settings as AUTOMATIC1111 writes them")
    reader = _RequestReader(embedded, source, sampler_names)
    request = reader.request()
    return TranslatedRequest(request, reader.warnings)


class _RequestReader:
    """Translates one text's settings, and collects a warning for each that it must leave out."""

    def __init__(self, embedded: EmbeddedText, source: str, sampler_names: SamplerNames) -> None:
        self._parameters = read_parameters(embedded.parameters, source)
        if not self._parameters.settings and not self._parameters.negative_prompt:
            raise UserError(f"{source} holds no settings, such as 'Steps: 20, Sampler: Euler a'")
        self._sampler_names = sampler_names
        self._settings = {
            bare_name(name): value for name, value in self._parameters.settings.items()
        }
        if embedded.is_from_picture and list(self._parameters.settings) == _SETTINGS_OF_0_2:
            self._settings["promptsyntax"] = "plain"
        self._is_from_this_service = "promptsyntax" in self._settings
        self.warnings: list[str] = []

    def request(self) -> dict[str, Any]:
        fields = self._prompts() | self._sampling() | self._size_and_hires()
        fields |= {
            "steps": self._read_setting("Steps", int),
            "guidance_scale": self._guidance(),
            "seed": self._read_setting("Seed", int),
            "model": self._settings.get("model") or None,
            "clip_skip": self._read_setting("Clip skip", _parse_clip_skip),
            "vae": self._vae(),
            "prompt_syntax": self._settings.get("promptsyntax") or "a1111",
        }
        self._warn_of_files()
        self._warn_of_features()
        return _without_none(fields)

    def _read_setting(self, name: str, convert: Callable[[str], T]) -> T | None:
        """A setting's value. None if it is missing, or, with a warning, if it cannot be read."""
        text = self._settings.get(bare_name(name))
        if not text:
            return None
        try:
            return convert(text[:_MAX_VALUE_CHARACTERS])
        except ValueError:
            self.warnings.append(f"{name}: {_quote(text)} is not known here, and was ignored.")
            return None

    def _prompts(self) -> dict[str, Any]:
        prompt, loras = self._prompt_and_loras()
        lora_fields = [
            _without_none({"name": name, "scale": scale, "text_scale": text_scale})
            for name, scale, text_scale in loras
        ]
        return {
            "prompt": prompt,
            "negative_prompt": self._negative_prompt() or None,
            "loras": lora_fields or None,
        }

    def _prompt_and_loras(self) -> tuple[str, list[LoraWeights]]:
        """The exact forms are used only if they agree with the shown prompt, which people edit."""
        shown = self._parameters.prompt
        if not self._is_from_this_service:
            shown = shown.strip()
        prompt, loras = split_lora_tags(shown)
        exact_prompt = self._parameters.settings.get(EXACT_PROMPT, prompt)
        try:
            exact_loras = _parse_exact_loras(self._parameters.settings[EXACT_LORAS])
        except (KeyError, ValueError, TypeError, OverflowError, RecursionError):
            exact_loras = loras
        if shown_prompt(exact_prompt, exact_loras).strip() == shown.strip():
            return exact_prompt, exact_loras
        return prompt, loras

    def _negative_prompt(self) -> str:
        """As with the prompt, the exact form is used only if it agrees with the shown one."""
        shown = self._parameters.negative_prompt
        if not self._is_from_this_service:
            shown = shown.strip()
        exact = self._parameters.settings.get(EXACT_NEGATIVE_PROMPT, shown)
        return exact if one_line(exact).strip() == shown.strip() else shown

    def _sampling(self) -> dict[str, Any]:
        """The sampler and the schedule.

        A name such as `DPM++ 2M Karras` is split in two, so that a caller can change either half.
        """
        sampler = None
        if self._settings.get("sampler", "").lower() != "default":
            sampler = self._read_setting("Sampler", self._sampler_names.sampler_named)
        schedule_key = "Schedule type" if "scheduletype" in self._settings else "Scheduler"
        schedule = self._read_setting(schedule_key, self._sampler_names.schedule_named)
        if not sampler:
            return {"scheduler": schedule}
        # The longest label is tried first, since `SGM Uniform` ends in `Uniform`.
        schedules = self._sampler_names.SCHEDULES.items()
        for name, label in sorted(schedules, key=lambda item: -len(item[1])):
            if sampler.endswith(f" {label}"):
                return {"sampler": sampler.removesuffix(f" {label}"), "scheduler": name}
        # Other programs name no schedule when they use the sampler's usual one. This service names
        # every schedule that a request had.
        if not schedule and not self._is_from_this_service:
            schedule = "automatic"
        return {"sampler": sampler, "scheduler": schedule}

    def _guidance(self) -> float | None:
        """Forge writes Flux's guidance as a setting of its own, beside a CFG scale of 1."""
        cfg_scale = self._read_setting("CFG scale", _finite_float)
        distilled = self._read_setting("Distilled CFG Scale", _finite_float)
        if distilled is None:
            return cfg_scale
        if cfg_scale is not None and cfg_scale > 1:
            self.warnings.append(
                f"CFG scale {cfg_scale:g} was ignored, since the distilled one is the guidance."
            )
        return distilled

    def _size(self) -> Size | None:
        """Civitai may give a width and a height in place of a size."""
        if size := self._read_setting("Size", parse_size):
            return size
        width = self._read_setting("Width", int)
        if width and (height := self._read_setting("Height", int)):
            return width, height
        return None

    def _size_and_hires(self) -> dict[str, Any]:
        size = self._size()
        strength = self._read_setting("Denoising strength", _finite_float)
        scale = self._read_setting("Hires upscale", _finite_float)
        final_size = self._read_setting("Hires resize", parse_size)
        if size and (first_pass_size := self._read_setting("First pass size", parse_size)):
            # In texts from 2022, `Size` is the final size, and a first pass of 0x0 is automatic.
            final_size = size
            size = first_pass_size if all(first_pass_size) else _old_first_pass_size(final_size)
        if final_size == (0, 0):
            final_size = None

        fields: dict[str, Any] = {"size": format_size(size) if size else None}
        if scale or final_size or "hiresupscaler" in self._settings:
            hires = {
                "scale": None if final_size else scale,
                "size": format_size(final_size) if final_size else None,
                "strength": strength,
                "steps": self._read_setting("Hires steps", int) or None,
                "upscaler": self._upscaler(),
            }
            fields["hires"] = _without_none(hires)
        elif strength is not None:
            self.warnings.append(
                "It was drawn from another picture, which its text does not hold, so this one "
                "starts from noise."
            )
        return fields

    def _upscaler(self) -> str:
        name = self._settings.get("hiresupscaler") or "Latent"
        known = {bare_name(upscaler): upscaler for upscaler in UPSCALERS} | {"none": "Lanczos"}
        if bare_name(name) in known:
            return known[bare_name(name)]
        nearest = "Latent" if name.lower().startswith("latent") else "Lanczos"
        self.warnings.append(
            f"There is no upscaler {_quote(name)} here; {nearest} takes its place."
        )
        return nearest

    def _vae(self) -> str | None:
        # Forge lists its VAE among its text encoders, as Module 1, Module 2 and so on.
        modules = [value for name, value in self._settings.items() if name.startswith("module")]
        vae_modules = (module for module in modules if "vae" in module.lower())
        vae = self._settings.get("vae") or next(vae_modules, None)
        if unused := [module for module in modules if module != vae]:
            self.warnings.append(f"The model's own parts take the place of {_quote_list(unused)}.")
        return vae

    def _warn_of_files(self) -> None:
        """Warn if the text names its files only by a hash, or by their pages on Civitai."""
        if not self._settings.get("model") and "modelhash" in self._settings:
            self.warnings.append("The text names its model only by a hash, so choose it yourself.")
        with contextlib.suppress(KeyError, ValueError, TypeError, AttributeError, RecursionError):
            resources = json.loads(self._settings["civitairesources"])
            titles = [
                whole_characters(str(item.get("modelName") or item["modelVersionId"]))
                for item in resources
            ]
            if titles and not self._settings.get("model"):
                self.warnings.append(
                    f"The text names its files only as Civitai does, so choose them yourself: "
                    f"{_quote_list(titles)}."
                )

    def _warn_of_features(self) -> None:
        """Warn of each setting that changed the picture, and that this service cannot follow."""
        in_use = [
            name
            for name, value in self._parameters.settings.items()
            if not _NEUTRAL_VALUE.fullmatch(value)
        ]
        if self._settings.get("hirescfgscale", "") not in ("", self._settings.get("cfgscale")):
            self.warnings.append("The second pass takes the first one's CFG scale here.")
        for feature, pattern in _UNSUPPORTED_FEATURES.items():
            if names := [name for name in in_use if re.match(pattern, bare_name(name))]:
                self.warnings.append(
                    f"{feature} is not supported, so {_quote_list(names)} was ignored."
                )
        is_from_webui = "version" in self._settings or "modelhash" in self._settings
        if is_from_webui and "seed" in self._settings and self._settings.get("rng") != "CPU":
            self.warnings.append(
                "Its noise was made on a GPU and ours is made on the CPU, so the same seed gives "
                "another picture."
            )


def _without_none(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _quote(text: str) -> str:
    return repr(text[:_MAX_QUOTED_CHARACTERS])


def _quote_list(texts: list[str]) -> str:
    more = f" and {len(texts) - _MAX_LISTED} more" if len(texts) > _MAX_LISTED else ""
    return ", ".join(map(_quote, texts[:_MAX_LISTED])) + more


def _finite_float(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(text)
    return number


def _parse_clip_skip(text: str) -> int | None:
    """ComfyUI's nodes count from the end with a minus sign. 0 means the model's default."""
    return abs(int(text)) or None


def _parse_exact_loras(text: str) -> list[LoraWeights]:
    loras = []
    for name, scale, text_scale in json.loads(text):
        if text_scale is not None:
            text_scale = _finite_float(text_scale)
        loras.append((whole_characters(str(name)), _finite_float(scale), text_scale))
    return loras


def _old_first_pass_size(size: Size) -> Size:
    """The picture's aspect ratio at the area of 512 × 512, rounded up to multiples of 64."""
    scale = 512 / math.sqrt(max(math.prod(size), 1))
    return math.ceil(size[0] * scale / 64) * 64, math.ceil(size[1] * scale / 64) * 64
