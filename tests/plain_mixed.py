"""The mixed method in plain DOLFINx forms, with nothing of the library's."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from dolfinx.la import InsertMode
from petsc4py import PETSc


def per_cell(msh, values):
    """A DG function with a scalar or tensor for each owned cell."""
    function = fem.Function(fem.functionspace(msh, ("DG", 0, values.shape[1:])))
    function.x.array[: values.size] = values.ravel()
    function.x.scatter_forward()
    return function


def solve(
    msh,
    element,
    tags,
    diffusion,
    source,
    dirichlet,
    walls=(),
    reaction=0,
    drift=None,
    body_force=None,
    robin=None,
    quadrature=None,
):
    """The mixed function. u is `dirichlet` wherever the tag is not among the walls.

    `robin` gives a coefficient for some tags, where `dirichlet` is then the ambient.
    """
    (family, degree), cell = element, msh.basix_cell()
    parts = [basix.ufl.element(family, cell, degree), basix.ufl.element("DG", cell, degree - 1)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    quadrature, n = quadrature or 2 * degree + 6, ufl.FacetNormal(msh)
    dx, ds = ufl.dx(degree=quadrature), ufl.ds(degree=quadrature, domain=msh, subdomain_data=tags)
    gradient = ufl.inv(diffusion) * (p if drift is None else p - drift * u)
    a = ufl.inner(gradient, q) + ufl.inner(u, ufl.div(q)) + ufl.inner(ufl.div(p) - reaction * u, v)
    load = ufl.inner(dirichlet * n, q) * ds - ufl.inner(source, v) * dx
    a *= dx
    if body_force is not None:
        load -= ufl.inner(body_force, q) * dx
    for tag, alpha in (robin or {}).items():
        a += ufl.inner(ufl.dot(p, n) / alpha, ufl.dot(q, n)) * ds(tag)
    dofs = fem.locate_dofs_topological(
        W.sub(0), tags.dim, tags.indices[np.isin(tags.values, walls)]
    )
    condition = fem.dirichletbc(fem.Function(W), dofs)

    matrix = assemble_matrix(fem.form(a), bcs=[condition])
    return solved(W, matrix, fem.assemble_vector(fem.form(load)), dofs)


def solved(W, matrix, b, dofs):
    """The function in W that solves a system as it was assembled, and is zero at some dofs."""
    matrix.assemble()
    b.scatter_reverse(InsertMode.add)
    b.array[dofs] = 0
    ksp, w, (x, rest) = PETSc.KSP().create(W.mesh.comm), fem.Function(W), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.getPC().setFactorSetUpSolverType()
    ksp.getPC().getFactorMatrix().setMumpsIcntl(14, 400)
    owned = w.x.array[: x.local_size]
    for _ in range(3):  # refinement, for high contrasts
        x.array[:] = owned
        matrix.mult(x, rest)
        rest.array[:] = b.array[: len(owned)] - rest.array
        ksp.solve(rest, x)
        owned += x.array
    w.x.scatter_forward()
    for each in (ksp, matrix, x, rest):
        each.destroy()
    return w
