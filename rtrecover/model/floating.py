"""Parts of the mesh in which nothing fixes the level of u. There its mean is zero."""

from mpi4py import MPI

import numpy as np

from ..bridge import topology
from ..bridge.parts import connected_parts
from ..cellwise.fields import ONE
from ..cellwise.integrals import sum_on_cells
from ..cellwise.points import QuadraturePoints
from ..equation.spaces import Spaces
from ..parallel.warning import warn
from .mixed import Loads
from .terms.source import Source, flow_density

_LARGEST_IMBALANCE = 0.01  # This is more than quadrature or a polygonal boundary would explain.
_DOUBTFUL_IMBALANCE = 0.002  # A smaller share is usual on a coarse mesh, and gets no warning.


class FloatingParts:
    """The connected parts without an anchored cell. Collective.

    Args:
        spaces: Gives the mesh and its slits.
        cuts: (cell, side) Further sides that join nothing, such as contacts that are walls.
        anchored: (cell) Whether a condition or a reaction ties u to a value there.
        conductances: (cell) How readily fluid passes through.

    Attributes:
        count: The number of floating parts.
        pins: One cell in each part, over all ranks, whose mean is held while solving.
        uniform: The source that is 1 everywhere, if there is such a part.
    """

    def __init__(
        self, spaces: Spaces, cuts: np.ndarray, anchored: np.ndarray, conductances: np.ndarray
    ) -> None:
        self._cells = spaces.cells
        self._comm = spaces.comm
        facets = topology.entities_of_cells(spaces.mesh, spaces.cells.dim - 1)[: len(cuts)]
        parts, count = connected_parts(spaces.mesh, np.append(spaces.boundary.slits, facets[cuts]))
        floats = self._comm.allreduce(np.bincount(parts[anchored], minlength=count)) == 0
        self.count = int(floats.sum())
        self.pins = self._members = np.flatnonzero(floats[parts])
        self._parts = (np.cumsum(floats) - 1)[parts[self._members]]  # Each member's, from 0.
        if self.count:
            self.pins = self._members[self._best_conductors(conductances[self._members])]
            self.uniform = Source.approximate(spaces, spaces.cells, ONE)
            volumes = self.uniform.datum.integrals[self._members]
            self._shares = volumes / self._sums(volumes[:, 0])[self._parts, None]

    def _best_conductors(self, conductances: np.ndarray) -> np.ndarray:
        """This rank's members that conduct best in their part, one for each part over all ranks.

        A pin in a poor conductor would barely hold the level.
        """
        most = np.zeros(self.count)
        first = np.full(self.count, self._comm.size)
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

    def check(self, loads: Loads) -> None:
        """Refuse sources that the given inflows do not balance, or warn of a small imbalance."""
        if not self.count:
            return
        imbalances, shares = self._imbalances(loads)
        if shares.max() <= _DOUBTFUL_IMBALANCE:
            return
        worst = shares.argmax()
        imbalance = np.real_if_close(imbalances[worst])
        place = self._cells[self._members[self._parts == worst]].describe()
        finding = (
            f"In a part of the mesh with {place}, the flux is given on all of the boundary. The "
            f"source, the wells and that flux add up to {imbalance:.3g} there, not zero."
        )
        # Data that the mesh does not resolve may well be balanced, and has its own warning.
        errors = sum(sum_on_cells(each.region, each.errors) for each in loads.sources)
        doubts = self._sums(np.broadcast_to(errors, len(loads.source))[self._members])
        if shares[worst] > _LARGEST_IMBALANCE and abs(imbalance) > doubts[worst]:
            raise ValueError(
                f"This problem has no solution. {finding} Note that the flux is +diffusion ∇u. "
                "Balance the data, or give Dirichlet or Robin data on that part."
            )
        warn(self._comm, "imbalance", f"{finding} That much is taken out evenly. Balance the data.")

    def unbalanced(self, loads: Loads) -> np.ndarray:
        """(cell) Whether it lies in a part over which the loads do not add up to zero."""
        marks = np.zeros(len(self._cells), bool)
        if self.count:
            marks[self._members] = self._imbalances(loads)[1][self._parts] > _DOUBTFUL_IMBALANCE
        return marks

    def _imbalances(self, loads: Loads) -> tuple[np.ndarray, np.ndarray]:
        """(part) The sum of the sources and the given inflows, and its share of their sizes."""
        source = loads.source[self._members]
        inflows = loads.inflows[self._members]
        imbalances = self._sums(source[:, 0] + inflows.sum(axis=1))
        sizes = self._sums(np.linalg.norm(source, axis=1) + abs(inflows).sum(axis=1))
        if (abs(imbalances) > _DOUBTFUL_IMBALANCE * sizes).any():
            # Data that oscillates within the cells is larger than its moments.
            sizes = np.maximum(sizes, self._sums(_gross_flows(loads)[self._members]))
        return imbalances, abs(imbalances) / np.maximum(sizes, np.finfo(float).tiny)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(cell) The sum of values[cell] over each cell's part; zero where u is fixed."""
        sums = np.zeros_like(values)
        sums[self._members] = self._sums(values[self._members])[self._parts]
        return sums

    def balanced(self, source: np.ndarray, inflows: np.ndarray) -> np.ndarray:
        """The source[cell, scalar] less a uniform one, so that it balances inflows[cell, side]."""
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
        """Set the mean scalar in x[cell, unknown] to 1 throughout the floating parts."""
        x[self._members, -self._shares.shape[1]] = 1


def _gross_flows(loads: Loads) -> np.ndarray:
    """(cell) The integrals of the source's and the Neumann data's magnitude. Collective."""

    def work(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return qp.mean(abs(flow_density(qp, values)))

    flows = np.zeros(len(loads.source))
    for datum in loads.sources:
        flows += sum_on_cells(datum.region, datum.sampling.map([None], work, datum.field))
    return flows
