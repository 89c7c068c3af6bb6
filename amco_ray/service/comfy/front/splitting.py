"""Cutting a batch into parts that give the very pictures of the whole.

One generator draws a whole batch's noise. LatentFromBatch makes a sampler draw it image by image,
and keep only some. That is the same only where each image is treated alone, no more noise is added
on the way, and an image's noise fills whole blocks of the generator's. So every node must be known.
"""

from typing import Any, NamedTuple

from amco_ray.service.comfy.graph import Graph, Link, Node

PART_NODE = "amco-part"
PART_CLASS = "LatentFromBatch"
MAX_SPLIT_IMAGES = 64  # the most that this node takes
SPLITTABLE_SAMPLERS = ("euler", "heun", "lms", "dpm_2", "dpmpp_2m", "ddim", "uni_pc", "uni_pc_bh2")
_NOISE_BLOCK = 16  # torch draws normal numbers on a CPU in blocks of so many
_LATENT_CHANNELS = {"EmptyLatentImage": 4, "EmptySD3LatentImage": 16}
_SAMPLERS = ("KSampler", "KSamplerAdvanced", "SamplerCustom", "SamplerCustomAdvanced")
_OUTPUTS = ("SaveImage", "PreviewImage")
_IMAGE_BY_IMAGE = (
    *_SAMPLERS,
    *_OUTPUTS,
    *("LatentUpscale", "LatentUpscaleBy", "VAEDecode", "VAEDecodeTiled"),
    *("ImageScale", "ImageScaleBy", "ImageInvert"),
)
_SAME_FOR_EVERY_IMAGE = (
    *("CheckpointLoaderSimple", "UNETLoader", "CLIPLoader", "DualCLIPLoader", "TripleCLIPLoader"),
    *("VAELoader", "LoraLoader", "LoraLoaderModelOnly", "CLIPSetLastLayer", "CLIPTextEncode"),
    *("CLIPTextEncodeSDXL", "CLIPTextEncodeFlux", "ConditioningConcat", "ConditioningCombine"),
    *("ConditioningZeroOut", "FluxGuidance", "ModelSamplingDiscrete", "ModelSamplingSD3"),
    *("ModelSamplingFlux", "ModelSamplingAuraFlow", "KSamplerSelect", "RandomNoise"),
    *("BasicGuider", "CFGGuider", "BasicScheduler", "KarrasScheduler"),
    *("PrimitiveInt", "PrimitiveFloat", "PrimitiveString", "PrimitiveStringMultiline"),
)


class SplittableBatch(NamedTuple):
    """A batch whose images may be drawn on different servers."""

    latent_node: str
    images: int


def splittable_batch(graph: Graph) -> SplittableBatch | None:
    """The graph's batch, or None if it must run whole.

    The graph must hold only the nodes that will run, and have no cycle.
    """
    latents = [
        node_id for node_id, node in graph.nodes.items() if node.class_type in _LATENT_CHANNELS
    ]
    if len(latents) != 1 or PART_NODE in graph.nodes:
        return None
    (latent,) = latents
    images = graph.nodes[latent].inputs.get("batch_size")
    if not (isinstance(images, int) and 1 < images <= MAX_SPLIT_IMAGES):
        return None
    after_latent = graph.descendants(latent)
    for node_id, node in graph.nodes.items():
        known = _IMAGE_BY_IMAGE if node_id in after_latent else _SAME_FOR_EVERY_IMAGE
        if node_id != latent and not (node.class_type in known and _allows_splitting(graph, node)):
            return None
    return SplittableBatch(latent, images)


def with_only_images(nodes: dict[str, Any], latent_node: str, images: range) -> dict[str, Any]:
    """The nodes, as /prompt takes them, changed to draw only some of the batch."""
    whole = [latent_node, 0]
    part = [PART_NODE, 0]
    changed = {}
    for node_id, node in nodes.items():
        relinked = {
            name: part if value == whole else value for name, value in node["inputs"].items()
        }
        changed[node_id] = node | {"inputs": relinked}
    inputs = {"samples": whole, "batch_index": images.start, "length": len(images)}
    return changed | {PART_NODE: {"class_type": PART_CLASS, "inputs": inputs}}


def _allows_splitting(graph: Graph, node: Node) -> bool:
    if node.inputs.get("sampler_name", "euler") not in SPLITTABLE_SAMPLERS:
        return False
    if node.class_type in _SAMPLERS:
        values = _values_in_one_image(graph, node.inputs.get("latent_image"))
        return values is not None and values % _NOISE_BLOCK == 0
    return "%batch_num%" not in str(node.inputs.get("filename_prefix"))


def _values_in_one_image(graph: Graph, latent: object) -> int | None:
    """How many numbers one image's latent has here, or None if its size is not known."""
    scales: list[Any] = []
    size: list[Any] | None = None
    while isinstance(latent, Link) and (node := graph.nodes.get(latent.node)):
        if size is None and "width" in node.inputs:
            size = [node.inputs["width"], node.inputs.get("height")]
        elif size is None and "scale_by" in node.inputs:
            scales.insert(0, node.inputs["scale_by"])
        if node.class_type in _LATENT_CHANNELS:
            if not size or not all(_is_usable_number(number) for number in (*size, *scales)):
                return None
            # An upscale takes a side of less than 64 to be 64.
            if min(size) < 64 and size != [node.inputs["width"], node.inputs.get("height")]:
                return None
            width, height = (int(side) // 8 for side in size)
            for scale in scales:
                width, height = round(width * scale), round(height * scale)
            return _LATENT_CHANNELS[node.class_type] * width * height
        latent = node.inputs.get("latent_image", node.inputs.get("samples"))
    return None


def _is_usable_number(value: object) -> bool:
    return isinstance(value, int | float) and 0 < value <= 2**16
