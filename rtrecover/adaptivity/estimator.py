"""The recovery-based error estimator."""

import math
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..algebra import tensors
from ..bridge.gradients import nodal_values
from ..bridge.spaces import is_continuous_lagrange, recoverable, space_of
from ..bridge.topology import reference_of
from ..cellwise.exactness import exactness, rule_for
from ..cellwise.fields import Field, Sampler
from ..cellwise.fluxes import flux_field
from ..cellwise.functions import FunctionField, updated_ghosts
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.data import SCALAR_OR_TENSOR, Data, Reader
from ..parallel.errors import collective, refuse_if_any
from ..postprocessing.indicators import as_indicators
from ..postprocessing.jumps import warn_of_jumps
from ..recovery.gradient import recover_gradient_by
from ..recovery.operator import choices, recover_by
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule


@dataclass(frozen=True)
class Estimate:
    """An estimate of the error in a flux, a Nédélec field or a gradient.

    Attributes:
        indicators: η_T, not squared, as a real function in ``("DG", 0)``.
        total: (Σ η_T²)^½ over all ranks.
        recovered: The recovered field.
    """

    indicators: fem.Function
    total: float
    recovered: fem.Function


@collective
def estimate(
    flux: fem.Function,
    weight: Data | None = None,
    method: str = "enriched",
    subdomains: MeshTags | None = None,
) -> Estimate:
    """Estimate a flux's error on each cell by its distance from the recovered flux. Collective.

    The indicator η_T = ‖R p_h − p_h‖ is asymptotically exact where the recovery R superconverges.
    It is not a guaranteed bound, and at a strong singularity it can be several times too small.

    Args:
        flux: A function in ``("RT", k)`` or ``("N1curl", k)``, or that part of a mixed one. For a
            continuous Lagrange function u, p_h is ``grad(u)``. A BDM flux is refused.
        weight: A positive scalar or tensor w, for η_T² = ∫ w e · ē. The energy norm takes the
            inverse of the diffusion for a flux, and the diffusion itself for a gradient. For a
            vector u, it weighs the gradient of each component.
        method: See `recover`.
        subdomains: See `recover`. A weight of the form ``{tag: value}`` refers to them.

    Returns:
        An `Estimate`.

    Warns:
        RuntimeWarning: If the weight has jumps that spoil the fit.

    Example:
        >>> print(f"{rtrecover.estimate(flux).total:.2f}")
        0.25
    """
    return estimate_with_blind_cells(flux, weight, method, subdomains, subdomains)[0]


def estimate_with_blind_cells(
    flux: fem.Function,
    weight: Data | None,
    method: str,
    subdomains: MeshTags | None,
    cell_tags: MeshTags | None,
) -> tuple[Estimate, np.ndarray]:
    """Estimate the error as `estimate` does, and find where that cannot see it. Collective.

    Args:
        flux: See `estimate`.
        weight: See `estimate`.
        method: See `recover`.
        subdomains: See `recover`.
        cell_tags: The tags that a weight of the form ``{tag: value}`` refers to.

    Returns:
        The estimate, and the *blind* cells: the owned ones whose patches are too small to show
            their error.
    """
    V = space_of(flux)
    make_method, _ = choices(method, "enlarge")
    msh = V.mesh
    element = V.ufl_element()
    raw: Field
    if is_continuous_lagrange(element):
        recovered, blind = recover_gradient_by(make_method, flux, subdomains)
        raw = _Gradient(reference_of(msh), element.degree, nodal_values(flux))
    elif (elements := recoverable(V)).family == basix.ElementFamily.BDM:
        raise ValueError(
            "The recovered flux is no more accurate than a BDM flux, so their difference does not "
            "measure its error. Use MixedProblem.error_bound(flux, scalar)."
        )
    else:
        recovered, blind = recover_by(make_method, flux, subdomains)
        raw = FunctionField(flux) if elements.is_covariant else flux_field(flux, Region.whole(msh))
    read = Reader(msh, flux.dtype, cell_tags)
    weights = read(1 if weight is None else weight, "weight", SCALAR_OR_TENSOR)

    def work(qp: QuadraturePoints, w: np.ndarray, smooth: np.ndarray, p: np.ndarray) -> np.ndarray:
        shape = (*smooth.shape[:2], math.prod(smooth.shape[2:-1]), qp.dim)
        rows = np.moveaxis(smooth.reshape(shape) - p.reshape(shape), 2, 0)
        return sum(qp.integral(tensors.energy(w, row)) for row in rows)  # type: ignore[return-value]

    cells = Region.whole(msh)
    degree = 2 * element.degree
    rule = rule_for(cells, exactness(cells, degree + 4, degree, weights.degree), weights)
    with updated_ghosts(flux):
        squares = cells.map(rule, work, weights, FunctionField(recovered), raw)
        refuse_if_any(
            msh.comm,
            not (np.isfinite(squares) & (squares >= 0)).all(),
            "Some η_T² is negative or not finite. The weight must be finite and positive definite.",
        )
        if len(recovered.ufl_shape) == 1:  # nothing says what is continuous in a tensor
            covariant = None if element.element_family == basix.ElementFamily.RT else raw
            warn_of_jumps(flux, weights, subdomains, inverted=False, covariant=covariant)
    return Estimate(*as_indicators(msh, squares), recovered), blind


class _Gradient(Field):
    """The gradient of each component of a Lagrange function with values[cell, node, component]."""

    def __init__(self, cell: ReferenceCell, degree: int, values: np.ndarray) -> None:
        self._element = cell.lagrange(degree)
        self._values = values
        self.degree = degree

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(qp: QuadraturePoints) -> np.ndarray:
            slopes = self._element.tabulate(1, qp.points)[1:, :, :, 0].T
            components = np.moveaxis(self._values[qp.cells], 2, 0)
            gradients = [qp.gradient(np.tensordot(each, slopes, 1)) for each in components]
            return np.stack(gradients, axis=2)

        return sample
