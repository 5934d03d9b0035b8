"""The energy norms of errors in a drawn problem. They share no numerics with the library."""

import itertools

import basix
import numpy as np

from rtrecover.bridge import versions

from . import rules
from .domains import axis_and_end, on_plane

WIDEST_RANGE = 100  # of α on a facet that has a term in the norm, as the manual says


def _dot(a, b):
    """(point) The products of vectors (axis, point)."""
    return np.einsum("aq,aq->q", a, b)


class Patch:
    """A rule on some cells, with the exact flux and the cells' maps at its points.

    Attributes:
        xi: (axis, point) The points of all its cells, in a row.
        exact: (axis, point) The flux p.
        tangents: (reference axis, axis, point) The columns of the Jacobian.
        cofactors: The same for the gradients of the reference coordinates, times the determinant.
        dx: (point) The weights for the volume.
    """

    def __init__(self, drawn, cells, corners, rule):
        self.cells = cells
        self.points, weights = rule
        self.weights = np.tile(weights, len(cells))
        self._tables = {}
        tables = rules.hats(drawn.mesh.basix_cell(), self.points)
        by_axis = corners.transpose(2, 0, 1)
        self.xi = (by_axis @ tables[0].T).reshape(drawn.dim, -1)
        # Differences keep a thin cell's tangents exact.
        directions = (by_axis - by_axis[..., :1]) @ tables[1:, None].swapaxes(2, 3)
        t = [drawn.shape.tangent(self.xi, each.reshape(drawn.dim, -1)) for each in directions]
        self.tangents = np.array(t)
        if drawn.dim == 2:
            self.cofactors = np.array([[t[1][1], -t[1][0]], [-t[0][1], t[0][0]]])
        else:
            self.cofactors = np.array([np.cross(t[i - 2], t[i - 1], axis=0) for i in range(3)])
        self.determinants = _dot(self.tangents[0], self.cofactors[0])
        self.dx = abs(self.determinants) * self.weights
        self.exact = drawn.flux(self.xi)

    def flux_error(self, element, coefficients):
        """(axis, point) p less a flux with coefficients[cell] on the reference cell."""
        key = element.family, element.degree
        if key not in self._tables:
            kind = element.cell_type
            degree = element.embedded_superdegree
            family = basix.PolynomialType.legendre
            self._tables[key] = basix.tabulate_polynomials(family, kind, degree, self.points)
        # Expanding the flux first is far cheaper than tabulating each function of the basis.
        table = self._tables[key]
        expansion = coefficients[self.cells] @ element.coefficient_matrix
        values = expansion.reshape(len(self.cells), -1, len(table)).swapaxes(0, 1) @ table
        mapped = np.einsum("baq,bq->aq", self.tangents, values.reshape(len(values), -1))
        return self.exact - mapped / self.determinants

    def lagrange(self, element, coefficients):
        """A Lagrange function's values (point) and gradient (axis, point)."""
        local = coefficients[self.cells]
        table = element.tabulate(1, self.points)[..., 0].swapaxes(1, 2)
        values, *slopes = (local - local[:, :1]) @ table
        gradient = np.einsum("baq,bq->aq", self.cofactors, np.reshape(slopes, (len(slopes), -1)))
        return (local[:, :1] + values).ravel(), gradient / self.determinants


