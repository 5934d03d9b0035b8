"""Parts of the mesh in which nothing fixes the scalar's level. There its mean is zero."""

from mpi4py import MPI

import numpy as np

from ..bridge.parts import connected_parts
from ..cellwise.fields import Uniform
from ..equation.conditions import BoundaryConditions
from ..equation.equation import Equation
from ..equation.loads import gross_flows, scalar_moments
from ..parallel.warning import warn

_LARGEST_IMBALANCE = 0.01  # more than quadrature or a polygonal boundary would explain
_DOUBTFUL_IMBALANCE = 0.002


class FloatingParts:
    """The connected parts without an anchored cell. Collective.

    Args:
        equation: Gives the mesh and its slits.
        conditions: Say which contacts are walls.
        anchored: (cell) Whether a condition or a reaction ties u to a value there.
        conductances: (cell) How readily fluid passes through.

    Attributes:
        count: The number of these parts.
        pins: One cell in each, over all ranks, whose mean is held while solving.
    """

    def __init__(
        self,
        equation: Equation,
        conditions: BoundaryConditions,
        anchored: np.ndarray,
        conductances: np.ndarray,
    ) -> None:
        self._equation, self._comm = equation, equation.mesh.comm
        boundary, cuts = equation.boundary, equation.boundary.slits
        if boundary.contacts:
            walls = boundary.contacts.on_facets(1 * conditions.neumann[boundary.is_contact])
            cuts = np.append(cuts, boundary.contacts.facets[walls > 0])
        parts, count = connected_parts(equation.mesh, cuts)
        floats = self._comm.allreduce(np.bincount(parts[anchored], minlength=count)) == 0
        self.count = int(floats.sum())
        self.pins = self._members = np.flatnonzero(floats[parts])
        self._parts = (np.cumsum(floats) - 1)[parts[self._members]]  # each member's, from 0
        if self.count:
            self.pins = self._members[self._best_conductors(conductances[self._members])]
            volumes = scalar_moments(equation, Uniform(lambda: np.ones(())))[self._members]
            self._shares = volumes / self._sums(volumes[:, 0])[self._parts, None]

    def _best_conductors(self, conductances: np.ndarray) -> np.ndarray:
        """One member of each part. A pin in a poor conductor would barely hold the level."""
        most, first = np.zeros(self.count), np.full(self.count, self._comm.size)
        np.maximum.at(most, self._parts, conductances)
        self._comm.Allreduce(MPI.IN_PLACE, most, op=MPI.MAX)
        best = np.flatnonzero(conductances == most[self._parts])
        parts, among_best = np.unique(self._parts[best], return_index=True)
        first[parts] = self._comm.rank
        self._comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
        return best[among_best[first[parts] == self._comm.rank]]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """(part) The sums of values[member] over all ranks."""
        sums = np.zeros(self.count, values.dtype)
        np.add.at(sums, self._parts, values)
        return self._comm.allreduce(sums)

    def check(self, source: np.ndarray, inflows: np.ndarray) -> None:
        """Refuse a source[cell, scalar] that the given inflows[cell, side] do not balance."""
        source, inflows = source[self._members], inflows[self._members]
        imbalances = self._sums(source[:, 0] + inflows.sum(axis=1))
        sizes = self._sums(np.linalg.norm(source, axis=1) + abs(inflows).sum(axis=1))
        if (abs(imbalances) > _DOUBTFUL_IMBALANCE * sizes).any():
            # Data that oscillates within the cells is larger than its moments.
            sizes = np.maximum(sizes, self._sums(gross_flows(self._equation)[self._members]))
        shares = abs(imbalances) / np.maximum(sizes, np.finfo(float).tiny)
        if shares.max() <= _DOUBTFUL_IMBALANCE:
            return
        worst = shares.argmax()
        imbalance = np.real_if_close(imbalances[worst])
        place = self._equation.cells[self._members[self._parts == worst]].describe()
        finding = (
            f"In a part of the mesh with {place}, the flux is given on all of the boundary. The "
            f"source, the wells and that flux add up to {imbalance:.3g} there, not zero."
        )
        if shares[worst] > _LARGEST_IMBALANCE:
            raise ValueError(
                f"This problem has no solution. {finding} Note that the flux is +diffusion ∇u. "
                "Balance the data, or give Dirichlet or Robin data on that part."
            )
        warn(self._comm, "imbalance", f"{finding} That much is taken out evenly. Balance the data.")

    def unbalanced(self, source: np.ndarray) -> np.ndarray:
        """(cell) Whether it lies in a part over which source[cell, scalar] does not add up to 0."""
        source, found = source[self._members], np.zeros(len(source), bool)
        sums, sizes = self._sums(source[:, 0]), self._sums(np.linalg.norm(source, axis=1))
        found[self._members] = (abs(sums) > _DOUBTFUL_IMBALANCE * sizes)[self._parts]
        return found

    def means(self, values: np.ndarray) -> np.ndarray:
        """(cell) The mean of values[cell] over each cell's part; zero where u is fixed."""
        means = np.zeros_like(values)
        if self.count:
            of_parts = self._sums(values[self._members] * self._shares[:, 0])
            means[self._members] = of_parts[self._parts]
        return means

    def balanced(self, source: np.ndarray, inflows: np.ndarray) -> np.ndarray:
        """The source, less the uniform one that has each part's imbalance."""
        if not self.count:
            return source
        imbalances = self._sums(source[self._members, 0] + inflows[self._members].sum(axis=1))
        source = source.copy()
        source[self._members] -= imbalances[self._parts, None] * self._shares
        return source

    def centre(self, x: np.ndarray, null_vector: np.ndarray) -> None:
        """Subtract multiples of a null vector from x[cell, unknown], so that the means are zero."""
        scalars = slice(-self._shares.shape[1], None)
        found, unit = (
            self._sums((each[self._members, scalars] * self._shares).sum(axis=1))
            for each in (x, null_vector)
        )
        x[self._members] -= (found / unit)[self._parts, None] * null_vector[self._members]

    def constant(self, x: np.ndarray) -> None:
        """Set the mean scalar in x[cell, unknown] to 1 throughout these parts."""
        x[self._members, -self._shares.shape[1]] = 1
