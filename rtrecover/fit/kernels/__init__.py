"""Compiled kernels. Most work on a bundle of patches at once, one patch in each SIMD lane."""
