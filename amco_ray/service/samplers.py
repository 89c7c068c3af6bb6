"""The samplers that a request can name, as AUTOMATIC1111 names them."""

import re
from typing import Any

_KARRAS = {"use_karras_sigmas": True}
_DPM = {"algorithm_type": "dpmsolver++", "solver_order": 2}
_SDE = {"algorithm_type": "sde-dpmsolver++", "solver_order": 2}
SAMPLERS: dict[str, tuple[str, dict[str, Any]]] = {
    "Euler": ("EulerDiscreteScheduler", {}),
    "Euler a": ("EulerAncestralDiscreteScheduler", {}),
    "DPM++ 2M": ("DPMSolverMultistepScheduler", _DPM),
    "DPM++ 2M Karras": ("DPMSolverMultistepScheduler", _DPM | _KARRAS),
    "DPM++ 2M SDE": ("DPMSolverMultistepScheduler", _SDE),
    "DPM++ 2M SDE Karras": ("DPMSolverMultistepScheduler", _SDE | _KARRAS),
    "DPM++ SDE": ("DPMSolverSinglestepScheduler", _SDE),
    "DPM++ SDE Karras": ("DPMSolverSinglestepScheduler", _SDE | _KARRAS),
    "DDIM": ("DDIMScheduler", {"clip_sample": False}),
    "UniPC": ("UniPCMultistepScheduler", {}),
    "LCM": ("LCMScheduler", {}),
}
"""Each one's scheduler in diffusers, and its settings."""


def sampler_named(text: str) -> str:
    def bare(name: str) -> str:
        return re.sub(r"[\s_-]", "", name.lower()).replace("pp", "++").replace("ancestral", "a")

    for name in SAMPLERS:
        if bare(name) == bare(text[:100]):
            return name
    raise ValueError(f"must be one of {', '.join(SAMPLERS)}, not {text[:40]!r}")
