"""The mixed system, cell by cell, and how well something solves it.

With M the mass matrix, B the divergence, D the drift and C the reaction, a cell's matrix is

    ⎡ M   Bᵀ − D ⎤   the law, tested with each flux function;
    ⎣ B     −C   ⎦   the balance of mass, tested with each scalar.

A solution or a load is an array (cell, unknown): the cell's flux, then its scalar. The law for a
facet's flux is the sum of two cells' rows, so its load may sit in either cell, or in both.
"""

from mpi4py import MPI

import numpy as np

from ..algebra import batched
from ..algebra.kernels.norms import Weights, squared_norms
from ..equation.spaces import Spaces
from ..model.floating import FloatingParts
from ..model.mixed import Matrices, side_dofs

# The relative rounding of a residual's entry, which is the sum of several rounded products.
_EPSILON = 8 * np.finfo(float).eps


class System:
    """The cells' matrices, and what joins them. Collective.

    Attributes:
        spaces: The mesh and the bases.
        matrices: The coefficients' integrals.
        traces: Numbers the scalar's moments on the inner facets.
        unknowns: How many of those moments there are on all ranks.
        fluxes: How many of a cell's unknowns belong to the flux. Its sides come first.
        floating: The parts of the mesh in which nothing fixes the scalar's level.
        fixed: (cell, unknown) Whether the value is given, on a Neumann side or at a pin.
        largest_conductance: The largest conductance of a cell's facets in parallel, on any rank.
        scale: Lifts the least conductance to about 1, since PETSc takes tiny pivots for zero.
    """

    def __init__(self, spaces: Spaces, matrices: Matrices) -> None:
        self.spaces = spaces
        self.matrices = matrices
        self.comm = spaces.comm
        rt = spaces.rt
        ends = spaces.boundary.marks()
        facets = spaces.boundary.facets
        traces = spaces.orientations.side_dofmap(facets, rt, slice(None), outward=False)
        self.traces = traces.without(ends | matrices.closed)
        self.unknowns = traces.block * traces.index_map.size_global
        self.fluxes = len(rt)
        self._divergence = rt.functions.divergence
        # A Robin condition, or a contact, adds the term ⟨p·n / α, q·n⟩ to M.
        film = matrices.film(rt)
        self._on_film = side_dofs(rt, film.sides)
        self._film = film.resistances

        resistances, conductances, self._jump_shares = self._assemble_diagonal()
        least = self.comm.allreduce(conductances.min(initial=np.inf), op=MPI.MIN)
        self.scale = 2.0 ** -np.frexp(least)[1]
        self.largest_conductance = self.comm.allreduce(conductances.max(initial=0), op=MPI.MAX)

        anchored = matrices.grounded.any(axis=1)
        reactions = np.zeros(len(conductances))
        if matrices.reaction is not None:
            anchored |= matrices.reaction.any(axis=(1, 2))
            reactions = abs(matrices.reaction[:, 0, 0])
        self._weights = Weights(resistances, conductances + reactions, reactions)

        self.floating = FloatingParts(spaces, matrices.closed & ~ends, anchored, conductances)
        self.fixed = np.zeros((len(anchored), self.fluxes + len(spaces.scalars)), dtype=bool)
        self.fixed[side_dofs(rt, spaces.cells.sides_where(matrices.closed))] = True
        self.fixed[self.floating.pins, self.fluxes] = True
        self._fixed_places = np.flatnonzero(self.fixed)

    def _assemble_diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take each facet's two cells as resistors in series.

        Returns:
            (cell, flux function) The diagonal of the assembled M; (cell) the conductance of the
            cell's facets in parallel; and (cell, side moment) the neighbour's part of the series.
        """
        resistances = self._diagonals()
        block = self.traces.block
        own, series = self.side_resistances()
        resistances[:, : self.traces.width] *= (series / own).repeat(block, axis=1)
        return resistances, (1 / series).sum(axis=1), (1 - own / series).repeat(block, axis=1)

    def _diagonals(self) -> np.ndarray:
        """(cell, flux function) The size of the diagonal of each cell's M."""
        diagonals = abs(self.matrices.mass.diagonals())
        diagonals[self._on_film] += abs(batched.diagonals(self._film))
        return diagonals

    def side_resistances(self) -> tuple[np.ndarray, np.ndarray]:
        """(cell, side) M's diagonal for the flow through a side; and that plus the neighbour's."""
        own = self._diagonals()[:, self.spaces.rt.on_sides[:, 0]]
        return own, self.spaces.boundary.facets.sums(own)

    def zeros(self) -> np.ndarray:
        """(cell, unknown) A new array of zeros, for a solution or a load."""
        return np.zeros(self.fixed.shape, self.spaces.dtype)

    def local(self, cells: slice) -> np.ndarray:
        """(cell, unknown, unknown) Some cells' matrices. Fixed unknowns are decoupled."""
        mass = self.matrices.mass
        drift = self.matrices.drift
        reaction = self.matrices.reaction
        n = self.fluxes
        fixed = self.fixed[cells]
        terms = (each for each in (mass.dtype, drift, reaction, self._film) if each is not None)
        local = np.empty((*fixed.shape, fixed.shape[1]), np.result_type(*terms))
        local[:, :n, :n] = mass[cells]
        local[:, :n, n:] = self._divergence.T - (0 if drift is None else drift[cells])
        local[:, n:, :n] = self._divergence
        local[:, n:, n:] = 0 if reaction is None else -reaction[cells]
        owners, functions = self._on_film
        here = (owners[:, 0] >= cells.start) & (owners[:, 0] < cells.stop)
        rows = owners[here, None] - cells.start
        functions = functions[here]
        local[rows, functions[:, :, None], functions[:, None]] += self._film[here]
        batched.decouple(local, fixed)
        return local

    def residual(self, load: np.ndarray, x: np.ndarray | None) -> np.ndarray:
        """The load less the matrix times x, in equal shares for a facet's two cells. Collective."""
        residual = load.copy()
        n = self.fluxes
        if x is not None:
            self._subtract_gradient(residual, x[:, n:])
            self.matrices.mass.add_product(x, residual, -1.0)
            residual[self._on_film] -= np.einsum("sij,sj->si", self._film, x[self._on_film])
            if self.matrices.drift is not None:
                batched.add_product(self.matrices.drift, x[:, n:], residual)
            residual[:, n:] = self.imbalance(load, x)
        self._share(residual)
        residual.put(self._fixed_places, 0)
        return residual

    def _subtract_gradient(self, load: np.ndarray, scalar: np.ndarray) -> None:
        """Subtract Bᵀ u. The cells' means go first, so that they cancel without rounding."""
        load[:, : self.traces.width : self.traces.block] -= scalar[:, :1]
        self._share(load)
        if scalar.shape[1] > 1:
            load[:, : self.fluxes] -= scalar[:, 1:] @ self._divergence[1:]

    def imbalance(self, load: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(cell, scalar) The residual of the balance of mass."""
        n = self.fluxes
        reaction = self.matrices.reaction
        imbalance = load[:, n:] - x[:, :n] @ self._divergence.T
        return imbalance if reaction is None else imbalance + batched.multiply(reaction, x[:, n:])

    def _share(self, load: np.ndarray) -> None:
        """Give each of a facet's two cells half of their joint load, in its own orientation."""
        self.traces.gather(-0.5 * self.traces.assemble(load), add_to=load)

    def remove_jumps(self, x: np.ndarray) -> None:
        """Make neighbours' flows agree. The better conductor has more rounding, and moves more."""
        jumps = self.traces.gather(self.traces.assemble(x))
        x[:, : self.traces.width] -= self._jump_shares * jumps

    def energy(self, flux: np.ndarray) -> float:
        """The squared energy norm of flux[cell, function], by the diagonal of M. Collective."""
        return self.comm.allreduce(np.vdot(flux, flux * self._weights.resistances).real)

    def cell_energies(self, flux: np.ndarray) -> np.ndarray:
        """(cell) |(K⁻¹ p, p)| for p = flux[cell, function], by the mass matrices."""
        image = np.zeros(flux.shape, self.spaces.dtype)
        self.matrices.mass.add_product(flux, image)
        return abs(np.einsum("ci,ci->c", flux.conj(), image))

    def error(self, load: np.ndarray, x: np.ndarray, residual: np.ndarray) -> float:
        """The relative size of a residual, in a measure that is free of the units. Collective.

        Args:
            load: (cell, unknown) The right-hand side.
            x: (cell, unknown) The solution to judge.
            residual: (cell, unknown) The result of `residual` for these two.
        """
        squares = np.array(squared_norms(self._weights, _EPSILON, load, x, residual))
        law, flux, rounding, *balances = np.sqrt(self.comm.allreduce(squares))
        imbalance, throughput, imbalance_drop, throughput_drop = balances
        return max(
            # The law's residual counts only beyond what the rounding of the scalar explains.
            _ratio(law - rounding, flux + rounding),
            # As flows, good conductors dominate the balance. As drops in u, poor ones do.
            _ratio(imbalance, throughput),
            _ratio(imbalance_drop, throughput_drop),
        )


def _ratio(error: float, size: float) -> float:
    """The ratio error / size: zero without an error, and infinite if it is not finite."""
    if error <= 0:
        return 0.0
    return float(error / size) if size > 0 and np.isfinite(error) else np.inf
