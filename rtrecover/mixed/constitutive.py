"""The law p = diffusion ∇u + drift u, solved for ∇u."""

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ..bridge.forms import Data, as_coefficient


class Law:
    """The checked coefficients of the law."""

    def __init__(self, msh: Mesh, diffusion: Data, drift: Data | None, dtype: np.dtype) -> None:
        self.diffusion = as_coefficient(diffusion, "diffusion", msh, dtype, (0, 2))
        self.drift = None if drift is None else as_coefficient(drift, "drift", msh, dtype, (1,))

    def gradient(self, flux: ufl.core.expr.Expr, scalar: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """The gradient that goes with a flux and a scalar: the paper's a p − b u."""
        diffusive = flux if self.drift is None else flux - self.drift * scalar
        return ufl.inv(self.diffusion) * diffusive
