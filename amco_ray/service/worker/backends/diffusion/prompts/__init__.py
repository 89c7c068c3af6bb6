"""Turning a request's prompts into what the denoiser is conditioned on at each step."""

from amco_ray.service.worker.backends.diffusion.prompts.encoded import (
    EncodedPrompt,
    StepConditioning,
)
from amco_ray.service.worker.backends.diffusion.prompts.encoder import EmbeddingFiles, PromptEncoder
from amco_ray.service.worker.backends.diffusion.prompts.text_encoders import Conditioning

__all__ = ["Conditioning", "EmbeddingFiles", "EncodedPrompt", "PromptEncoder", "StepConditioning"]
