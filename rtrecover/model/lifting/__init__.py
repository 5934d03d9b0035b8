"""Carry boundary values into the cells, as a continuous function.

`sides` names the vertices and edges that have values, and finds jumps. `expansion` fits polynomials
of a high degree. `series` bounds what those leave, and `lifting` holds the result.
"""
