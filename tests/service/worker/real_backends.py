"""Making a real backend, and using it as a worker does."""

import msgspec

from amco_ray.service.config import load_service
from amco_ray.service.rpc.interface import encode
from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend


def real_backend(**settings):
    """A backend with these settings. It draws in float32 unless they say otherwise."""
    config = load_service(**{"dtype": "float32"} | settings)
    return DiffusionBackend(config, config.node("n"))


def load(backend, request):
    """Load what the request needs, and keep in memory what a worker's queue would."""
    inventory = backend.profile.inventory
    keep = backend.memory_state().after_loading(request.shape, inventory, True)
    return backend.load(request, keep)


def load_and_draw(backend, request):
    """The request's images."""
    load(backend, request)
    return [drawing.image for drawing in backend.draw(request, lambda: None)]


def draw_with_helper(owner, helper, request):
    """Have the helper run a pass of every step. Returns the images, and how many steps it ran."""
    shared_steps = []

    def run_step(step):
        shared_steps.append(step)
        second = step.run_pass(1)
        as_sent = msgspec.msgpack.decode(encode(step.pack_first_pass()))
        first = step.unpack_result(helper.help(request, as_sent), second)
        return step.join(first, second)

    owner.run_step = run_step
    load_and_draw(helper, request)
    return load_and_draw(owner, request), len(shared_steps)
