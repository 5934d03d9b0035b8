"""UFL formulas that are drawn at random, from functions of many elements and most operators."""

import operator

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

IS_COMPLEX = np.dtype(default_scalar_type).kind == "c"
SMOOTH = [ufl.exp, ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh]
# The factor keeps UFL from taking abs of abs, which it turns into a loop.
PARTS = [ufl.conj, ufl.real, operator.neg, lambda a: abs(1.5 * a), *IS_COMPLEX * [ufl.imag]]
WITH_CUTS = [ufl.sqrt, ufl.ln, ufl.acos, ufl.asin, ufl.atan, lambda a: a**1.5, lambda a: a**-0.5]
# FFCx has these for real numbers only.
OF_REALS = [ufl.erf, lambda a: ufl.bessel_J(1, a), lambda a: ufl.bessel_Y(0, a)]
COMPARISONS = [ufl.lt, ufl.le, ufl.gt, ufl.ge]


class Formulas:
    """Draws scalars, vectors and matrices on a mesh, whose operators nest to a given depth."""

    def __init__(self, msh, seed):
        self.rng = np.random.default_rng(seed)  # All ranks draw the same formulas.
        self.mesh = msh
        self.dim = dim = msh.geometry.dim
        cell = msh.basix_cell()

        def element(family, degree, **options):
            return basix.ufl.element(family, cell, degree, **options)

        mixed = self._function(basix.ufl.mixed_element([element("RT", 1), element("DG", 0)]))
        self.functions = [
            self._function(element("Lagrange", int(self.rng.integers(1, 4)))),
            self._function(element("DG", 0)),
            self._function(element("Lagrange", 1, shape=(dim,))),
            self._function(element(self.pick(["RT", "N1curl"]), 2)),
            self._function(element("DG", 1, shape=(dim, dim), symmetry=True)),
            *ufl.split(mixed),
        ]
        constants = [fem.Constant(msh, self._numbers(rank * (dim,))) for rank in range(3)]
        geometry = [ufl.SpatialCoordinate(msh), ufl.Jacobian(msh), ufl.JacobianDeterminant(msh)]
        if msh.ufl_domain().is_piecewise_linear_simplex_domain():
            sizes = ufl.CellVolume, ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength
            geometry += [size(msh) for size in sizes]
        self.zero = fem.Constant(msh, default_scalar_type(0))
        self.leaves = self.functions + constants + geometry

    def _numbers(self, shape):
        real, imaginary = np.random.default_rng(self.rng.integers(2**32)).uniform(
            -1, 1, (2, *shape)
        )
        return np.array(real + 1j * imaginary if IS_COMPLEX else real, default_scalar_type)

    def _function(self, element):
        function = fem.Function(fem.functionspace(self.mesh, element))
        function.x.array[:] = self._numbers(function.x.array.shape)
        return function

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def leaf(self, rank):
        """A terminal with so many axes, or one of its components or derivatives."""
        leaf = self.pick(self.leaves)
        if any(leaf is each for each in self.functions):
            for _ in range(self.pick([0, 0, 0, 1, 1, 2])):
                if not isinstance(leaf, ufl.classes.Zero):
                    leaf = 0.2 * ufl.grad(leaf)  # The factor is about a cell's width.
        while len(leaf.ufl_shape) > rank:
            leaf = leaf[..., int(self.rng.integers(self.dim))]
        fits = len(leaf.ufl_shape) == rank and not isinstance(leaf, ufl.classes.Zero)
        return leaf if fits else self.leaf(rank)

    def shifted(self, depth):
        """A scalar that is not zero up to rounding, nor equal to another one up to rounding."""
        return self.scalar(depth) + self.rng.uniform(0.1, 0.3)

    def real(self, depth):
        return ufl.real(self.shifted(depth))

    def condition(self, depth):
        def compare():
            return self.pick(COMPARISONS)(self.real(depth), self.real(0))

        return self.pick(
            [
                compare,
                lambda: ufl.Not(compare()),
                lambda: self.pick([ufl.And, ufl.Or])(compare(), compare()),
                lambda: self.pick([ufl.eq, ufl.ne])(ufl.max_value(self.real(depth), 0.1), 0.1),
            ]
        )()

    def off_the_cuts(self, depth):
        """An operand that is real, or has an imaginary part. In C, −0 picks a cut's lower side."""
        if IS_COMPLEX and self.rng.random() < 0.5:
            return self.shifted(depth) + 0.07j
        # FFCx takes the real function of what it knows to be real, unless a Constant is added.
        return self.real(depth) + self.zero

    def scalar(self, depth):
        if not depth:
            return self.leaf(0)
        depth -= 1
        i, j = ufl.indices(2)
        arithmetic = [operator.add, operator.sub, operator.mul]
        rules = [
            lambda: self.pick(arithmetic)(self.scalar(depth), self.scalar(depth)),
            lambda: self.scalar(depth) / self.shifted(depth),
            lambda: self.pick(SMOOTH)(self.scalar(depth)),
            lambda: self.pick(PARTS)(self.scalar(depth)),
            lambda: self.pick(WITH_CUTS)(self.off_the_cuts(depth)),
            lambda: self.shifted(depth) ** self.pick([2, 3, -1, 2.0]),
            lambda: self.off_the_cuts(depth) ** self.shifted(0),
            lambda: self.pick([ufl.min_value, ufl.max_value])(self.real(depth), self.real(depth)),
            lambda: ufl.sign(self.real(depth)),
            lambda: self.pick([ufl.inner, ufl.dot])(self.vector(depth), self.vector(depth)),
            lambda: self.pick([ufl.det, ufl.tr])(self.matrix(depth)),
            lambda: self.matrix(depth)[i, j] * self.matrix(0)[j, i],
            lambda: self.vector(depth)[int(self.rng.integers(self.dim))],
            lambda: ufl.div(self.pick(SMOOTH)(self.leaves[0]) * self.leaves[self.pick([2, 3])]),
            lambda: self._derivative(depth),
            lambda: self._branch(self.scalar, depth),
        ]
        if not IS_COMPLEX:
            rules.append(lambda: self.pick(OF_REALS)(self.real(depth)))
            rules.append(lambda: ufl.atan2(self.real(depth), self.real(depth)))
        return self.pick(rules)()

    def vector(self, depth):
        if not depth:
            return self.leaf(1)
        depth -= 1
        i, j = ufl.indices(2)
        product = ufl.cross if self.dim == 3 else lambda a, b: ufl.perp(a) + b
        return self.pick(
            [
                lambda: ufl.as_vector([self.scalar(depth) for _ in range(self.dim)]),
                lambda: self.scalar(depth) * self.vector(depth) - self.vector(0),
                lambda: self.matrix(depth) * self.vector(depth),
                lambda: ufl.as_vector(self.matrix(depth)[j, i] * self.vector(0)[j], i),
                lambda: self.pick([product, ufl.elem_mult])(self.vector(depth), self.vector(0)),
                lambda: self._branch(self.vector, depth),
            ]
        )()

    def matrix(self, depth):
        if not depth:
            return self.leaf(2)
        depth -= 1
        of_matrices = [ufl.transpose, ufl.sym, ufl.skew, ufl.dev, ufl.cofac]
        return self.pick(
            [
                lambda: ufl.outer(self.vector(depth), self.vector(0)),
                lambda: self.pick(of_matrices)(self.matrix(depth)),
                lambda: ufl.inv(self.matrix(depth) + 2 * ufl.Identity(self.dim)),
                lambda: self.matrix(depth) * self.matrix(0) / self.shifted(0),
                lambda: ufl.diag(self.vector(depth)),
            ]
        )()

    def _branch(self, draw, depth):
        return ufl.conditional(self.condition(depth), draw(depth), draw(0))

    def _derivative(self, depth):
        variable = ufl.variable(self.scalar(0) + self.leaves[0])
        return ufl.diff(self.pick(SMOOTH)(variable) * variable * self.scalar(depth), variable)
