"""Putting a worker's ways of saving memory into words."""

_OFFLOADS = {"parts": "offloaded by parts", "blocks": "offloaded by blocks"}


def describe_saving(size: str, tiled_decode: bool, offload: str) -> str:
    """Such as "tiled decode and offloaded by parts at 1024x1024"."""
    ways = ["tiled decode"] if tiled_decode else []
    if offload != "none":
        ways.append(_OFFLOADS.get(offload, offload))
    return f"{' and '.join(ways) or 'plain'} at {size}"
