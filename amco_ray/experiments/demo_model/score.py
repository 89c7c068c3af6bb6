"""Score the demo model: `python -m amco_ray.experiments.demo_model.score SHEET.png`."""

from pathlib import Path

import numpy as np
import typer
from PIL import Image

from amco_ray.experiments.contact_sheet import contact_sheet
from amco_ray.experiments.demo_model.scenes import SHAPES, SIDE, Scene
from amco_ray.files.disk import write_bytes
from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.library.families import DEMO_GUIDANCE

_SHOWN = 12


def sample(count: int, seed: int = 1) -> list[tuple[Scene, Image.Image]]:
    """Random prompts, drawn as the service would with its defaults."""
    from amco_ray.service.worker.backends.diffusion.backend import (
        DiffusionBackend,
    )  # warns as it loads

    config, rng = ServiceConfig(), np.random.default_rng(seed)
    backend = DiffusionBackend(config, config.node("scorer"))
    samples = []
    for index in range(count):
        scene, guidance = Scene.random(rng), DEMO_GUIDANCE
        order = DrawRequest(scene.prompt(), "", SIDE, SIDE, config.steps, guidance, (index,))
        samples.append((scene, backend.draw(order, lambda: None)[0][0]))
    return samples


def main(sheet: Path, count: int = 100) -> None:
    set_verbosity(False)
    samples = sample(count)
    rows = {
        shape: [(image, f"{s.colour}/{s.background}") for s, image in samples if s.shape == shape]
        for shape in SHAPES
    }
    write_bytes(sheet, contact_sheet({shape: row[:_SHOWN] for shape, row in rows.items()}))
    right = sum(scene.colours_match(image) for scene, image in samples)
    print(f"{right} of {count} samples have both colours right")


if __name__ == "__main__":
    typer.run(main)
