"""A guided step and a decode of full-size SD 1.5, beside OpenVINO and the cores' limit.

Random weights, at 512 × 512, all in one dtype. Needs `pip install openvino`.
"""

import argparse
import copy
import functools
import sys

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from amco_ray.service.worker.backends.diffusion.cpu_kernels.products import product
from amco_ray.service.worker.backends.diffusion.denoiser import Denoiser
from amco_ray.service.worker.backends.diffusion.devices import choose_dtype
from amco_ray.service.worker.backends.diffusion.loading import prefers_channels_last
from benchmarks.progress import clocked, counted
from benchmarks.sd15 import build_unet, build_vae
from benchmarks.timing import timed

sys.modules["openvino_telemetry"] = None  # or OpenVINO would report its use
import openvino  # noqa: E402


class Plain(torch.nn.Module):
    def __init__(self, model, method="forward"):
        super().__init__()
        self.model, self.method = model, method

    def forward(self, *inputs):
        return getattr(self.model, self.method)(*inputs, return_dict=False)[0]


def in_openvino(model, inputs, dtype):
    shapes = [list(each.shape) for each in inputs]
    settings = {"INFERENCE_PRECISION_HINT": "bf16" if dtype == torch.bfloat16 else "f32"}
    with clocked("Converting to OpenVINO"):
        converted = openvino.convert_model(model, example_input=inputs, input=shapes)
        compiled = openvino.compile_model(converted, "CPU", settings)
    return lambda: torch.from_numpy(compiled([each.numpy() for each in inputs])[0])


def race(title, cases, limit_s, rounds):
    reference = cases["OpenVINO"]()
    apart = {name: (case() - reference).norm() / reference.norm() for name, case in cases.items()}
    rounds = counted(f"Rounds of {title}", range(rounds))
    times = np.array([[timed(case) for case in cases.values()] for _ in rounds])
    print(f"{title}: {limit_s:.1f} s at the matrix-multiply limit")
    for name, own in zip(cases, times.T, strict=True):
        ratios = own / times[:, 0]
        print(
            f"  {name}: {np.median(own):.2f} s, {np.median(ratios):.2f} of OpenVINO's "
            f"{ratios.round(2)}; {apart[name]:.2%} apart",
            flush=True,
        )


def limit_s(model, inputs, dtype):
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        model(*(each.to("meta") for each in inputs))
    square = torch.randn(3072, 3072, dtype=dtype)
    ways = (torch.matmul, product)  # in float32, MKL's and oneDNN's
    best_s = min(timed(functools.partial(way, square, square)) for way in ways * 3)
    return counter.get_total_flops() / (2 * 3072**3) * best_s


def step_cases(unet, inputs):
    """All three share the module's weights."""
    arguments = {
        "sample": inputs[0].to(unet.dtype),
        "timestep": inputs[1],
        "encoder_hidden_states": inputs[2].to(unet.dtype),
        "return_dict": False,
    }
    default = Denoiser(unet, "unet")
    del unet.forward
    compiled = Denoiser(unet, "unet")
    del unet.forward
    with clocked("Compiling"), compiled.compiling():
        took_s = timed(lambda: compiled.run(arguments))
    print(f"{unet.dtype}; compiling and timing the graph took {took_s:.0f} s", flush=True)
    return {
        "diffusers": lambda: unet(**arguments)[0],
        "the default": lambda: default.run(arguments),
        "compile: true": lambda: compiled.run(arguments),
    }


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtype", default="auto", choices=["auto", "float32", "bfloat16"])
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    dtype = choose_dtype(options.dtype, "cpu")
    layout = torch.channels_last if prefers_channels_last("cpu", dtype) else torch.contiguous_format
    with torch.device("meta"):
        outlines = Plain(build_unet()), Plain(build_vae(), "decode")

    unet = build_unet().eval()
    inputs = (torch.randn(2, 4, 64, 64), torch.tensor(500.0), torch.randn(2, 77, 768))
    steps = {"OpenVINO": in_openvino(Plain(unet), inputs, dtype)}
    steps |= step_cases(copy.deepcopy(unet).to(dtype, memory_format=layout), inputs)
    race("a step", steps, limit_s(outlines[0], inputs, dtype), options.rounds)

    vae = build_vae().eval()
    latents = torch.randn(1, 4, 64, 64)
    decodes = {"OpenVINO": in_openvino(Plain(vae, "decode"), (latents,), dtype)}
    own_vae = copy.deepcopy(vae).to(dtype, memory_format=layout)
    decodes["the default"] = lambda: own_vae.decode(latents.to(dtype)).sample
    race("a decode", decodes, limit_s(outlines[1], (latents,), dtype), options.rounds)


if __name__ == "__main__":
    main()
