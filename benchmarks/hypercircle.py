"""What an expert writes by hand for a guaranteed flow: a short adaptive script in NGSolve.

It solves in H¹ at order k + 1 and, hybridised, in H(div) at order k, and marks half of the squared
gap between the two. It factorises in 2D, and uses BDDC in 3D. All data is piecewise constant, and
it trusts both its solves and the curved mesh.
"""

import ngsolve as ng
import numpy as np
from netgen import meshing, occ

from dolfinx import mesh  # isort: skip
from rtrecover.bridge import versions

ng.SetNumThreads(1)  # Its factorisation would start threads of its own.


def tagged_copy(msh, cell_tags, facet_tags):
    """A copy of a serial mesh of simplices, whose regions are named by their tags."""
    dim = msh.topology.dim
    copy = meshing.Mesh(dim=dim)
    copy.AddPoints(np.array(msh.geometry.x[:, :dim]))
    for tag in np.unique(cell_tags.values):
        corners = versions.geometry_nodes(msh)[cell_tags.find(tag)]
        copy.AddElements(dim, copy.AddRegion(str(tag), dim), corners)
    outer = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.full(x.shape[1], True))
    tags = np.zeros(msh.topology.index_map(dim - 1).size_local, int)
    tags[facet_tags.indices] = facet_tags.values
    for tag in np.unique(tags[outer]):
        corners = mesh.entities_to_geometry(msh, dim - 1, outer[tags[outer] == tag])
        copy.AddElements(dim - 1, copy.AddRegion(str(tag), dim - 1), corners)
    return ng.Mesh(copy)


def cable(size, inner, outer):
    """Netgen's own mesh of `cases.shapes.cable`, which it can curve, with these tags."""
    disc = occ.Circle((0, 0), 1.0).Face()
    hole = occ.Circle((0.3, 0), 0.25).Face()
    disc.edges.name = str(outer)
    hole.edges.name = str(inner)
    ring = disc - hole
    ring.faces.name = "1"
    return ng.Mesh(occ.OCCGeometry(ring, dim=2).GenerateMesh(maxh=size))


def enclose(msh, part, degree, curved=False):
    """Refine until a part's inflow is enclosed. Returns the value, the steps and the cells."""
    K = msh.MaterialCF({str(tag): each for tag, each in part.diffusion.items()})
    alpha = msh.BoundaryCF({str(tag): each for tag, (each, _) in part.robin.items()}, default=1)
    given = part.dirichlet | {tag: ambient for tag, (_, ambient) in part.robin.items()}
    fixed = "|".join(map(str, part.dirichlet))
    films = msh.Boundaries("|".join(map(str, part.robin)))

    # Between two terminals, the solution for a unit value on one is all that is needed.
    others = {value for tag, value in given.items() if tag != part.tag}
    scale = given[part.tag] - others.pop() if len(others) == 1 else 1
    loads = [{part.tag: 1}, given] if others else [{part.tag: 1}]
    loads = [msh.BoundaryCF({str(tag): v for tag, v in each.items()}, default=0) for each in loads]

    for step in range(1, 200):
        if curved:
            msh.Curve(max(degree + 2, 6))  # A lower order would miss the true value.
        potentials = _potentials(msh, degree + 1, K, alpha, fixed, films, loads)
        fluxes = _fluxes(msh, degree, K, alpha, fixed, films, loads)
        drops = [(ng.grad(s), s - g) for s, g in zip(potentials, loads, strict=True)]
        # On a film, the mixed method's own trace stands for the flow.
        gaps = [
            (p / K - ng.grad(s), trace - s)
            for s, (p, trace) in zip(potentials, fluxes, strict=True)
        ]

        def product(first, second):
            inside = ng.Integrate(K * first[0] * second[0], msh, order=2 * degree + 2 * curved)
            if not part.robin:
                return inside
            on_films = alpha * first[1] * second[1]
            return inside + ng.Integrate(on_films, msh, order=2 * degree + 2, definedon=films)

        squares = [product(gap, gap) for gap in gaps]
        half_width = abs(scale) * np.sqrt(squares[0] * squares[-1]) / 2
        if half_width <= part.half_width:
            value = product(drops[0], drops[-1]) - product(gaps[0], gaps[-1]) / 2
            return scale * value, step, msh.ne
        shares = sum(K * gap * gap / square for (gap, _), square in zip(gaps, squares, strict=True))
        shares = ng.Integrate(shares, msh, order=2 * degree, element_wise=True).NumPy()
        falling = np.sort(shares)[::-1]
        msh.SetRefinementFlags(
            shares >= falling[np.searchsorted(falling.cumsum(), sum(falling) / 2)]
        )
        msh.Refine()
    raise RuntimeError("The script does not converge.")


def _potentials(msh, order, K, alpha, fixed, films, loads):
    V = ng.H1(msh, order=order, dirichlet=fixed)
    u, v = V.TnT()
    solve = _solver(V, K * ng.grad(u) * ng.grad(v) * ng.dx + alpha * u * v * ng.ds(films))
    solutions = [ng.GridFunction(V) for _ in loads]
    for solution, given in zip(solutions, loads, strict=True):
        solution.Set(given, definedon=msh.Boundaries(fixed))
        solve(solution, alpha * given * v * ng.ds(films))
    return solutions


def _fluxes(msh, order, K, alpha, fixed, films, loads):
    W = ng.HDiv(msh, order=order, discontinuous=True, hodivfree=True) * ng.L2(msh, order=0)
    W *= ng.FacetFESpace(msh, order=order, dirichlet=fixed)
    W.SetCouplingType(W.Range(1), ng.COUPLING_TYPE.LOCAL_DOF)
    (p, u, trace), (q, v, test) = W.TnT()
    n = ng.specialcf.normal(msh.dim)
    form = -(p * q / K + u * ng.div(q) + ng.div(p) * v) * ng.dx
    form += (p * n * test + q * n * trace) * ng.dx(element_boundary=True)
    solve = _solver(W, form + alpha * trace.Trace() * test.Trace() * ng.ds(films))
    solutions = [ng.GridFunction(W) for _ in loads]
    for solution, given in zip(solutions, loads, strict=True):
        solution.components[2].Set(given, definedon=msh.Boundaries(fixed))
        solve(solution, alpha * given * test.Trace() * ng.ds(films))
    return [(each.components[0], each.components[2]) for each in solutions]


def _solver(V, form):
    """A function that completes a solution, which has its boundary values, for a load."""
    a = ng.BilinearForm(form, condense=True, symmetric=True)
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky") if V.mesh.dim == 3 else None
    a.Assemble()
    if bddc:
        inverse = ng.CGSolver(a.mat, bddc.mat, tol=1e-10, maxiter=1000, printrates=False)
    else:
        inverse = a.mat.Inverse(V.FreeDofs(coupling=True), inverse="sparsecholesky")

    def solve(solution, load):
        right = ng.LinearForm(V).Add(load).Assemble().vec
        solution.vec.data += inverse * (right - a.mat * solution.vec).Evaluate()
        solution.vec.data += a.harmonic_extension * solution.vec

    return solve
