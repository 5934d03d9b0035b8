"""The sense in which a flow across some facets is counted."""

from numbers import Real
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from ..cellwise.fluxes import all_facets
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..parallel.arguments import as_array
from ..parallel.errors import together
from ..reference.rules import gauss
from .tags import cells_with

# Below this cosine a direction lies in a facet. It exceeds the rounding of single precision.
_GRAZING = 1e-6


def downstream_shares(
    cells: Region, tagged: np.ndarray, into: Any, cell_tags: MeshTags | None
) -> np.ndarray:
    """(cell, side) The weights of the sides' inflows in the flow across a section. Collective.

    Args:
        cells: All cells that this rank owns.
        tagged: (cell, side) Whether the side lies in the section. An inner facet has both marked.
        into: Where a positive flow goes: a direction; or a cell tag, a set of them or a physical
            group.
        cell_tags: The problem's cell tags, if it has any.
    """
    msh = cells.mesh
    facets = all_facets(cells)
    is_material = isinstance(into, Real | set | frozenset) or hasattr(into, "tag")
    if not is_material:
        return _signs_along(cells.sides_where(tagged), into) / facets.sums(tagged).clip(min=1)
    key = frozenset(into) if isinstance(into, set) else into
    entered = tagged & cells_with(key, "into", msh, cell_tags)[:, None]
    if (unclear := cells.sides_where(tagged & (facets.sums(entered) != 1))).count():
        raise ValueError(
            f"The material that into names lies on both sides, or on neither, of "
            f"{unclear.describe()}. Name facets on its boundary, or pass a direction."
        )
    return entered.astype(float)


def _signs_along(sides: Region, given: Any) -> np.ndarray:
    """(cell, side) 1 where the given direction leads into the cell, and −1 where it leads out."""
    comm = sides.mesh.comm
    dim = sides.dim + 1
    with together(comm):
        direction = as_array(given)
        is_vector = direction.dtype.kind in "iuf" and direction.shape in ((dim,), (3,))
        if not (is_vector and np.isfinite(direction).all() and direction[:dim].any()):
            raise ValueError(
                f"into is {given!r}. Pass a direction with {dim} components, or a cell tag; for "
                "several materials, a set of tags."
            )
    unit = direction[:dim] / np.linalg.norm(direction[:dim])

    def cosines(qp: QuadraturePoints) -> np.ndarray:
        return (qp.area_normal @ unit / qp.measure)[:, 0]

    outwards = sides.map(gauss(sides.reference, 0), cosines)
    if (along := sides[abs(outwards) < _GRAZING]).count():
        raise ValueError(
            f"The direction {given!r} lies in {along.describe()}, so it gives them no sense. Pass "
            "a direction that crosses all of the facets, or the tag of the material behind them."
        )
    return sides[outwards < 0].marks().astype(float) - sides[outwards > 0].marks()
