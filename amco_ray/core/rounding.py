"""Sharing whole images, which cannot be divided.

Arrays have one entry a worker, and `j` is a worker's index.
"""

import numpy as np

from amco_ray.core.compiled import compiled


@compiled
def shard_s(images: int, setup_s: float, per_image_s: float, max_batch: int) -> float:
    """The time that a shard takes once started: every batch pays the set-up."""
    batches = -(-images // max_batch)  # rounded up
    return batches * setup_s + images * per_image_s


@compiled
def round_shares(shares: np.ndarray, images: int) -> np.ndarray:
    """The paper's rule: round each share, and let the largest absorb the difference.

    Where that would leave the largest with nothing, or less, the others give back what rounding
    gained them.
    """
    counts = np.rint(shares * images).astype(np.int64)
    largest = np.argmax(shares)
    counts[largest] += images - counts.sum()
    while counts[largest] < 1:
        gained = np.where(counts > 0, counts - shares * images, -np.inf)
        counts[np.argmax(gained)] -= 1
        counts[largest] += 1
    return counts


@compiled
def place_images(
    workers: np.ndarray,
    images: int,
    wait_s: np.ndarray,
    setup_s: np.ndarray,
    per_image_s: np.ndarray,
    max_batch: np.ndarray,
) -> np.ndarray:
    """Give the images, one by one, to whichever of `workers` would finish each first.

    That takes the earliest of all possible finish times, so no other split ends sooner.
    """
    counts = np.zeros(len(wait_s), np.int64)
    if len(workers) == 1:
        counts[workers[0]] = images
        return counts
    # When each of `workers` would finish, if it got one more image.
    next_s = wait_s[workers] + setup_s[workers] + per_image_s[workers]
    for _ in range(images):
        first = np.argmin(next_s)
        j = workers[first]
        counts[j] += 1
        next_s[first] = wait_s[j] + shard_s(counts[j] + 1, setup_s[j], per_image_s[j], max_batch[j])
    return counts


@compiled
def last_finish_s(
    counts: np.ndarray,
    wait_s: np.ndarray,
    setup_s: np.ndarray,
    per_image_s: np.ndarray,
    max_batch: np.ndarray,
) -> float:
    """The time until the last worker is done, if each draws its count of images."""
    last_s = 0.0
    for j in np.flatnonzero(counts):
        run_s = shard_s(counts[j], setup_s[j], per_image_s[j], max_batch[j])
        last_s = max(last_s, wait_s[j] + run_s)
    return last_s
