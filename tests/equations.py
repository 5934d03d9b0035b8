"""Small problems that no proof covers. Their numbers are Constants, so tests share their forms."""

from types import SimpleNamespace

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, grad, inner

import rtrecover
from meshes import WORLD, tag_sides

IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def constant(msh, value):
    return fem.Constant(msh, np.asarray(value, default_scalar_type))


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def square(n):
    return mesh.create_unit_square(WORLD, n, n)


def cell_count(result):
    topology = result.u.function_space.mesh.topology
    return topology.index_map(topology.dim).size_global


def held(V, sides, value, part=None):
    """A condition with a Function, on some sides as `tag_sides` numbers them."""
    tags = tag_sides(V.mesh)
    facets = tags.indices[np.isin(tags.values, sides)]
    V.mesh.topology.create_connectivity(tags.dim, tags.dim + 1)
    if part is None:
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, tags.dim, facets))
    dofs = fem.locate_dofs_topological((part, value.function_space), tags.dim, facets)
    return fem.dirichletbc(value, dofs, part)


class Posed(SimpleNamespace):
    def solve(self, **changes):
        arguments = {"bcs": self.bcs, "goal": self.goal, "exact": self.exact} | changes
        return rtrecover.solve(self.F == 0, self.u, **arguments)


def conduction(msh, scale=1.0, origin=0.0):
    """−div (1 + u²) ∇u = f at degree 1, times a scale. u is exp(x + y), and the goal ∫ u²."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    g = fem.Function(V)

    def formula(x):
        return np.exp(x[0] + x[1] - 2 * origin)

    g.interpolate(formula)
    condition = held(V, range(1, 7), g)
    if origin:
        msh.geometry.x[:, :2] += origin
        g.interpolate(formula)
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.exp(x[0] + x[1] - constant(msh, 2 * origin))
    terms = inner((1 + u**2) * grad(u), grad(v)) + inner(2 * exact + 6 * exact**3, v)
    dx = ufl.dx(degree=3)
    F = constant(msh, scale) * terms * dx
    answer = (np.e**2 - 1) ** 2 / 4
    return Posed(F=F, u=u, bcs=[condition], goal=u**2 * dx, exact={g: formula}, answer=answer)


def waves(msh, source, weight, square=1.0):
    """−Δu − square · u = source at degree 1, with u = 0 all around; the goal is ∫ weight · u.

    The source and the weight are functions of points, which ``exact`` knows.
    """
    V = fem.functionspace(msh, ("Lagrange", 1))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    f = fem.Function(V)
    w = fem.Function(V)
    f.interpolate(source)
    w.interpolate(weight)
    F = (inner(grad(u), grad(v)) - inner(constant(msh, square) * u + f, v)) * ufl.dx
    bcs = [held(V, range(1, 7), fem.Function(V))]
    return Posed(F=F, u=u, bcs=bcs, goal=w * u * ufl.dx, exact={f: source, w: weight})


def enclosed_flow(msh, leak=0.0):
    """Stokes's equations with the velocity given all around, and the goal ∫ x p.

    The velocity is (eˣ sin y, eˣ cos y, 0), which is harmonic, and the pressure is x³ − ¼.
    """
    dim = msh.geometry.dim
    velocity = basix.ufl.element("Lagrange", msh.basix_cell(), 2, shape=(dim,))
    pressure = basix.ufl.element("Lagrange", msh.basix_cell(), 1)
    W = fem.functionspace(msh, basix.ufl.mixed_element([velocity, pressure]))
    w = fem.Function(W)
    u, p = ufl.split(w)
    v, q = ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(msh)

    def formula(x):
        along = np.exp(x[0]) * np.sin(x[1]) + leak * x[0]
        return np.array([along, np.exp(x[0]) * np.cos(x[1]), 0 * x[0]])[:dim]

    g = fem.Function(W.sub(0).collapse()[0])
    g.interpolate(formula)
    terms = inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)
    F = (terms - inner(3 * x[0] ** 2, v[0])) * ufl.dx
    bcs = [held(W, range(1, 7), g, W.sub(0))]
    return Posed(F=F, u=w, bcs=bcs, goal=x[0] * p * ufl.dx, exact={g: formula}, answer=3 / 40)
