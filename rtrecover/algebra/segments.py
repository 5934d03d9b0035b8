"""Straight segments, each given by the way from its middle to one end."""

import numpy as np

from . import tensors


def off_segments(offsets: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """(..., axis) The ways from segments to some points, which have these offsets from the middles.

    A segment without a length is a point.
    """
    squares = tensors.dot(halves, halves)
    along = tensors.dot(offsets, halves) / np.where(squares > 0, squares, 1)
    return offsets - along.clip(-1, 1)[..., None] * halves
