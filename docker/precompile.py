"""Compile the kernels for fluxes on simplices. The lowest degree on triangles has its own."""

from mpi4py import MPI

from dolfinx import fem, mesh

import rtrecover

square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
cube = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 3, 3)
for msh, degree in ((square, 1), (square, 2), (cube, 1)):
    flux = fem.Function(fem.functionspace(msh, ("RT", degree)))
    for method in ("enriched", "bank-li"):
        rtrecover.recover(flux, method)
        rtrecover.Recovery(flux.function_space, method)(flux)
    problem = rtrecover.MixedProblem(msh, degree, source=1.0)
    problem.error_bound()
    problem.enclose(weight=1.0)
    flux, _ = problem.solve()
    rtrecover.estimate(flux)
    rtrecover.trace(flux, msh.geometry.dim * [0.4])
