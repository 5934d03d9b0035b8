"""Quantiles of values that are spread over the ranks, without gathering them."""

from mpi4py import MPI

import numpy as np


def weighted_quantile(
    comm: MPI.Comm, values: np.ndarray, weights: np.ndarray, share: float
) -> float:
    """The largest value with at most ``share`` of the weight below it. Collective.

    The values are doubles, and none is negative.
    """
    order = np.argsort(values)
    rising, below = values[order], np.concatenate([[0.0], np.cumsum(weights[order])])
    allowed = share * comm.allreduce(below[-1])
    largest = np.float64(comm.allreduce(values.max(initial=0.0), op=MPI.MAX))
    # Such floats are ordered as their bits are, so this bisection is exact within 63 steps.
    low, high = np.int64(0), largest.view(np.int64) + 1
    while high - low > 1:
        middle = low + (high - low) // 2
        fits = comm.allreduce(below[rising.searchsorted(middle.view(np.float64))]) <= allowed
        low, high = (middle, high) if fits else (low, middle)
    return float(low.view(np.float64))
