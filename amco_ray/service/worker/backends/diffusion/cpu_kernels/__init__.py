"""Quicker ways to run a large denoiser's layers on a CPU. They change only how sums are rounded.

They are chosen by the CPU's features and the tensors' shapes, and never by timing, so that a seed
keeps its picture. None keeps a copy of a weight, so none can miss a LoRA that is merged later.
"""

from amco_ray.service.worker.backends.diffusion.cpu_kernels.choice import CpuKernels, kernels_for

__all__ = ["CpuKernels", "kernels_for"]
