"""Warn of cracks in a mesh that the conditions do not show to be meant."""

from collections.abc import Mapping

import numpy as np

from ..bridge.validity.cracks import cracks_of
from ..cellwise.regions import Region
from ..parallel.warning import warn
from .boundary import Boundary
from .data import Data


def named_sides(cells: Region, boundary: Boundary, conditions: Mapping[str, Data]) -> np.ndarray:
    """(cell, side) Whether one of the user's conditions names a tag of the side."""
    named = np.zeros((len(cells), len(cells.reference.sides)), bool)
    for kind, condition in conditions.items():
        for key in condition if isinstance(condition, Mapping) else ():
            if key is not None:
                named |= boundary.tagged_sides(key, kind)
    return named


def warn_of_cracks(cells: Region, named: np.ndarray) -> None:
    """Warn if outer sides lie on each other, other than the named[cell, side]. Collective."""
    unnamed = cracks_of(cells.mesh) & ~named
    if cells.mesh.comm.allreduce(np.count_nonzero(unnamed)):
        warn(
            cells.mesh.comm,
            "cracks",
            f"The mesh is cut along {cells.sides_where(unnamed).describe()}: they lie on other "
            "boundary facets, so the boundary's condition holds there and nothing flows across. "
            "Merge the nodes that coincide (in gmsh, fragment the bodies), and remesh where nodes "
            "hang. If this is a crack, tag its facets and name that tag in a condition.",
        )
