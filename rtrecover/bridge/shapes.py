"""What a mesh knows of the true shape that it stands for."""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from . import versions


class Deviation(NamedTuple):
    """Bounds of the displacement d for which x + d(x) maps the mesh onto the true shape.

    The displacement is continuous. It takes each curved side onto its shape, keeps every other
    side of the boundary or of an interface on its own surface, and vanishes in straight cells.

    Attributes:
        distance: (owned cell) The largest length of d.
        strain: (owned cell) The largest spectral norm of ∇d.
    """

    distance: np.ndarray
    strain: np.ndarray


def deviation_of(msh: Mesh) -> Deviation | None:
    """How far a mesh is from its true shape; None if it knows no shape. Collective."""
    return versions.kept_with(msh).get("deviation")