class TrueError:
    """Measures fluxes and scalars against the exact ones of a drawn problem.

    Args:
        drawn: The problem.
        fineness: That of the rules, from 0 to 3.
    """

    def __init__(self, drawn, fineness=2):
        self._drawn = drawn
        self._fineness = fineness
        self._kind = drawn.mesh.basix_cell()
        self._resistance = np.linalg.inv(drawn.tensor)
        self._inside = []  # patches, with K over the constant tensor
        self._robin = []  # patches, with normals and the weights of (p·n)²
        self._exchanges = []  # patches, with the weights of u²
        self._missed_drops = 0.0
        materials = drawn.materials
        corners = drawn.corners[: len(materials)]
        for cells, rule in self._rules(corners):
            patch = Patch(drawn, cells, corners[cells], rule)
            factors = drawn.factor(patch.xi, materials[cells].repeat(len(patch.points)))
            self._inside.append((patch, factors))
        sides = basix.topology(self._kind)[drawn.dim - 1]
        for tag, side in itertools.product(drawn.robin, sides):
            self._add_robin_sides(corners, tag, side, drawn.robin[tag])
        # Each of a contact's two sides has half of its resistance.
        for side in sides if drawn.contact else ():
            self._add_robin_sides(corners, 3, side, lambda xi: 2 * drawn.contact(xi), at=0.5)

    def _rules(self, corners):
        """Groups of cells, each with a rule that suits the solution there."""
        drawn = self._drawn
        heights = corners[..., 0]
        is_left = np.ones(len(corners), bool)
        if well := drawn.well:
            places = corners * drawn.shape.extent[:, 0]
            distances = np.linalg.norm(places[..., : well.dim] - well.centre, axis=2)
            sizes = np.linalg.norm(np.ptp(places[..., : well.dim], axis=1), axis=1)
            is_left = distances.min(axis=1) >= sizes + well.radius
            for cell in np.flatnonzero(~is_left):
                yield [cell], rules.around(well, self._kind, places[cell], self._fineness)
        if band := drawn.band:
            is_left = (heights.max(axis=1) < band.edges[0]) | (heights.min(axis=1) > band.edges[1])
            for cell in np.flatnonzero(~is_left):
                yield [cell], rules.between(self._kind, heights[cell], band.edges, self._fineness)
        near = on_plane(heights, np.inf if drawn.layer is None else drawn.layer)
        for pattern in np.unique(near[is_left], axis=0):
            cells = np.flatnonzero((near == pattern).all(axis=1) & is_left)
            yield cells, rules.towards(self._kind, tuple(pattern), self._fineness)

    def _add_robin_sides(self, corners, tag, side, alpha, at=None):
        """Add the cells whose side with these corners has the tag, or is parallel `at` a ξ."""
        drawn = self._drawn
        dim = drawn.dim
        axis, end = axis_and_end(tag)
        cells = np.flatnonzero(on_plane(corners[:, side, axis], at or end).all(axis=1))
        if not len(cells):
            return
        facet = basix.cell.subentity_types(self._kind)[dim - 1][0]
        degree = 30 + 20 * self._fineness if dim == 2 else 16 + 12 * self._fineness
        points, weights = basix.make_quadrature(facet, degree)
        origin, *others = basix.geometry(self._kind)[side[:dim]]
        axes = others - origin
        patch = Patch(drawn, cells, corners[cells], (origin + points @ axes, weights))
        tangents = np.tensordot(axes, patch.tangents, 1)
        spanned = tangents[0] if dim == 2 else np.cross(*tangents, axis=0)
        ds = np.linalg.norm(spanned, axis=0) * patch.weights
        normals = drawn.shape.normal(patch.xi, tag)
        resistances = ds / alpha(patch.xi)
        if at:  # A continuous function misses the whole drop, which is the flow over α.
            self._missed_drops += _dot(patch.exact, normals) ** 2 @ resistances
        else:
            self._exchanges.append((patch, ds * alpha(patch.xi)))
            alphas = alpha(corners[cells][:, side].reshape(-1, dim).T).reshape(-1, len(side))
            in_norm = alphas.max(axis=1) < WIDEST_RANGE * alphas.min(axis=1)
            resistances *= in_norm.repeat(len(weights))
        self._robin.append((patch, normals, resistances))

    def _root_of_sum(self, square):
        return np.sqrt(self._drawn.mesh.comm.allreduce(square))

    def _norms(self, field):
        """The energy norm of field(patch): its first integral alone, and the whole."""
        inside = 0.0
        for patch, factors in self._inside:
            values = field(patch)
            inside += _dot(values, self._resistance @ values) @ (patch.dx / factors)
        robin = sum(_dot(field(patch), n) ** 2 @ weights for patch, n, weights in self._robin)
        return self._root_of_sum(inside), self._root_of_sum(inside + robin)

    def __call__(self, flux):
        """A flux's error in the norm's first integral alone, and in the whole norm."""
        space = flux.function_space
        element = space.element.basix_element
        coefficients = flux.x.array.real[space.dofmap.list]
        codes = versions.cell_permutations(self._drawn.mesh)
        for code in np.unique(codes).tolist():
            turn = np.eye(element.dim)
            element.T_apply(turn.reshape(-1), element.dim, code)
            coefficients[codes == code] = coefficients[codes == code] @ turn
        return self._norms(lambda patch: patch.flux_error(element, coefficients))

    def size(self):
        """The exact flux's own norm."""
        return self._norms(lambda patch: patch.exact)[1]

    def _scalar_square(self, values, squared_gradients):
        """∫ K∇w·∇w + ∫ c w² + ∫ α w² on this rank, from two functions of a patch."""
        reaction = self._drawn.coefficients["reaction"]
        square = sum(values(patch) ** 2 @ weights for patch, weights in self._exchanges)
        for patch, factors in self._inside:
            square += squared_gradients(patch) @ (factors * patch.dx)
            square += reaction * values(patch) ** 2 @ patch.dx if reaction else 0
        return square

    def of_scalar(self, u_h):
        """The error of a Lagrange function, in the norm with K, c and α."""
        drawn = self._drawn
        element = u_h.function_space.element.basix_element
        coefficients = u_h.x.array.real[u_h.function_space.dofmap.list]

        def values(patch):
            return drawn.scalar(patch.xi) - patch.lagrange(element, coefficients)[0]

        def squared_gradients(patch):
            gradient = drawn.gradient(patch.xi) - patch.lagrange(element, coefficients)[1]
            return _dot(gradient, drawn.tensor @ gradient)

        square = self._scalar_square(values, squared_gradients)
        return self._root_of_sum(self._missed_drops + square)

    def size_of_scalar(self):
        """The exact scalar's own norm, without the contacts."""
        drawn = self._drawn

        def squared_gradients(patch):
            gradient = drawn.gradient(patch.xi)
            return _dot(gradient, drawn.tensor @ gradient)

        square = self._scalar_square(lambda patch: drawn.scalar(patch.xi), squared_gradients)
        return self._root_of_sum(square)

    def noise(self):
        """The energy norm of a function that swings by one rounding of u across each cell.

        The data reaches the library in double precision, so it defines u only that well.
        """
        drawn = self._drawn

        def squared_gradients(patch):
            steepness = sum(_dot(each, drawn.tensor @ each) for each in patch.cofactors)
            return steepness * (drawn.scalar(patch.xi) / patch.determinants) ** 2

        square = self._scalar_square(lambda patch: drawn.scalar(patch.xi), squared_gradients)
        return np.finfo(float).eps * self._root_of_sum(square)
