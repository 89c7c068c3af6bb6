"""Timing a call, and summing up the ratios of such times."""

import time

import numpy as np


def timed(function, *arguments):
    """The seconds that the call takes."""
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def median_with_interval(ratios):
    """As text. The interval comes from resampling the ratios."""
    resampled = np.random.default_rng(0).choice(ratios, (2000, len(ratios)))
    low, high = np.quantile(np.median(resampled, axis=1), [0.05, 0.95])
    return f"{np.median(ratios):.3f} (90% interval {low:.3f} to {high:.3f})"
