"""Compile kernels with Numba, and keep them on disk.

`compiler` has the decorators, and `lanes` a number type for eight problems at once. `views`,
`loops` and `pipeline` change nothing that a kernel computes: they halve the time to compile it.
"""
