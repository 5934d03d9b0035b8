"""Carry boundary values into the cells, as a continuous function.

`sides` names the vertices and edges that have values, and finds jumps. `expansion` fits polynomials
of a high degree. What those leave is a `series`, which is measured there, and for a formula bounded
by its `levels` in `proof`. `peaks` follows it towards a well. `lifting` holds the result.
"""
