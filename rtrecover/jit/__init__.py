"""Compile kernels with Numba, through its documented interfaces only, and keep them on disk.

`compiler` has the decorators. A call passes through `entry`, where `shapes` checks its arrays and
`cache` finds its code. `wrapping` turns the arrays into the `views` that the kernel indexes.
`lanes` has a number type for eight problems at once, and `scalars` what both types need of plain
numbers.
"""
