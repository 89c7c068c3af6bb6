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

_SHOWN_PER_SHAPE = 12


def sample(count: int, seed: int = 1) -> list[tuple[Scene, Image.Image]]:
    """Random prompts, drawn as the service would with its defaults."""
    # Importing this prints warnings, so it waits until the verbosity has been set.
    from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend

    config = ServiceConfig()
    rng = np.random.default_rng(seed)
    backend = DiffusionBackend(config, config.node("scorer"))
    samples = []
    for index in range(count):
        scene = Scene.random(rng)
        request = DrawRequest(
            prompt=scene.prompt(),
            negative_prompt="",
            width=SIDE,
            height=SIDE,
            steps=config.steps,
            guidance_scale=DEMO_GUIDANCE,
            seeds=(index,),
        )
        (drawing,) = backend.draw(request, lambda: None)
        samples.append((scene, drawing.image))
    return samples


def main(sheet: Path, count: int = 100) -> None:
    set_verbosity(False)
    samples = sample(count)
    rows: dict[str, list[tuple[Image.Image, str]]] = {shape: [] for shape in SHAPES}
    for scene, image in samples:
        rows[scene.shape].append((image, f"{scene.colour}/{scene.background}"))
    write_bytes(
        sheet, contact_sheet({shape: row[:_SHOWN_PER_SHAPE] for shape, row in rows.items()})
    )
    right = sum(scene.colours_match(image) for scene, image in samples)
    print(f"{right} of {count} samples have both colours right")


if __name__ == "__main__":
    typer.run(main)
