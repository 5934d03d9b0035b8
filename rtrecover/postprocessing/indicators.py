"""Errors cell by cell, in the form that marking takes."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bridge.topology import reference_of
from ..cellwise.integrals import root_of_sum
from ..reference.polynomials import legendre
from .scalar import as_function


def as_indicators(msh: Mesh, squares: np.ndarray) -> tuple[fem.Function, float]:
    """The indicators η_T as a real DG_0 function, and their total, from η_T². Collective."""
    constants = legendre(reference_of(msh), 0)
    roots = np.sqrt(squares)[:, None]
    indicators = as_function(msh, constants, roots, msh.geometry.x.dtype, "indicators")
    return indicators, root_of_sum(msh.comm, squares)
