"""Which seeds a simulation or a training takes."""

from numbers import Integral

from amco_ray.errors import UserError

MAX_RUN_SEED = 2**31


def plain_seed(seed: object) -> int:
    """Check a seed and return it as an `int`, since NumPy's integers cannot be saved as JSON."""
    if not isinstance(seed, Integral) or not 0 <= int(seed) <= MAX_RUN_SEED:
        raise UserError(f"the seed must be a whole number from 0 to {MAX_RUN_SEED}, not {seed!r}")
    return int(seed)
