"""Carry boundary values into the cells, as a continuous function.

`sides` names the vertices and edges that have values, and finds jumps. `expansion` fits polynomials
of a high degree. What those leave is the tail. For a formula, `proof` bounds it by its `levels`.
Otherwise `series` measures it, and `peaks` follows it towards a well. `lifting` holds the result.
"""
