"""Encoding a request's prompts once for all of its batches."""

import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from amco_ray.prompts.embedding_names import escape_mentions
from amco_ray.prompts.schedule import may_change
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.backends.diffusion.prompts.embeddings import Embedding, read_embedding
from amco_ray.service.worker.backends.diffusion.prompts.encoded import EncodedPrompt, Wordings
from amco_ray.service.worker.backends.diffusion.prompts.text_encoders import (
    PromptSpec,
    TextEncoders,
)
from amco_ray.service.worker.library.families import ModelFamily
from amco_ray.service.worker.library.finding import FileStamp

_CACHED_PROMPTS = 32
_CACHED_BYTES = 128 * 2**20
_AND = re.compile(r"\bAND\b")
_EMBEDDING_TAG = re.compile(r"\bembedding:[\w./-]{1,80}", re.IGNORECASE)

EmbeddingFiles = Mapping[str, tuple[Path, FileStamp]]


class PromptEncoder:
    """A pipeline's text encoders, with a cache, so that a prompt's batches encode it only once."""

    def __init__(self, pipeline: Any, family: ModelFamily, device: str = "cpu") -> None:
        self._family = family
        self._encoders = TextEncoders(pipeline, family, device)
        self._zeros_for_empty = bool(pipeline.config.get("force_zeros_for_empty_prompt"))
        self._cache: OrderedDict[tuple[object, ...], EncodedPrompt] = OrderedDict()

    def encode(
        self,
        request: DrawRequest,
        loras_key: tuple[object, ...],
        embedding_files: EmbeddingFiles,
        on_wording: Callable[[], None] = lambda: None,
    ) -> EncodedPrompt:
        """`loras_key` stands for the LoRAs in use, since they can change the text encoders.

        A prompt whose words change can take long, so `on_wording` is told of each wording.
        """
        guided = request.guidance_scale > 1 and not self._family.embedded_guidance
        passes: list[tuple[int, int | None]] = [(request.steps, None)]
        if request.hires:
            passes.append((request.hires.steps, request.steps))
        steps_matter = may_change(request.prompt) or may_change(request.negative_prompt)
        key = (
            request.prompt,
            request.negative_prompt if guided else None,
            request.prompt_syntax,
            request.clip_skip,
            tuple((name, embedding_files.get(name)) for name in request.embeddings),
            (*passes, request.strength) if steps_matter else None,
            loras_key,
        )
        if key not in self._cache:
            prompt = self._prepare(request, guided, embedding_files)
            # Now, so that its warnings are known and no encoder runs between the denoiser's steps.
            for steps, first_pass_steps in passes:
                prompt.for_pass(steps, first_pass_steps, on_wording)
            self._cache[key] = prompt
            self._evict()
        self._cache.move_to_end(key)
        return self._cache[key]

    def clear_cache(self) -> None:
        """Free the encoded prompts, which are on the device."""
        self._cache.clear()

    def _evict(self) -> None:
        """Drop the oldest prompts while the cache is too full. The newest always stays."""
        while len(self._cache) > 1 and (
            len(self._cache) > _CACHED_PROMPTS
            or sum(prompt.nbytes for prompt in self._cache.values()) > _CACHED_BYTES
        ):
            self._cache.popitem(last=False)

    def _prepare(self, request: DrawRequest, guided: bool, files: EmbeddingFiles) -> EncodedPrompt:
        plain = request.prompt_syntax == "plain"
        warnings = []
        embeddings = {}
        if not plain:
            for name in request.embeddings:
                try:
                    embeddings[name] = self._read_embedding(name, files)
                except ValueError as error:
                    warnings.append(f'The embedding "{name}" was read as text, because {error}.')
            warnings += _syntax_warnings(request, guided)
        max_skip = self._encoders.max_clip_skip
        if max_skip and request.clip_skip and request.clip_skip > max_skip:
            warnings.append(
                f"CLIP skip {request.clip_skip} was lowered to {max_skip} for a text encoder that "
                "has no more layers."
            )

        spec = PromptSpec(
            label="prompt",
            written=request.prompt,
            plain=plain,
            clip_skip=request.clip_skip,
            embeddings=embeddings,
        )
        zero_negative = guided and self._zeros_for_empty and not request.negative_prompt
        negative = None
        if guided and not zero_negative:
            negative_spec = spec._replace(label="negative prompt", written=request.negative_prompt)
            negative = Wordings(self._encoders, negative_spec)
        return EncodedPrompt(Wordings(self._encoders, spec), negative, zero_negative, warnings)

    def _read_embedding(self, name: str, files: EmbeddingFiles) -> Embedding:
        if not self._encoders.embedding_widths:
            raise ValueError("this family of models takes no embeddings")
        if name not in files:
            raise ValueError("the worker does not have its file")
        path, _ = files[name]
        return read_embedding(path, self._encoders.embedding_widths)


def _syntax_warnings(request: DrawRequest, guided: bool) -> list[str]:
    """Warnings of what looks like syntax, and is read as text."""
    warnings = []
    if _AND.search(request.prompt):
        warnings.append("AND does not combine prompts here. It was read as a word.")
    for text in (request.prompt, request.negative_prompt if guided else ""):
        if unknown := _EMBEDDING_TAG.search(escape_mentions(text, request.embeddings)):
            warnings.append(f'"{unknown[0]}" names no known embedding, and was read as text.')
    return list(dict.fromkeys(warnings))
