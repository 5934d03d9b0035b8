"""Solve the mixed system for one load after another.

A solve passes through these files, in this order:

    discretisation  takes a snapshot, and keeps the solver while the coefficients stay the same.
    system          holds each cell's matrix, and measures the residual of a solution.
    routes          lists the ways to invert the system, with PETSc's options for each.
    solver          tries these routes, and refines the solution until its residual is small.
    hybrid          eliminates the cells' unknowns, which leaves a diffusion problem on the facets.
    linear          hands that to PETSc, to factorise or to precondition by `multigrid`.
    coarse          gives the multigrid its coarse space, on the vertices or on the cells.

`saddle` takes the place of `hybrid` for the user's own options, and as the last resort. `options`
reads the user's settings, and `factorisations` chooses a direct solver. `conditioning`, `peclet`
and `twist` warn of cells on which the method is poor.
"""
