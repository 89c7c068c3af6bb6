"""From a seed to its noise."""

import numpy as np
import torch

_WORDS = 624  # of the Mersenne Twister's state
_WORDS_AT = 24  # in torch's saved state, after the seed and three counters


def generator_for(seed: int) -> torch.Generator:
    """On the CPU, so that the noise is the same for any device."""
    generator = torch.Generator().manual_seed(seed)
    if seed >= 2**32:  # torch seeds its state from the low 32 bits alone
        state = generator.get_state()
        words = state.numpy()[_WORDS_AT : _WORDS_AT + 8 * _WORDS].view(np.uint64)
        words[:] = np.random.SeedSequence(seed).generate_state(_WORDS)
        generator.set_state(state)
    return generator
