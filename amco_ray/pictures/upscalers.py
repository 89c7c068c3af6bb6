"""The ways in which hires fix enlarges its first pass's result, by AUTOMATIC1111's names."""

from typing import Literal, get_args

Upscaler = Literal[
    "Latent",
    "Latent (antialiased)",
    "Latent (bicubic)",
    "Latent (bicubic antialiased)",
    "Latent (nearest)",
    "Latent (nearest-exact)",
    "Lanczos",
    "Nearest",
]
UPSCALERS: tuple[Upscaler, ...] = get_args(Upscaler)


def upscaler_named(name: str) -> Upscaler | None:
    """The upscaler of that name, in any case, or None if there is none."""
    wanted = name.strip().lower()
    return next((upscaler for upscaler in UPSCALERS if upscaler.lower() == wanted), None)
