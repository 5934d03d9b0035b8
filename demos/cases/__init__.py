"""Meshes, exact solutions and pictures that the demos, benchmarks and tests share."""
