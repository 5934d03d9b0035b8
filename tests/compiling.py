"""Kernels for tests."""

from unittest import mock

from rtrecover.jit import cache
from rtrecover.jit.compiler import kernel


def uncached(function):
    """A kernel that is compiled anew. The cache would miss a change in what it imports."""
    compiled = kernel()(function)

    def call(*arguments):
        with mock.patch.object(cache, "FOLDER", None):
            return compiled(*arguments)

    call.dispatchers = compiled.dispatchers
    return call
