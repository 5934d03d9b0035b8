"""Evaluate functions on sets instead of points, to prove their extremes and their smoothness.

A `range.Range` holds what is known of a function on each of some pieces. `polynomials` makes the
first ranges. `elementary`, `conditions`, `complexes` and `tensors` make further ones from those.
"""
