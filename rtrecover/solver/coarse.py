"""The two coarse spaces for the facets' matrix A, and the choice between them.

The vertices' hat functions serve at any degree, on any cell. But they are continuous, so they fit
u badly where the diffusion jumps from cell to cell.

With one unknown in each cell there is no such limit. If the mass matrix M is lumped, the mixed
method at k = 1 is the two-point finite volume scheme, with a matrix T. Its facets' matrix then has
the inverse D⁻¹ + P T⁻¹ Pᵀ, where D is diagonal, and P weighs a facet's two cells by their
conductances. So this preconditions A as well as the lumped M does the true one. On bricks with a
diagonal tensor that is within a factor 3, whatever the contrast and the anisotropy.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..algebra import batched
from ..bridge import topology
from ..cellwise.dofmaps import DofMap
from ..reference.polynomials import chop, legendre
from ..reference.rules import gauss
from .assembly import assemble_interpolation
from .multigrid import set_coarse_level
from .system import System

if TYPE_CHECKING:
    from petsc4py import PETSc

_LARGEST_COUPLING = 2.0  # Beyond this `coupling`, the vertices take fewer iterations.
# A brick's resistance to a uniform flow is 1, and by the diagonal of M it is 1/3 + 1/3.
_LUMPING = 1.5
_SHIFT = 1e-12  # This share of its diagonal makes a singular A₀ definite, beyond rounding.


def coarse_level(system: System) -> Callable[["PETSc.PC"], None]:
    """Choose the coarse space for a system's facets: the cells or the vertices. Collective.

    Returns:
        A function that gives a multigrid preconditioner its interpolation P and coarse matrix A₀.
    """
    spaces = system.spaces
    # There are several times more simplices than vertices, so those cost more than they save.
    is_candidate = spaces.degree == 1 and not spaces.reference.is_simplex
    if is_candidate and system.matrices.sign and coupling(system) <= _LARGEST_COUPLING:
        return partial(_set_cells, system)
    return partial(_set_vertices, system)


def coupling(system: System) -> float:
    """How far the mass matrices M are from diagonal, on all cells. Collective.

    This is the root mean square of M_ii (M⁻¹)_ii. It is 4/3 on bricks, and grows as the cells' axes
    turn oblique in the metric of the diffusion.
    """
    mass = system.matrices.mass
    squares = 0.0
    diagonals = mass.diagonals()
    for cells in batched.chunks(len(diagonals), system.fluxes**2):
        inverses = batched.invert(mass[cells].copy())
        squares += np.sum(abs(diagonals[cells] * batched.diagonals(inverses)) ** 2)
    return np.sqrt(system.comm.allreduce(squares) / system.comm.allreduce(diagonals.size))


def _set_vertices(system: System, pc: "PETSc.PC") -> None:
    """Give a preconditioner the vertices as its coarse space. Collective.

    The interpolation P takes the hat functions' moments on the facets, and A₀ is Pᵀ A P.
    """
    from petsc4py import PETSc

    spaces = system.spaces
    cell = spaces.reference
    corners = topology.entities_of_cells(spaces.mesh, 0)[spaces.cells.cells]
    vertices = DofMap(topology.index_map(spaces.mesh, 0), 1, corners)
    if spaces.boundary.has_contacts:  # u jumps there
        vertices = DofMap.of(spaces.boundary.space("Lagrange", 1))
    rule = gauss(cell.facet, spaces.degree)
    tests = legendre(cell.facet, spaces.degree - 1)
    hats = (cell.hats(cell.on_side(rule.points, side)) for side in range(len(cell.sides)))
    moments = chop(np.vstack([tests.moments(each.T, rule).T for each in hats]))
    halves = np.broadcast_to(0.5, system.traces.numbers.shape)
    interpolation = assemble_interpolation(
        system.comm,
        system.traces,
        vertices,
        moments,
        halves,
        two_sided=spaces.boundary.has_contacts,
    )

    coarse = pc.getOperators()[0].ptap(interpolation)
    # A₀ may be singular, since a vertex may have no inner facet, or the same ones as another.
    diagonal = coarse.getDiagonal()
    diagonal.array[:] = np.where(diagonal.array == 0, 1, (1 + _SHIFT) * diagonal.array)
    coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    coarse.setDiagonal(diagonal)
    diagonal.destroy()
    set_coarse_level(interpolation, coarse, pc)


def _set_cells(system: System, pc: "PETSc.PC") -> None:
    """Give a preconditioner the cells as its coarse space. Collective.

    The interpolation P takes a weighted mean of each facet's two cells, and A₀ is the two-point
    matrix T.
    """
    cells = system.spaces.cells
    unknowns = DofMap(topology.index_map(cells.mesh, cells.dim), 1, cells.cells[:, None])
    own, series = system.side_resistances()
    ones = np.ones((own.shape[1], 1))
    interpolation = assemble_interpolation(
        system.comm, system.traces, unknowns, ones, 1 - own / series
    )
    set_coarse_level(interpolation, _two_point_matrix(system, unknowns, series), pc)


def _two_point_matrix(system: System, unknowns: DofMap, series: np.ndarray) -> "PETSc.Mat":
    """The matrix T of the two-point finite volume scheme. Collective.

    Args:
        system: Gives the reaction, the closed sides and the pins.
        unknowns: Numbers the cells.
        series: (cell, side) The resistance between a cell and what lies beyond its side.
    """
    from petsc4py import PETSc

    facets = system.spaces.boundary.facets
    count, sides = series.shape
    rows = unknowns.global_numbers()
    # A facet's sum of numbers, less one's own, is the neighbour's. On the boundary it is −1.
    neighbours = facets.sums(np.tile(rows + 1, sides)) - rows - 2

    conductances = 1 / (_LUMPING * series)
    links = np.where(system.fixed[:, :sides], 0, conductances)
    diagonal = links.sum(axis=1)
    if system.matrices.reaction is not None:
        diagonal += abs(system.matrices.reaction[:, 0, 0])
    pins = system.floating.pins
    diagonal[pins] += conductances[pins].sum(axis=1)  # ties the cell to zero

    size = (count, unknowns.index_map.size_global)
    nonzeros = min(sides + 1, count), min(sides, size[1] - count)
    matrix = PETSc.Mat().createAIJ((size, size), nnz=nonzeros, comm=system.comm)
    if count:
        columns = np.hstack([rows, neighbours]).astype(PETSc.IntType)
        values = (system.scale * np.column_stack([diagonal, -links])).astype(PETSc.ScalarType)
        matrix.setValuesRCV(rows.astype(PETSc.IntType), columns, values, addv=True)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix
