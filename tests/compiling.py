"""Kernels for tests."""

from rtrecover.jit.compiler import kernel


def uncached(function):
    """A kernel that is compiled anew. The cache would miss a change in what it imports."""
    compiled = kernel(function)
    compiled._cache.disable()
    return compiled
