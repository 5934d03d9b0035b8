"""The recovery-based error estimator."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge.forms import Data, as_coefficient, assemble_vector, integral
from ..parallel.errors import refuse_if_any
from ..recovery.operator import recover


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
        subdomains: See `recover`.
    """
    recovered = recover(flux, method, subdomains)
    msh, error = flux.function_space.mesh, recovered - flux
    weighted = error
    if weight is not None:
        weighted = as_coefficient(weight, "weight", msh, flux.dtype, (0, 2)) * error
    V = fem.functionspace(msh, ("DG", 0))
    integrand = ufl.inner(ufl.inner(weighted, error), ufl.TestFunction(V))
    form = integral(integrand, 2 * flux.ufl_element().degree + 4)
    squares = assemble_vector(form, flux.dtype).real
    refuse_if_any(
        msh.comm,
        not (np.isfinite(squares) & (squares >= 0)).all(),
        "Some η_T² is negative or not finite. The weight must be finite and positive definite.",
    )
    indicators = fem.Function(V, name="indicators", dtype=squares.dtype)
    indicators.x.array[:] = np.sqrt(squares)
    total = msh.comm.allreduce(squares[: V.dofmap.index_map.size_local].sum(dtype=np.float64))
    return Estimate(indicators, float(np.sqrt(total)), recovered)
