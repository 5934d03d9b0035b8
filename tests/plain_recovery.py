"""The paper's section 4, vertex by vertex, in serial. It shares no code with the library."""

import itertools

import basix
import numpy as np

from rtrecover.bridge import versions

TRIANGLE = basix.CellType.triangle


def plain_recovery(flux):
    """(cell, node, axis) The recovered values at each cell's Lagrange nodes."""
    msh, k = flux.function_space.mesh, flux.ufl_element().degree
    x, cells = msh.geometry.x[:, :2], versions.geometry_nodes(msh)
    edges = [list(itertools.combinations(sorted(cell), 2)) for cell in cells]
    cells_at = {}
    for cell, its_edges in enumerate(edges):
        for edge in its_edges:
            cells_at.setdefault(edge, []).append(cell)
    boundary = {vertex for edge, at in cells_at.items() if len(at) == 1 for vertex in edge}

    gauss = (np.polynomial.legendre.leggauss(k)[0][:, None] + 1) / 2
    inside, weights = basix.make_quadrature(TRIANGLE, 2 * k)
    if k > 1:
        variant = basix.LagrangeVariant.equispaced
        nodal = basix.create_element(
            basix.ElementFamily.P, TRIANGLE, k - 2, variant, discontinuous=True
        )
        means = 2 * weights * nodal.tabulate(0, inside)[0, :, :, 0].T

    def place(reference, cell):
        return np.column_stack([1 - reference.sum(axis=1), reference]) @ x[cells[cell]]

    def flux_at(points, cell):
        return flux.eval(np.pad(points, ((0, 0), (0, 1))), np.full(len(points), cell)).reshape(
            -1, 2
        )

    def fit(vertex, patch):
        size = abs(x[cells[list(patch)]] - x[vertex]).max()

        def monomials(points):
            s, t = ((points - x[vertex]) / size).T
            return np.array([s**i * t**j for i in range(k + 1) for j in range(k + 1 - i)]).T

        rows, data = [], []
        for a, b in {edge for cell in patch for edge in edges[cell]}:
            points, tangent = x[a] + gauss * (x[b] - x[a]), x[b] - x[a]
            normal = np.array([tangent[1], -tangent[0]]) / np.linalg.norm(tangent)
            rows.append(np.kron(normal, monomials(points)))
            data.append(flux_at(points, cells_at[a, b][0]) @ normal)
        for cell in patch if k > 1 else []:
            points = place(inside, cell)
            rows.append(np.kron(np.eye(2), means @ monomials(points)))
            data.append((means @ flux_at(points, cell)).T.ravel())
        solution, _, rank, _ = np.linalg.lstsq(np.vstack(rows), np.concatenate(data), rcond=1e-9)
        if rank == len(solution):
            return lambda points: monomials(points) @ solution.reshape(2, -1).T

    def polynomial_at(vertex):
        patch = set(np.flatnonzero((cells == vertex).any(axis=1)))
        while (vertex in boundary and len(patch) < 8) or not (polynomial := fit(vertex, patch)):
            patch = {other for cell in patch for edge in edges[cell] for other in cells_at[edge]}
        return polynomial

    polynomials = [polynomial_at(vertex) for vertex in range(len(x))]
    nodes = basix.create_element(
        basix.ElementFamily.P, TRIANGLE, k, basix.LagrangeVariant.gll_warped
    ).points
    barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
    return np.array(
        [
            sum(
                barycentric[:, [i]] * polynomials[v](place(nodes, cell))
                for i, v in enumerate(corners)
            )
            for cell, corners in enumerate(cells)
        ]
    )
