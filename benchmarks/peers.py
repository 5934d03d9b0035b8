"""What people do today to get a flux, and a continuous one."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from cases.exact import solve_linear
from rtrecover.bridge import versions


def boundary_facets(msh):
    dim = msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    return mesh.exterior_facet_indices(msh.topology)


def lagrange_like(flux, family="Lagrange"):
    """The vector Lagrange space of the flux's degree."""
    V = flux.function_space
    return fem.functionspace(V.mesh, (family, V.ufl_element().degree, (V.mesh.geometry.dim,)))


class Projection:
    """DOLFINx's L² projection of a flux, or of a scalar's gradient, by CG with Jacobi to 1e-10.

    Its space and forms are made here.
    """

    def __init__(self, flux):
        W, flux = lagrange_like(flux), flux if flux.ufl_shape else ufl.grad(flux)
        u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
        self.mass, self.load = fem.form([ufl.inner(u, v) * ufl.dx, ufl.inner(flux, v) * ufl.dx])
        self.result = fem.Function(W)
        self.solver = PETSc.KSP().create(W.mesh.comm)
        self.solver.setType("cg")
        self.solver.getPC().setType("jacobi")
        self.solver.setTolerances(rtol=1e-10)

    def from_scratch(self):
        matrix = petsc.assemble_matrix(self.mass)
        matrix.assemble()
        self.solver.setOperators(matrix)
        return self.with_matrix_kept()

    def with_matrix_kept(self):
        load = petsc.assemble_vector(self.load)
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.solver.solve(load, self.result.x.petsc_vec)
        self.result.x.scatter_forward()
        return self.result


def nodal_average(flux):
    """The plain mean, at each Lagrange node, of the values in the cells around it. Serial."""
    broken, result = fem.Function(lagrange_like(flux, "DG")), fem.Function(lagrange_like(flux))
    broken.interpolate(flux)
    dim, nodes = flux.ufl_shape[0], result.function_space.dofmap.list.ravel()
    values = broken.x.array.reshape(-1, dim)[broken.function_space.dofmap.list.ravel()]
    sums = np.column_stack([np.bincount(nodes, component) for component in values.T])
    result.x.array[:] = (sums / np.bincount(nodes)[:, None]).ravel()
    return result


def ngsolve_mesh(msh):
    """A copy of a serial mesh, whose boundary is called "wall"."""
    import ngsolve
    from netgen import meshing

    dim = msh.topology.dim
    copy = meshing.Mesh(dim=dim)
    copy.AddPoints(np.array(msh.geometry.x[:, :dim]))
    copy.AddElements(dim, copy.AddRegion("domain", dim), _around(versions.geometry_nodes(msh), dim))
    walls = mesh.entities_to_geometry(msh, dim - 1, boundary_facets(msh))
    copy.AddElements(dim - 1, copy.AddRegion("wall", dim - 1), _around(walls, dim - 1))
    return ngsolve.Mesh(copy)


def _around(corners, dim):
    """Netgen lists a quadrilateral's corners around it, where DOLFINx goes row by row."""
    is_simplex = corners.shape[1] == dim + 1
    order = range(dim + 1) if is_simplex else [0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]
    return np.ascontiguousarray(corners[:, order])


class NGSolveSet:
    """NGSolve's `GridFunction.Set` into `VectorH1`: from RT, or from a Lagrange gradient."""

    def __init__(self, msh, degree, of_gradient=False):
        import ngsolve as ng

        self.mesh = ngsolve_mesh(msh)
        if of_gradient:
            self.given = ng.GridFunction(ng.H1(self.mesh, order=degree, dirichlet="wall"))
        else:
            self.given = ng.GridFunction(ng.HDiv(self.mesh, order=degree - 1, RT=True))
        self.given.vec.SetRandom()
        self.field = ng.grad(self.given) if of_gradient else self.given
        self.result = ng.GridFunction(ng.VectorH1(self.mesh, order=degree))

    def __call__(self):
        self.result.Set(self.field)


def ngsolve_averaged_gradient(msh, degree, exact):
    """Its error over the raw one, for NGSolve's own Lagrange solution for u = exact(x, ngsolve)."""
    import ngsolve as ng

    average, axes = NGSolveSet(msh, degree, True), [ng.x, ng.y, ng.z][: msh.topology.dim]
    u = exact(axes, ng)
    gradient, V = ng.CF(tuple(u.Diff(axis) for axis in axes)), average.given.space
    (w, v), solution = V.TnT(), average.given.vec
    a = ng.BilinearForm(ng.grad(w) * ng.grad(v) * ng.dx).Assemble().mat
    load = ng.LinearForm(gradient * ng.grad(v) * ng.dx(bonus_intorder=4)).Assemble().vec
    average.given.Set(u, ng.BND)
    solution.data += a.Inverse(V.FreeDofs(), "sparsecholesky") * (load - a * solution)
    average()
    errors = [gradient - each for each in (average.result, average.field)]
    averaged, raw = (ng.Integrate(e * e, average.mesh, order=2 * degree + 6) for e in errors)
    return np.sqrt(averaged / raw)


def ngsolve_hybrid(msh, degree, source, bddc=False):
    """NGSolve's hybridised solve of −Δu = source with u = 0, by its Cholesky or CG with BDDC."""
    import ngsolve as ng

    W = ng.HDiv(msh, order=degree - 1, RT=True, discontinuous=True) * ng.L2(msh, order=degree - 1)
    W *= ng.FacetFESpace(msh, order=degree - 1, dirichlet="wall")
    ((p, u, trace), (q, v, test)), n = W.TnT(), ng.specialcf.normal(msh.dim)
    form = -(p * q + u * ng.div(q) + ng.div(p) * v) * ng.dx
    form += (p * n * test + q * n * trace) * ng.dx(element_boundary=True)
    a = ng.BilinearForm(form, condense=True, symmetric=True)
    preconditioner = ng.Preconditioner(a, "bddc", inverse="sparsecholesky") if bddc else None
    a.Assemble()
    load, solution = ng.LinearForm(source * v * ng.dx).Assemble().vec, ng.GridFunction(W)
    if bddc:
        inverse = ng.CGSolver(a.mat, preconditioner.mat, tol=1e-10, maxiter=1000, printrates=False)
    else:
        inverse = a.mat.Inverse(W.FreeDofs(coupling=True), inverse="sparsecholesky")
    load.data += a.harmonic_extension_trans * load
    solution.vec.data = inverse * load
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * load
    return solution.components[0]


def plain_mixed(msh, degree, source, family="RT", diffusion=1.0, dirichlet=None):
    """The saddle-point system in plain DOLFINx, factorised by MUMPS; returns the flux."""
    cell = msh.basix_cell()
    parts = [basix.ufl.element(family, cell, degree), basix.ufl.element("DG", cell, degree - 1)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(p / diffusion, q) + ufl.inner(u, ufl.div(q)) + ufl.inner(ufl.div(p), v)) * ufl.dx
    load = -ufl.inner(source, v) * ufl.dx
    if dirichlet is not None:
        load += ufl.inner(dirichlet * ufl.FacetNormal(msh), q) * ufl.ds
    return solve_with_mumps(a, load, [], "lu", mat_mumps_icntl_14=100).sub(0).collapse()


def plain_lagrange(msh, degree, source, dirichlet):
    """Poisson's equation in Lagrange elements, by MUMPS's Cholesky; returns the gradient."""
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v, given = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    given.interpolate(fem.Expression(dirichlet, versions.interpolation_points(V)))
    walls = fem.locate_dofs_topological(V, msh.topology.dim - 1, boundary_facets(msh))
    a, load = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(source, v) * ufl.dx
    conditions = [fem.dirichletbc(given, walls)]
    return ufl.grad(solve_with_mumps(a, load, conditions, "cholesky", mat_mumps_icntl_7=2))


def solve_with_mumps(a, load, conditions, kind, **more):
    options = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": "mumps"} | more
    return solve_linear(a, load, conditions, options)
