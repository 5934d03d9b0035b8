"""Follow particles through a velocity field, cell by cell and across ranks.

A particle's place is a cell and its *heights* above that cell's sides, which are barycentric
coordinates. Under Piola's map the heights obey a polynomial differential equation, even in a curved
cell. In Bernstein's basis, the rate of a height on its own side has coefficients of its own. So a
wall is exactly tight, and two cells agree exactly on the flow between them.

In the order of the work: `velocity` and `pores` sample the data, `neighbours` pairs the sides,
`sinks` finds where the flow is drained, `flow` makes the kernel's tables, `seeds` places the
particles, and `rounds` moves them. For a problem, `wells` first adds each thin well in closed form.
"""
