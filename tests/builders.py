"""Small values for tests."""

import base64
import io

import numpy as np
from PIL import Image

from amco_ray.core.task import Task, View
from amco_ray.policy.file import Design, PolicyFile
from amco_ray.policy.network import Layer


def view_of(wait_s, whole_s, setup_s=0.0, batch=1000, load=0.0, tasks=None, seed=0):
    wait_s = np.array(wait_s, float)
    backlog_s = np.where(np.isfinite(wait_s), wait_s, 0)
    return View(
        wait_s=wait_s,
        whole_s=np.array(whole_s, float),
        setup_s=np.zeros(len(wait_s)) + setup_s,
        batch=np.full(len(wait_s), batch),
        backlog_s=backlog_s,
        backlog=backlog_s.copy(),
        tasks=np.array(backlog_s > 0 if tasks is None else tasks, float),
        load=load,
        rng=np.random.default_rng(seed),
    )


def task_of(images=0, station=0, deadline_s=1e9):
    return Task(station, 1.0, images, deadline_s)


def random_policy_file(method="adqn", nodes=5, state="paper", seed=0):
    design = Design(method=method, nodes=nodes, state=state, split="cwa")
    rng, stations = np.random.default_rng(seed), 1 if design.shared else nodes
    layers = [
        Layer(rng.normal(size=(stations, outputs, inputs)), rng.normal(size=(stations, outputs)))
        for inputs, outputs in ((len(design.features), 8), (8, design.outputs))
    ]
    return PolicyFile(design, layers, {})


def saved(image, image_format="PNG", **options):
    buffer = io.BytesIO()
    image.save(buffer, image_format, **options)
    return buffer.getvalue()


def opened(data):
    return Image.open(io.BytesIO(base64.b64decode(data) if isinstance(data, str) else data))


def noise(width=64, height=64, seed=0):
    return Image.fromarray(
        np.random.default_rng(seed).integers(0, 256, (height, width, 3), "uint8")
    )


def box_mask(size=(64, 64), box=(16, 16, 48, 48)):
    mask = Image.new("L", size)
    mask.paste(255, box)
    return mask


def difference(first, second):
    return np.abs(np.asarray(first, int) - np.asarray(second, int)).max()
