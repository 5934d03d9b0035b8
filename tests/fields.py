"""Fields with known values, and norms to compare them in."""

import itertools

import numpy as np


def polynomial(degree, dim, seed=0):
    """A random vector polynomial, as a function of x[3, points]."""
    powers = np.array(
        [p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree]
    )
    coefficients = np.random.default_rng(seed).uniform(-1, 1, (dim, len(powers)))
    return lambda x: coefficients @ np.prod(x[None, :dim] ** powers[:, :, None], axis=1)
