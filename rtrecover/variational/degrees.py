"""Choose the degree k of the pairs that enclose a statement's goals."""

import math

from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..bridge.nodes import is_affine
from ..postprocessing.pairs import most_cells

_GAIN = 30.0  # A further degree is worth its cost for each such factor that a width must fall.
_HIGHEST = {2: 5, 3: 3}  # By dimension. Beyond these, refining was faster on all problems tried.
_ROOM = 16  # A raised degree must leave room for the cells to grow by this factor.


def first_degree(V: fem.FunctionSpace) -> int:
    """The degree for a Lagrange space, before anything is measured. Collective.

    It is that of the space, so that the width falls faster than the error of the user's goal. But
    k = 1 is left to affine cells in 3D: in 2D it saves little, and twisted bricks spoil it.
    """
    cell = topology.reference_of(V.mesh)
    least = 1 if cell.dim == 3 and is_affine(V.mesh) else 2
    return min(max(V.ufl_element().embedded_superdegree or 0, least), cell.highest_degree)


def raised_degree(msh: Mesh, degree: int, excess: float) -> int:
    """The degree to go on with, if this one has left widths ``excess`` times too large."""
    cell = topology.reference_of(msh)
    wanted = degree + math.floor(math.log(max(excess, 1), _GAIN) + 0.5)
    cells = topology.index_map(msh, cell.dim).size_global
    higher = range(degree + 1, min(wanted, _HIGHEST[cell.dim]) + 1)
    return max((k for k in higher if _ROOM * cells <= most_cells(cell, k)), default=degree)
