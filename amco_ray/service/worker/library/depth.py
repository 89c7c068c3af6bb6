"""How many blocks a part of a model has, by its tensors' names and by its config.

diffusers builds what a config describes, and drops any other tensors. So with the config of a
pruned model of the same widths, such as SSD-1B, a full model would lose blocks and still load.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

# For each kind of part, how the name ends of a tensor that each of its blocks has once.
_BLOCK_TENSORS = {
    "unet": re.compile(r"(input_blocks|middle_block|output_blocks)\..*\.attn2\.to_k\.weight$"),
    "transformer": re.compile(
        r"(joint|double|single)_blocks\.\d+\.(x_block\.attn2?\.qkv|img_attn\.qkv|linear1)\.weight$"
    ),
    "vae": re.compile(r"decoder\.up(_blocks)?\.\d+\.\w+\.\d+\.conv1\.weight$"),
}
_TEXT_BLOCK_TENSOR = re.compile(r"\.\d+\.(mlp\.fc1|mlp\.c_fc|layer\.0\.SelfAttention\.q)\.weight$")


def depth_of_tensors(part: str, names: Iterable[str]) -> int:
    """The blocks among a part's tensors, or 0 for a layout that is not known here."""
    pattern = _BLOCK_TENSORS.get(part, _TEXT_BLOCK_TENSOR)
    # Some merges hold a part twice, under two prefixes.
    return len({found[0] for name in names if (found := pattern.search(name))})


def depth_of_config(part: str, config: Mapping[str, Any]) -> int:
    """The blocks that a part's config describes, or 0 if it does not say."""
    if part == "unet":
        return _unet_depth(config)
    if part == "vae":
        return len(config["block_out_channels"]) * (int(config.get("layers_per_block", 1)) + 1)
    layers = config.get("num_layers") or config.get("num_hidden_layers") or 0
    second_attentions = config.get("dual_attention_layers") or ()  # SD 3.5 Medium's
    return int(layers + config.get("num_single_layers", 0) + len(second_attentions))


def depths_differ(first: int, second: int) -> bool:
    return 0 not in (first, second) and first != second


def _unet_depth(config: Mapping[str, Any]) -> int:
    """Its transformer blocks, as diffusers' UNet2DConditionModel lays them out."""
    down_types = config.get("down_block_types")
    up_types = config.get("up_block_types")
    if not (down_types and up_types):
        return 0
    layers = _as_list(config.get("layers_per_block", 2), len(down_types))
    down_blocks = _as_list(config.get("transformer_layers_per_block", 1), len(down_types))
    up_blocks = config.get("reverse_transformer_layers_per_block") or down_blocks[::-1]
    # For each level: its type, its layers, and the blocks in each of those.
    levels = [
        *zip(down_types, layers, down_blocks, strict=False),
        (config.get("mid_block_type", "CrossAttn") or "", 1, down_blocks[-1]),
        *zip(up_types, [count + 1 for count in reversed(layers)], up_blocks, strict=False),
    ]
    return sum(
        sum(_as_list(blocks, layer_count))
        for level_type, layer_count, blocks in levels
        if "CrossAttn" in level_type
    )


def _as_list(setting: Any, count: int) -> list[Any]:
    """A setting's `count` values. A config gives either a list, or one value for them all."""
    return setting[:count] if isinstance(setting, list) else [setting] * count
