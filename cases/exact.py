"""Problems with known solutions, and how errors against them are measured."""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import atan, cos, exp, ln, pi, sin

import rtrecover
from rtrecover.bridge import versions


def paper(x):
    """The paper's Problem 1, times a factor in z in three dimensions."""
    u = exp(x[0] + x[1]) * sin(2 * pi * x[0]) * sin(pi * x[1])
    return u * cos(x[2]) if len(x) == 3 else u


def bump(x):
    """A Gaussian off the centre."""
    return exp(-12 * sum((x[i] - 0.4 - 0.15 * i) ** 2 for i in range(len(x))))


def wave(x):
    """A slanted, chirped wave that is not small at the boundary."""
    return cos(4 * x[0] + 3 * x[1] ** 2 + (2 * x[2] if len(x) == 3 else 0.5))


def front(x):
    """A smooth front and a logarithm."""
    across = 2 * x[0] - x[1] + (x[2] - 1 if len(x) == 3 else -0.4)
    return atan(1.5 * across) + ln(1.5 + x[0] * x[1] + x[1])


def variable_coefficients(x):
    """A full tensor diffusion, a drift and a reaction, all varying in space."""
    along = ufl.as_vector([1 + x[1], sin(2 * x[0]), x[0]][: len(x)])
    return {
        "diffusion": (1 + x[0] ** 2) * ufl.Identity(len(x)) + ufl.outer(along, along) / 2,
        "drift": ufl.as_vector([cos(x[1]), 1 - x[0] * x[1], x[1]][: len(x)]),
        "reaction": 2 + sin(x[0] + x[1]),
    }


def manufacture(msh, degree, solution=paper, variable=False, **boundary):
    """The problem whose solution is `solution(x)`; return it with the exact flux and scalar.

    With `facet_tags` and `neumann_tags`, the flux is given on those parts of the boundary.
    """
    x = ufl.SpatialCoordinate(msh)
    u, given = solution(x), variable_coefficients(x) if variable else {}
    p = given["diffusion"] * ufl.grad(u) + given["drift"] * u if variable else ufl.grad(u)
    source = -ufl.div(p) + given.get("reaction", 0) * u
    neumann = dict.fromkeys(boundary.pop("neumann_tags", ()), p)
    problem = rtrecover.MixedProblem(
        msh, degree, source, **given, dirichlet=u, neumann=neumann, **boundary
    )
    return problem, p, u


def galerkin(msh, degree, u):
    """The solution of Poisson's equation with the exact solution u, by plain DOLFINx."""
    V, dim = fem.functionspace(msh, ("Lagrange", degree)), msh.topology.dim
    msh.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(msh.topology))
    given, (w, v) = fem.Function(V), (ufl.TrialFunction(V), ufl.TestFunction(V))
    given.interpolate(fem.Expression(u, versions.interpolation_points(V), msh.comm))
    return solve_linear(
        ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        ufl.inner(-ufl.div(ufl.grad(u)), v) * ufl.dx,
        [fem.dirichletbc(given, dofs)],
        {"ksp_type": "cg", "ksp_rtol": 1e-13, "pc_type": "jacobi"},
    )


def solve_linear(a, load, conditions, options, **more):
    """The solution of a `LinearProblem`, which takes a prefix from DOLFINx 0.10 on."""
    is_new = "petsc_options_prefix" in LinearProblem.__init__.__code__.co_varnames
    prefix = {"petsc_options_prefix": "plain_"} if is_new else {}
    return LinearProblem(a, load, bcs=conditions, petsc_options=options, **prefix, **more).solve()


def norm(expression, degree=14):
    """The L² norm of a UFL expression, over all ranks."""
    square = ufl.inner(expression, expression) * ufl.dx(degree=degree)
    form = fem.form(
        square, dtype=next((f.dtype for f in square.coefficients()), default_scalar_type)
    )
    return float(np.sqrt(abs(form.mesh.comm.allreduce(fem.assemble_scalar(form)))))


def cell_count(msh):
    """The number of cells, over all ranks."""
    return msh.topology.index_map(msh.topology.dim).size_global


def order(sizes, errors, dim=2):
    """The least-squares p in error ≈ size^(−p / dim), for sizes that count cells or unknowns."""
    return -dim * float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])
