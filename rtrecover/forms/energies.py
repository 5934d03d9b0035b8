"""The squares in a goal: q(u, u) = (A ∇u, ∇u) + (m u, u) + ⟨μ u, u⟩.

With the potential s of a pair, and its error e = u − s,

    q(u, u) = 2 q(s, u) − q(s, s) + q(e, e).

The first term is linear in u, and the second is known. If A, m and μ lie between λ₋ ≤ 0 and λ₊ ≥ 0
times K, c and α, then the last lies between λ₋ and λ₊ times the squared bound of e's energy norm.
"""

from mpi4py import MPI

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import ZERO, Field, Ranger, Sampler, Unsolvable
from ..cellwise.integrals import PROVED, Integral, Sampled, fractions, root_of_sum
from ..cellwise.pieces import Pieces
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..certificate.certificate import Certificate
from ..certificate.pair import Pair
from ..certificate.shape import on_true_shape
from ..equation.composite import Patchwork, Pointwise, applied, degree_of_quotient, scaled
from ..equation.equation import Equation
from ..model.quantities import Weights
from ..model.trial import Potential
from ..ranges import tensors as of_ranges
from ..ranges.range import Range
from ..ranges.tensors import Ranges
from ..reference.rules import Rule
from .coefficients import Coefficients
from .functional import Functional


def add_energies(
    functional: Functional, terms: Coefficients, equation: Equation, pair: Pair
) -> None:
    """Add a goal's squares of ∇u and of u, if it has any. Collective.

    Raises:
        ValueError: If u is squared where the problem has no reaction and no Robin condition.
    """
    cells = equation.cells
    s = pair.trial.potential
    ranges = []
    if weight := terms.field("∇u ∇u", "dx"):
        gradient = _Gradient(s, cells)
        functional.add(Weights(of_gradient=scaled(2, applied(weight, gradient))))
        ranges.append(_add_square(functional, weight, gradient, cells, equation.law.diffusion))
    if weight := terms.field("u u", "dx"):
        functional.add(Weights(of_u=scaled(2, applied(weight, s.field))))
        ranges.append(_add_square(functional, weight, s.field, cells, equation.reaction or ZERO))
    if weight := terms.field("u u", "ds"):
        sides = terms.region(terms.marks("u u", "ds"))
        films = [part for part in equation.boundary.parts if part.kind == "natural"]
        alpha = Patchwork("α", [(part.fields[0], part.region.marks()) for part in films])
        functional.add_on_sides(scaled(2, applied(weight, s.field)), sides)
        ranges.append(_add_square(functional, weight, s.field, sides, alpha))
    if ranges:
        lows, highs, sampled = zip(*ranges, strict=True)
        low = min(lows)
        high = max(highs)
        shares = _error_bound(pair).shares
        middle = (high + low) / 2 * shares
        functional.known += Integral(middle, (high - low) / 2 * shares, 0.0, PROVED.union(*sampled))


def _add_square(
    functional: Functional, weight: Field, value: Field, region: Region, coefficient: Field
) -> tuple[float, float, Sampled]:
    """Add −q(s, s) for one square, and compare its weight with the energy's coefficient.

    Args:
        functional: What to add to.
        weight: A, m or μ.
        value: ∇s or s.
        region: Where the square is integrated.
        coefficient: K, c or α.

    Returns:
        λ₋ and λ₊, and why they are only those of the samples, if they are.
    """

    def square(_: QuadraturePoints, weighted: np.ndarray, values: np.ndarray) -> np.ndarray:
        return -(weighted * values if values.ndim == 2 else tensors.dot(weighted, values))

    def on_ranges(_: Pieces, weighted: Ranges, values: Ranges) -> Ranges:
        return -(weighted @ values if np.ndim(values) else weighted * values)

    integrand = Pointwise(weight.name, square, applied(weight, value), value, on_ranges=on_ranges)
    sampling = functional.add_known(integrand, region).datum.sampling
    ratios = Pointwise(weight.name, _ratios, coefficient, weight, degree=degree_of_quotient)
    try:
        peaks = sampling.probe(lambda _, values: values.max(axis=1), ratios)
    except Unsolvable:
        raise ValueError(
            "The goal has u² where the problem has neither a reaction nor a Robin condition, so "
            "the energy does not bound it."
        ) from None
    fields = coefficient, weight
    found = sampling.with_data(*fields).suprema(peaks, _proved_ratios, *fields)
    comm = region.mesh.comm
    below, above = (comm.allreduce(each.max(initial=0), op=MPI.MAX) for each in found.largest.T)
    return -below, above, found.sampled


def _ratios(qp: QuadraturePoints, coefficient: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(cell, point, 2) Upper bounds of the eigenvalues of ∓ coefficient⁻¹ weight."""
    if coefficient.ndim == weight.ndim == 2:
        ratio = np.where(weight == 0, 0, weight / coefficient).real
        return np.stack([-ratio, ratio], axis=2)
    inverse = tensors.as_tensor(tensors.inverse(coefficient), qp.dim)
    ratio = (inverse @ tensors.as_tensor(weight, qp.dim)).real
    return np.stack([tensors.largest_eigenvalue(each) for each in (-ratio, ratio)], axis=2)


def _proved_ratios(
    pieces: Pieces, _: np.ndarray, coefficient: Ranger, weight: Ranger
) -> np.ndarray:
    """(piece, 2) What `_ratios` gives, on whole pieces.

    Between two tensors, the eigenvalues of the quotient are at most its largest singular value.
    """

    def spectrum(some: Pieces) -> Range:
        inverse = of_ranges.inverse(coefficient(some))
        values = weight(some)
        quotient = of_ranges.apply(inverse, values)
        if np.ndim(inverse) and np.ndim(values):
            size = of_ranges.spectrum(quotient.T @ quotient).high ** 0.5
            signs = of_ranges.spectrum(inverse) * of_ranges.spectrum(values)
            return Range.between(
                np.where(signs.low < 0, -size, 0), np.where(signs.high > 0, size, 0)
            )
        return of_ranges.spectrum(quotient)

    found = pieces.by_cases(spectrum)
    return np.column_stack([-found.low, found.high])


def _error_bound(pair: Pair) -> Certificate:
    """The bound of the energy norm of u − s, whose shares add up to its square. Collective."""
    comm = pair.model.spaces.comm
    gap = pair.gap
    bound = gap.potential_error() + root_of_sum(comm, gap.held)
    parts = (gap.local + gap.drains) ** 2 + gap.held
    shares = bound**2 * fractions(comm, parts)
    return on_true_shape(pair, Certificate(0.0, bound, bound, shares, gap.sampled, pair.flaw))


class _Gradient(Field):
    """The gradient of a potential on the cells."""

    without_ranges = None

    def __init__(self, s: Potential, cells: Region) -> None:
        self._s = s
        self.name = "the goal's energy"
        self.degree = s.basis.gradient.degree if cells.geometry.is_affine else None

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        return self._s.gradient

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the gradient's ranges on pieces."""
        slopes = self._s.basis.gradient

        def on_reference(at: QuadraturePoints) -> np.ndarray:
            local = self._s.local[at.cells]
            return slopes.combine(local - local[:, :1], at.points)

        return lambda pieces: (
            pieces.polynomial(slopes.degree, on_reference) @ pieces.inverse_jacobian
        )
