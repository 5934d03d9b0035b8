"""Compiled kernels. Each works on a block of patches at once, one patch in each SIMD lane."""
