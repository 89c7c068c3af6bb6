"""Random LoRA files of each kind in kohya's layout, for any pipeline.

Each writer also works out what its tensors mean, index by index from the papers' definitions.
"""

import functools
import itertools

import torch
from safetensors.torch import save_file

PARTS = ("unet", "transformer", "text_encoder", "text_encoder_2", "text_encoder_3")


def _low_rank(random, shape, rank):
    up = random(shape[0], rank)
    down = random(rank, *shape[1:])
    return up, down, torch.einsum("or,ri...->oi...", up, down)


def _tucker(random, shape, rank):
    """LyCORIS' layout, in which both matrices have the rank first."""
    up = random(rank, shape[0])
    down = random(rank, shape[1])
    core = random(rank, rank, *shape[2:])
    return up, down, core, torch.einsum("ao,bi,ab...->oi...", up, down, core)


def _has_kernel(shape):
    return shape[2:].numel() > 1


def _lora(random, shape, rank, tucker=False):
    point = (1,) * len(shape[2:])  # a convolution's matrices are stored as 1 × 1 kernels
    if tucker and _has_kernel(shape):
        up, down, core, change = _tucker(random, shape, rank)
        tensors = {"lora_mid.weight": core, "lora_down.weight": down.reshape(*down.shape, *point)}
        return tensors | {"lora_up.weight": up.T.reshape(-1, rank, *point)}, change
    up, down, change = _low_rank(random, shape, rank)
    return {"lora_up.weight": up.reshape(*up.shape, *point), "lora_down.weight": down}, change


def _factored(random, shape, rank, kind, number, tucker):
    name = f"{kind}_w{number}"
    if tucker and _has_kernel(shape):
        up, down, core, matrix = _tucker(random, shape, rank)
        return {f"{name}_a": up, f"{name}_b": down, f"{kind}_t{number}": core}, matrix
    up, down, matrix = _low_rank(random, shape, rank)
    return {f"{name}_a": up, f"{name}_b": down.flatten(1)}, matrix


def _loha(random, shape, rank, tucker=False):
    first_tensors, first = _factored(random, shape, rank, "hada", 1, tucker)
    second_tensors, second = _factored(random, shape, rank, "hada", 2, tucker)
    return first_tensors | second_tensors, first * second


