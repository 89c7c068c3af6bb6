"""A worker's memory over 200 switches among five models, each of which fills some 50 MB."""

import tempfile
from pathlib import Path

import psutil
from diffusers import UNet2DConditionModel

from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.service.config import load_service
from amco_ray.service.messages import DrawRequest, Lora
from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend
from tests.service.worker import tiny_models


def main():
    set_verbosity(False)
    with tempfile.TemporaryDirectory() as models, tempfile.TemporaryDirectory() as loras:
        pipeline = tiny_models.build("plain")
        for index in range(5):
            wide = {"block_out_channels": (96, 256)}
            pipeline.unet = UNet2DConditionModel.from_config(pipeline.unet.config, **wide)
            pipeline.save_pretrained(Path(models, str(index)))
        tiny_models.save_lora(pipeline, Path(loras, "style.safetensors"))
        config = load_service(models_dir=models, loras_dir=loras, max_loaded=2)
        backend, sizes = DiffusionBackend(config, config.node("n")), []
        for switch in range(201):
            order = DrawRequest(
                "", "", 32, 32, 1, 5, (0,), model=str(switch % 5), loras=(Lora("style"),)
            )
            backend.load(
                order,
                backend.memory_state().after_loading(order.shape, backend.profile.inventory, False),
            )
            backend.draw(order, lambda: None)
            sizes.append(psutil.Process().memory_info().rss // 2**20)
    print(f"after 20, 40, … switches: {sizes[20::20]} MB")


if __name__ == "__main__":
    main()
