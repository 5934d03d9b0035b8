"""Meshes, exact solutions and charts that the benchmarks and tests share."""