def _lokr(random, shape, rank, factored=(2,), tucker=False):
    """`factored` says which of the two matrices are of low rank."""
    blocks = [next(count for count in (4, 3, 2, 1) if size % count == 0) for size in shape[:2]]
    shapes = {1: blocks, 2: [shape[0] // blocks[0], shape[1] // blocks[1], *shape[2:]]}
    tensors = {}
    matrices = []
    for number, sizes in shapes.items():
        if number in factored:
            factors, matrix = _factored(random, torch.Size(sizes), rank, "lokr", number, tucker)
        else:
            matrix = random(*sizes)
            factors = {f"lokr_w{number}": matrix}
        tensors |= factors
        matrices.append(matrix)
    return tensors, torch.einsum("ab,cd...->acbd...", *matrices).reshape(shape)


def _full(random, shape, rank):
    change = random(*shape)
    return {"diff": change}, change


_WRITERS = {
    "lora": _lora,  # leaves out convolutions with a kernel, as kohya's does
    "locon": _lora,
    "locon tucker": functools.partial(_lora, tucker=True),
    "loha": _loha,
    "loha tucker": functools.partial(_loha, tucker=True),
    "lokr": _lokr,
    "lokr tucker": functools.partial(_lokr, tucker=True),
    "lokr first factored": functools.partial(_lokr, factored=(1,)),
    "lokr both factored": functools.partial(_lokr, factored=(1, 2)),
    "lokr whole": functools.partial(_lokr, factored=()),
    "full": _full,  # with the biases, and the denoiser's norms
}
KINDS = tuple(_WRITERS)
_WITHOUT_RANK = ("lokr whole", "full")


def save_kohya_lora(pipeline, path, kind, *, dora=None, seed=0, strength=0.3, parts=PARTS):
    """Write a LoRA of one of `KINDS`, whose rank and alpha differ from layer to layer.

    `dora` is None, "output" or "input". `strength` is each change's size beside its weight's.
    Returns what each changed parameter is at scale 1, under a name such as "unet.conv_in.weight".
    """
    generator = torch.Generator().manual_seed(seed)
    random = functools.partial(_random, generator)
    settings = zip(itertools.cycle((2, 3, 4)), itertools.cycle((1.0, 0.5, 6.0, 2.0, 3.0)))
    tensors = {}
    trained = {}
    for name, stem, layer in _layers(pipeline, parts):
        weight = layer.weight.detach().double()
        if weight.ndim == 1:
            if kind != "full" or name.startswith("text_encoder"):
                continue
            change = 0.1 * strength * random(len(weight))
            by_role = {"w_norm": change}
            new_weight = weight + change
        elif kind == "lora" and _has_kernel(weight.shape):
            continue
        else:
            by_role, new_weight = _train(weight, kind, random, *next(settings), strength)
            if dora:
                by_role["dora_scale"], new_weight = _decompose(weight, new_weight, dora, random)
        trained[f"{name}.weight"] = new_weight
        if kind == "full" and getattr(layer, "bias", None) is not None:
            change = 0.1 * strength * random(len(weight))
            by_role["b_norm" if weight.ndim == 1 else "diff_b"] = change
            trained[f"{name}.bias"] = layer.bias.detach().double() + change
        tensors |= {
            f"{stem}.{role}": tensor.float().contiguous() for role, tensor in by_role.items()
        }
    path.parent.mkdir(parents=True, exist_ok=True)
    save_file(tensors, path)
    return trained


def _random(generator, *shape):
    return torch.randn(shape, generator=generator).double()


def _layers(pipeline, parts):
    """Each layer's name in the pipeline, its name in kohya's layout, and its module."""
    has_one_encoder = getattr(pipeline, "text_encoder_2", None) is None
    prefixes = {
        "unet": "lora_unet",
        "transformer": "lora_transformer",
        "text_encoder": "lora_te" if has_one_encoder else "lora_te1",
        "text_encoder_2": "lora_te2",
        "text_encoder_3": "lora_te3",
    }
    for part in parts:
        model = getattr(pipeline, part, None)
        for name, layer in model.named_modules() if model is not None else ():
            if getattr(layer, "weight", None) is None or isinstance(layer, torch.nn.Embedding):
                continue
            if name == "text_projection":
                continue
            is_clip = type(model).__name__.startswith("CLIP")
            file_name = f"text_model.{name.removeprefix('text_model.')}" if is_clip else name
            yield f"{part}.{name}", f"{prefixes[part]}_{file_name.replace('.', '_')}", layer


def _train(weight, kind, random, rank, alpha, strength):
    tensors, change = _WRITERS[kind](random, weight.shape, rank)
    if kind not in _WITHOUT_RANK:
        change = change * alpha / rank
    # The change is proportional to each of its factors, so any one of them can set its size.
    size = strength * weight.norm() / change.norm()
    first = next(iter(tensors))
    tensors[first] = size * tensors[first]
    if kind != "full":
        tensors["alpha"] = torch.tensor(alpha)
    return tensors, weight + size * change


def _decompose(weight, direction, axis, random):
    """DoRA's magnitudes, near the weight's by_role, and the weight that they give."""
    kept_axis = ("output", "input").index(axis)
    others = [other for other in range(weight.ndim) if other != kept_axis]
    lengths = weight.square().sum(others, keepdim=True).sqrt()
    magnitudes = lengths * (1 + 0.1 * random(*lengths.shape))
    return magnitudes, magnitudes * direction / direction.square().sum(others, keepdim=True).sqrt()
