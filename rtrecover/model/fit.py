"""The least-squares problem for a potential: to make the squared misfit with a given flux least."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..algebra.matrices import CellMatrices
from ..cellwise.regions import Region
from .trial import Trial


class Coupling(NamedTuple):
    """A part of the matrix that ties the nodes on the two sides of some inner facets together.

    Attributes:
        sides: Both sides of those facets.
        nodes: (side, i) The cell's nodes that lie on each.
        apply: The product with values[cell, node].
        diagonals: (side, node) About the matrix's diagonal.
        strong: The local numbers of the facets that conduct about as well as their cells.
        is_weak: (side) Whether its facet is none of those.
    """

    sides: Region
    nodes: np.ndarray
    apply: Callable[[np.ndarray], np.ndarray]
    diagonals: np.ndarray
    strong: np.ndarray
    is_weak: np.ndarray


@dataclass
class PotentialFit:
    """The normal equations for a step from a first potential. Any step gives a true bound.

    Attributes:
        start: The flux, and the first potential.
        scalar: (cell, scalar) The mixed method's u_h, which goes with the flux.
        sign: The diffusion's sign, which makes the matrices positive.
        resistances: (cell, side) Roughly the resistance between a cell's middle and its side.
        matrices: Each cell's matrix for its nodes.
        load: (cell, node) The residual of the first potential.
        blocks: Pairs of some cells and further matrices for them.
        couplings: The parts of the matrix between cells.
    """

    start: Trial
    scalar: np.ndarray
    sign: int
    resistances: np.ndarray
    matrices: CellMatrices
    load: np.ndarray
    blocks: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    couplings: list[Coupling] = field(default_factory=list)
