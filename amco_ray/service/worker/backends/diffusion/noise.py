"""From a seed to its noise."""

import numpy as np
import torch

_STATE_WORDS = 624  # in the Mersenne Twister's state; torch saves each in 8 bytes
_STATE_OFFSET = 24  # bytes into torch's saved state, after the seed and three counters


def generator_for(seed: int) -> torch.Generator:
    """A generator on the CPU, so that the noise is the same for any device."""
    generator = torch.Generator().manual_seed(seed)
    if seed >= 2**32:  # torch seeds its state from the low 32 bits alone
        state = generator.get_state()
        words = state.numpy()[_STATE_OFFSET : _STATE_OFFSET + 8 * _STATE_WORDS].view(np.uint64)
        words[:] = np.random.SeedSequence(seed).generate_state(_STATE_WORDS)
        generator.set_state(state)
    return generator
