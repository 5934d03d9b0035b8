"""Make room for bent sides, by moving the loose vertices and bending the loose edges near them.

The moves are polynomials of degree 2 at most. They minimise a penalty on small values of det J,
plus a little of their own Dirichlet energy, so that nothing moves further than it has to. All ranks
share the few unknowns, and each adds up the energy of its own cells.
"""

from mpi4py import MPI

import numpy as np
from scipy.optimize import minimize

from ..bridge import topology
from .blending import blending_of
from .constraints import Constraints
from .maps import Maps

_TARGET = 0.5  # det J is penalised below this share of its value before bending.
_STIFFNESS = 1e-3  # A strain of 1 then costs as much as det J that misses its target by 0.03.
_STEPS = 200  # A patch that can be untangled is so after some tens of steps.


def untangle(
    comm: MPI.Comm, maps: Maps, before: Maps, constraints: list[Constraints], poor: np.ndarray
) -> Maps:
    """The maps after the loose entities of some cells, and of their neighbours, moved. Collective.

    Args:
        comm: The ranks.
        maps: (owned cell) The bent maps.
        before: (owned cell) The maps before bending, which give each cell its size and its sense.
        constraints: Those of the mesh, for each dimension.
        poor: The cells that need room.
    """
    element = maps.blending.element
    moves = blending_of(maps.blending.reference.lagrange(min(element.degree, 2)))
    around = np.flatnonzero(constraints[0].entities.of_any(poor).any(axis=1))
    cells, unknowns, freedom, count = _unknowns(comm, moves.own, constraints, around)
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

    def terms_of(z: np.ndarray) -> np.ndarray:
        values = np.vstack([z.reshape(count, dim), np.zeros(dim)])
        return np.einsum("ctab,ctb->cta", freedom, values[unknowns])

    def energy(z: np.ndarray) -> tuple[float, np.ndarray]:
        strains = np.einsum("cta,ctpb->cpab", terms_of(z), slopes, optimize=True)
        cofactors = _cofactors(gradients + strains)
        determinants = (cofactors[..., 0] * (gradients + strains)[..., 0]).sum(axis=2)
        shortfalls = (_TARGET - determinants).clip(min=0)
        value = np.sum(shortfalls**2) + _STIFFNESS * np.sum(strains**2)
        stresses = 2 * (_STIFFNESS * strains - shortfalls[..., None, None] * cofactors)
        by_term = np.einsum("cpab,ctpb->cta", stresses, slopes, optimize=True)
        forces = np.zeros((count + 1, dim))
        np.add.at(forces, unknowns, np.einsum("ctab,cta->ctb", freedom, by_term))
        # Every rank must take the very same steps, so one adds up for all.
        sums = comm.bcast(comm.reduce(np.append(value, forces[:count]))) / element.dim
        return sums[0], sums[1:]

    options = {"maxiter": _STEPS, "ftol": 0, "gtol": _STIFFNESS**2}
    found = minimize(energy, np.zeros(count * dim), jac=True, method="L-BFGS-B", options=options)
    maps = maps.copy()
    maps.terms[cells] += Maps(moves, terms_of(comm.bcast(found.x))).in_element(element).terms
    return maps


def _unknowns(
    comm: MPI.Comm, own: list[np.ndarray], constraints: list[Constraints], around: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Number the terms of the loose entities of some cells, alike on all ranks. Collective.

    Returns:
        The owned cells that have such a term; (cell, term) its number, or else their count;
        (cell, term, axis, axis) the directions in which it is free; and that count.
    """
    is_moving = [
        of_dim.is_loose[of_dim.entities.of_cells]
        & of_dim.entities.of_any(around)
        & bool(terms.size)
        for terms, of_dim in zip(own, constraints, strict=True)
    ]
    cells = np.flatnonzero(np.hstack(is_moving).any(axis=1))
    dim = len(constraints) - 1
    unknowns = np.full((len(cells), sum(each.size for each in own)), -1)
    freedom = np.zeros((*unknowns.shape, dim, dim))
    count = 0
    for terms, of_dim, moving in zip(own, constraints, is_moving, strict=True):
        rows, local = np.nonzero(moving[cells])
        entities = of_dim.entities.of_cells[cells[rows], local]
        numbers = topology.to_global(of_dim.entities.index_map, entities)
        everyones = np.unique(np.concatenate(comm.allgather(np.unique(numbers))))
        unknowns[rows[:, None], terms[local]] = count + everyones.searchsorted(numbers)[:, None]
        freedom[rows[:, None], terms[local]] = of_dim.freedom(entities)[:, None]
        count += len(everyones)
    return cells, np.where(unknowns < 0, count, unknowns), freedom, count


def _cofactors(matrices: np.ndarray) -> np.ndarray:
    """(..., i, j) The derivatives of the determinants by the matrices' entries."""
    if matrices.shape[-1] == 2:
        return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return np.cross(np.roll(matrices, -1, axis=-2), np.roll(matrices, -2, axis=-2))
