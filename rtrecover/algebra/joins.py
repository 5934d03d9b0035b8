"""Join two arrays of keys."""

import numpy as np


def matches(first: np.ndarray, second: np.ndarray, width: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """All places (i, j) with 0 ≤ second[j] − first[i] < width, by i, for a sorted second."""
    starts = second.searchsorted(first)
    counts = second.searchsorted(first + width) - starts
    places = np.arange(len(first)).repeat(counts)
    return places, np.arange(len(places)) + (starts - counts.cumsum() + counts)[places]
