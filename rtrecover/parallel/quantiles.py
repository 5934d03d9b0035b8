"""Quantiles of values that are spread over the ranks, without gathering them."""

from mpi4py import MPI

import numpy as np


def weighted_quantile(
    comm: MPI.Comm, values: np.ndarray, weights: np.ndarray, share: float
) -> float:
    """The largest value with at most ``share`` of the weight below it. Collective.

    Args:
        comm: The ranks.
        values: This rank's values. They are doubles, and none is negative.
        weights: The weight of each value.
        share: A fraction of the weight on all ranks.
    """
    order = np.argsort(values)
    rising = values[order]
    below = np.concatenate([[0.0], np.cumsum(weights[order])])
    allowed = share * comm.allreduce(below[-1])
    largest = np.float64(comm.allreduce(values.max(initial=0.0), op=MPI.MAX))
    # Such floats are ordered as their bits are. Each round fixes the next byte of the result.
    bits = np.uint64(0)
    for shift in range(56, -1, -8):
        candidates = bits + (np.arange(256, dtype=np.uint64) << np.uint64(shift))
        candidates = candidates[candidates <= largest.view(np.uint64)]
        weight = comm.allreduce(below[rising.searchsorted(candidates.view(np.float64))])
        bits = candidates[weight <= allowed][-1]
    return float(bits.view(np.float64))
