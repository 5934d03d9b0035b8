"""Compile kernels with Numba, keep them on disk, and give them a number type with SIMD lanes."""
