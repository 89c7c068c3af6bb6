"""How far a picture moves with the batch that it is drawn in, for each dtype."""

import numpy as np

from amco_ray.experiments.demo_model.scenes import Scene
from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.service.config import load_service
from amco_ray.service.messages import DrawRequest
from benchmarks.progress import counted

PROMPTS, BATCH = 2, 8


def main():
    set_verbosity(False)
    from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend

    for dtype in ("float32", "bfloat16", "float16"):
        config, rng, gaps = load_service(dtype=dtype), np.random.default_rng(0), []
        backend = DiffusionBackend(config, config.node("n"))
        for _ in counted(dtype, range(PROMPTS)):
            request = DrawRequest(
                Scene.random(rng).prompt(), "", 64, 64, 20, 2.0, tuple(range(BATCH))
            )
            for index, together in enumerate(backend.draw(request, lambda: None)):
                (alone,) = backend.draw(request.part([index]), lambda: None)
                gaps.append(np.abs(np.asarray(together.image, int) - np.asarray(alone.image)))
        worst = max(gap.mean() for gap in gaps)
        print(f"{dtype}: at most {np.max(gaps)} of 255; the worst picture's mean is {worst:.2f}")


if __name__ == "__main__":
    main()
