"""Make room for bent sides, by moving the vertices and bending the edges near them.

The moves are polynomials of degree 2 at most. They minimise a penalty on small values of det J,
plus a little of their own Dirichlet energy, so that nothing moves further than it has to. All ranks
share the few unknowns, and each adds up the energy of its own cells. What lies on a shape slides in
its tangent plane, and has to be bent onto the shape again.
"""

from mpi4py import MPI

import numpy as np
from scipy.optimize import minimize

from ..bridge import topology
from ..parallel.errors import together
from .bending import sizes_of
from .blending import Blending, blending_of
from .constraints import Constraints
from .maps import Maps

_TARGET = 0.5  # det J is penalised below this share of its value before bending.
_ENOUGH = 0.3  # The search ends as soon as det J is above this share everywhere.
_STIFFNESS = 1e-3  # A strain of 1 then costs as much as det J that misses its target by 0.03.
_STEPS = 300  # A patch needs some tens of steps, and thin layers some hundreds.


def untangle(
    comm: MPI.Comm,
    maps: Maps,
    before: Maps,
    constraints: list[Constraints],
    poor: np.ndarray,
    may_slide: bool,
) -> Maps:
    """The maps after the entities of some cells, and of their neighbours, moved. Collective.

    Args:
        comm: The ranks.
        maps: (owned cell) The bent maps.
        before: (owned cell) The maps before bending, which give each cell its size and its sense.
        constraints: Those of the mesh, for each dimension.
        poor: The cells that need room.
        may_slide: Whether the vertices and edges inside a curved shape move too.
    """
    element = maps.blending.element
    moves = blending_of(maps.blending.reference.lagrange(min(element.degree, 2)))
    around = np.flatnonzero(constraints[0].entities.of_any(poor).any(axis=1))
    cells, unknowns, freedom, count = _unknowns(comm, maps, moves, constraints, around, may_slide)
    if not count:
        return maps

    # In the coordinates of the cell before bending, that cell has the identity as its Jacobian.
    inverses = np.linalg.inv(before[cells].central_jacobians())
    gradients = maps[cells].jacobians(maps.blending.slopes_at_nodes) @ inverses[:, None]
    slopes = np.einsum("prt,cra->ctpa", moves.slopes(element.points), inverses)
    # Each unknown is scaled to the strain that it causes, which suits cells of any size.
    weights = np.bincount(unknowns.ravel(), (slopes**2).mean(axis=2).sum(axis=2).ravel(), count + 1)
    weights = comm.allreduce(weights)[unknowns]
    freedom /= np.sqrt(weights)[..., None, None]
    dim = freedom.shape[2]
    slopes = slopes.reshape(*unknowns.shape, element.dim * dim)

    def terms_of(z: np.ndarray) -> np.ndarray:
        values = np.vstack([z.reshape(count, dim), np.zeros(dim)])
        return np.einsum("ctab,ctb->cta", freedom, values[unknowns])

    def energy(z: np.ndarray) -> tuple[float, np.ndarray]:
        strains = terms_of(z).swapaxes(1, 2) @ slopes
        strains = strains.reshape(len(cells), dim, element.dim, dim).swapaxes(1, 2)
        cofactors = _cofactors(gradients + strains)
        determinants = (cofactors[..., 0] * (gradients + strains)[..., 0]).sum(axis=2)
        shortfalls = (_TARGET - determinants).clip(min=0)
        value = np.sum(shortfalls**2) + _STIFFNESS * np.sum(strains**2)
        stresses = 2 * (_STIFFNESS * strains - shortfalls[..., None, None] * cofactors)
        by_term = slopes @ stresses.swapaxes(2, 3).reshape(len(cells), element.dim * dim, dim)
        forces = np.zeros((count + 1, dim))
        np.add.at(forces, unknowns, np.einsum("ctab,cta->ctb", freedom, by_term))
        # Every rank must take the very same steps, so one adds up for all.
        own = np.append([np.count_nonzero(determinants < _ENOUGH), value], forces[:count])
        sums = comm.bcast(comm.reduce(own)) / element.dim
        # The optimiser takes a point without energy or gradient for the minimum, and stops.
        return (sums[1], sums[2:]) if sums[0] else (0.0, np.zeros(len(z)))

    options = {"maxiter": _STEPS, "ftol": 0, "gtol": _STIFFNESS**2}
    found = minimize(energy, np.zeros(count * dim), jac=True, method="L-BFGS-B", options=options)
    maps = maps.copy()
    maps.terms[cells] += Maps(moves, terms_of(comm.bcast(found.x))).in_element(element).terms
    return maps


def _unknowns(
    comm: MPI.Comm,
    maps: Maps,
    moves: Blending,
    constraints: list[Constraints],
    around: np.ndarray,
    may_slide: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Number the terms of some cells' entities that can move, alike on all ranks. Collective.

    Returns:
        The owned cells that have such a term; (cell, term) its number, or else their count;
        (cell, term, axis, axis) the directions in which it is free; and that count.
    """
    own = moves.own
    is_moving = [
        (of_dim.can_move if may_slide else of_dim.is_loose)[of_dim.entities.of_cells]
        & of_dim.entities.of_any(around)
        & bool(terms.size)
        for terms, of_dim in zip(own, constraints, strict=True)
    ]
    cells = np.flatnonzero(np.hstack(is_moving).any(axis=1))
    dim = len(constraints) - 1
    unknowns = np.full((len(cells), sum(each.size for each in own)), -1)
    freedom = np.zeros((*unknowns.shape, dim, dim))
    nodes = maps[cells].images(moves.element.points)
    sizes = sizes_of(maps[cells])
    count = 0
    for terms, of_dim, moving in zip(own, constraints, is_moving, strict=True):
        rows, local = np.nonzero(moving[cells])
        places = rows, terms[local].ravel()  # At degree 2 no entity has more than one term.
        entities = of_dim.entities.of_cells[cells[rows], local]
        numbers = topology.to_global(of_dim.entities.index_map, entities)
        everyones = np.unique(np.concatenate(comm.allgather(np.unique(numbers))))
        unknowns[places] = count + everyones.searchsorted(numbers)
        count += len(everyones)
        with together(comm):
            free = of_dim.freedom(entities, nodes[places], sizes[rows])
        if of_dim is constraints[1]:
            # The nodes of an edge on a shape are spaced evenly again, so it bends only sideways.
            ends = maps.corners[cells[rows, None], moves.reference.edges[local]]
            along = (free @ (ends[:, 1] - ends[:, 0])[..., None])[..., 0]
            along *= of_dim.follows[entities, None] / np.linalg.norm(along, axis=1, keepdims=True)
            free -= along[:, :, None] * along[:, None]
        freedom[places] = free
    return cells, np.where(unknowns < 0, count, unknowns), freedom, count


def _cofactors(matrices: np.ndarray) -> np.ndarray:
    """(..., i, j) The derivatives of the determinants by the matrices' entries."""
    if matrices.shape[-1] == 2:
        return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.cross(np.roll(matrices, -1, axis=-2), np.roll(matrices, -2, axis=-2))
