"""What people do today to get a continuous flux."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


def lagrange_like(flux, family="Lagrange"):
    """The vector Lagrange space of the flux's degree."""
    V = flux.function_space
    return fem.functionspace(V.mesh, (family, V.ufl_element().degree, (V.mesh.geometry.dim,)))


class Projection:
    """DOLFINx's L² projection, by CG with Jacobi to 1e-10. Its space and forms are made here."""

    def __init__(self, flux):
        W = lagrange_like(flux)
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


class NGSolveSet:
    """NGSolve's `GridFunction.Set` from RT into `VectorH1`, on a copy of a serial mesh."""

    def __init__(self, msh, degree):
        import ngsolve
        from netgen import meshing

        dim = msh.topology.dim
        copy = meshing.Mesh(dim=dim)
        copy.AddPoints(np.array(msh.geometry.x[:, :dim]))
        copy.AddElements(dim, copy.AddRegion("domain", dim), np.array(msh.geometry.dofmaps[0]))
        self.mesh = ngsolve.Mesh(copy)
        self.flux = ngsolve.GridFunction(ngsolve.HDiv(self.mesh, order=degree - 1, RT=True))
        self.flux.vec.SetRandom()
        self.result = ngsolve.GridFunction(ngsolve.VectorH1(self.mesh, order=degree))

    def __call__(self):
        self.result.Set(self.flux)
