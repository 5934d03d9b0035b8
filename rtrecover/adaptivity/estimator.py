"""The recovery-based error estimator."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..algebra import tensors
from ..bridge.spaces import flux_element
from ..cellwise.fluxes import flux_field
from ..cellwise.functions import FunctionField
from ..cellwise.integration import exactness, rule_for
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.data import SCALAR_OR_TENSOR, Data, Reader
from ..parallel.errors import collective, refuse_if_any
from ..postprocessing.indicators import as_indicators
from ..postprocessing.jumps import warn_of_jumps
from ..recovery.operator import choices, recover_by


@dataclass(frozen=True)
class Estimate:
    """An estimate of the flux's error.

    Attributes:
        indicators: η_T, not squared, as a real function in ``("DG", 0)``.
        total: (Σ η_T²)^½ over all ranks.
        recovered: The recovered flux.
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
    """Estimate the error on each cell by η_T = ‖R p_h − p_h‖. Collective.

    This is asymptotically exact where the recovery superconverges. It is not a guaranteed bound.

    Args:
        flux: A function in ``("RT", k)``, or that part of a mixed one.
        weight: A positive scalar or tensor w, for η_T² = ∫ w e · ē. The inverse of the diffusion
            gives the energy norm.
        method: See `recover`.
        subdomains: See `recover`. A weight of the form ``{tag: value}`` refers to them.

    Warns:
        RuntimeWarning: If the weight has jumps that spoil the fit.
    """
    return estimate_with_blind_cells(flux, weight, method, subdomains, subdomains)[0]


def estimate_with_blind_cells(
    flux: fem.Function,
    weight: Data | None,
    method: str,
    subdomains: MeshTags | None,
    cell_tags: MeshTags | None,
) -> tuple[Estimate, np.ndarray]:
    """`estimate`, and the owned cells whose patches are too small to show their error."""
    element, msh = flux_element(flux), flux.function_space.mesh
    if element.family == basix.ElementFamily.BDM:
        raise ValueError(
            "The recovered flux is no more accurate than a BDM flux, so their difference does not "
            "measure its error. Use MixedProblem.error_bound(flux, scalar)."
        )
    make_method, _ = choices(method, "enlarge")
    recovered, blind = recover_by(make_method, flux, subdomains)
    weights = Reader(msh, flux.dtype, cell_tags)(
        1 if weight is None else weight, "weight", SCALAR_OR_TENSOR
    )

    def work(
        qp: QuadraturePoints, w: np.ndarray, smooth: np.ndarray, raw: np.ndarray
    ) -> np.ndarray:
        return qp.integral(tensors.energy(w, smooth - raw))

    cells, degree = Region.whole(msh), 2 * element.degree
    rule = rule_for(cells, exactness(cells, degree + 4, degree, weights.degree), weights)
    squares = cells.map(rule, work, weights, FunctionField(recovered), flux_field(flux, cells))
    refuse_if_any(
        msh.comm,
        not (np.isfinite(squares) & (squares >= 0)).all(),
        "Some η_T² is negative or not finite. The weight must be finite and positive definite.",
    )
    warn_of_jumps(flux, weights, subdomains, inverted=False)
    return Estimate(*as_indicators(msh, squares), recovered), blind
