"""The mixed system, cell by cell, and how well something solves it.

A solution or a load is an array (cell, unknown): the cell's flux, then its scalar. A load on a
facet's flux may sit in either cell, or in both.
"""

from mpi4py import MPI

import numpy as np

from ..algebra import batched
from ..algebra.kernels.sizes import Units, sum_squares
from ..equation.conditions import BoundaryConditions
from ..equation.equation import Equation
from ..equation.matrices import Matrices
from .floating import Floating

_ROUNDING = 8 * np.finfo(float).eps


class System:
    """The cells' matrices, and what joins them. Collective.

    Attributes:
        equation: What it discretises.
        matrices: The coefficients' integrals.
        orientations: Of the cells.
        conditions: Say which sides are closed and robin. Their data may be out of date.
        traces: Glues the scalar's moments on the inner facets.
        fluxes: How many of a cell's unknowns belong to the flux. Its sides come first.
        fixed: (cell, unknown) Whether the value is given, on a closed side or at a pin.
        floating: The parts that need a pin.
        largest_conductance: Of any cell.
        scale: Lifts the least conductance to about 1. PETSc takes tiny pivots for zero.
        unknowns: How many there are on the facets of all ranks.
    """

    def __init__(
        self, equation: Equation, matrices: Matrices, conditions: BoundaryConditions
    ) -> None:
        self.equation, self.matrices, self.conditions = equation, matrices, conditions
        self.comm, boundary, rt = equation.mesh.comm, equation.boundary, equation.rt
        self.orientations, outer = equation.orientations, boundary.marks()
        traces = self.orientations.side_gluing(boundary.facets, rt, slice(None), outward=False)
        self.traces = traces.without(outer)
        self.unknowns = traces.block * traces.index_map.size_global
        self.fluxes, self._divergence = len(rt), rt.functions.divergence
        self.fixed = np.zeros((len(outer), self.fluxes + len(equation.scalars)), dtype=bool)
        self.fixed[conditions.dofs_on(rt, conditions.neumann)] = True

        # The diagonal, with both cells' shares on an inner facet, sets the units of each equation.
        self._leaks = conditions.dofs_on(rt, conditions.robin), conditions.resistances(rt)
        resistances = abs(matrices.mass.diagonals())
        resistances[self._leaks[0]] += abs(batched.diagonals(self._leaks[1]))
        own, facets = resistances[:, rt.on_sides[:, 0]], boundary.facets
        both = facets.gather(facets.assemble(own))
        self._yields = (1 - own / both).repeat(traces.block, axis=1)
        resistances[:, : traces.width] *= (both / own).repeat(traces.block, axis=1)
        conductances = (1 / both).sum(axis=1)

        least = self.comm.allreduce(conductances.min(initial=np.inf), op=MPI.MIN)
        self.largest_conductance = self.comm.allreduce(conductances.max(initial=0), op=MPI.MAX)
        self.scale = 2.0 ** -np.frexp(least)[1]

        anchored = boundary.marks(~conditions.neumann).any(axis=1)
        reactions = np.zeros(len(conductances))
        if matrices.reaction is not None:
            anchored |= matrices.reaction.any(axis=(1, 2))
            reactions = abs(matrices.reaction[:, 0, 0])
        self._units = Units(resistances, conductances + reactions, reactions)
        self.floating = Floating(equation, anchored, conductances)
        self.fixed[self.floating.pins, self.fluxes] = True
        self._fixed = np.flatnonzero(self.fixed)

    def zeros(self) -> np.ndarray:
        """A new solution or load."""
        return np.zeros(self.fixed.shape, self.equation.dtype)

    def local(self, cells: slice) -> np.ndarray:
        """(cell, unknown, unknown) Some cells' matrices. Given unknowns are decoupled."""
        (mass, drift, reaction, *_), n, fixed = self.matrices, self.fluxes, self.fixed[cells]
        (robin, functions), leaks = self._leaks
        dtype = np.result_type(
            *(a for a in (mass.factors, drift, reaction, leaks) if a is not None)
        )
        local = np.empty((*fixed.shape, fixed.shape[1]), dtype)
        local[:, :n, :n], local[:, n:, :n] = mass[cells], self._divergence
        local[:, :n, n:] = self._divergence.T - (0 if drift is None else drift[cells])
        local[:, n:, n:] = 0 if reaction is None else -reaction[cells]
        here = (robin[:, 0] >= cells.start) & (robin[:, 0] < cells.stop)
        rows, functions = robin[here, None] - cells.start, functions[here]
        local[rows, functions[:, :, None], functions[:, None]] += leaks[here]
        batched.decouple(local, fixed)
        return local

    def residual(self, load: np.ndarray, x: np.ndarray | None) -> np.ndarray:
        """The load less the matrix times x, in equal shares for a facet's two cells. Collective."""
        (mass, drift, *_), n, residual = self.matrices, self.fluxes, load.copy()
        if x is not None:
            self._subtract_gradient(residual, x[:, n:])
            mass.add_product(x, residual, -1.0)
            residual[self._leaks[0]] -= np.einsum("sij,sj->si", self._leaks[1], x[self._leaks[0]])
            if drift is not None:
                batched.add_product(drift, x[:, n:], residual)
            residual[:, n:] = self.imbalance(load, x)
        self._share(residual)
        residual.put(self._fixed, 0)
        return residual

    def _subtract_gradient(self, load: np.ndarray, scalar: np.ndarray) -> None:
        # The cells' means first, whose differences are exact. The other terms may be far smaller.
        load[:, : self.traces.width : self.traces.block] -= scalar[:, :1]
        self._share(load)
        if scalar.shape[1] > 1:
            load[:, : self.fluxes] -= scalar[:, 1:] @ self._divergence[1:]

    def imbalance(self, load: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(cell, scalar) The residual of the balance of mass."""
        n, reaction = self.fluxes, self.matrices.reaction
        imbalance = load[:, n:] - x[:, :n] @ self._divergence.T
        return imbalance if reaction is None else imbalance + batched.multiply(reaction, x[:, n:])

    def _share(self, load: np.ndarray) -> None:
        """Take out what a facet's two cells have in common, which no conforming flux feels."""
        self.traces.gather(-0.5 * self.traces.assemble(load), add_to=load)

    def conform(self, x: np.ndarray) -> None:
        """Close the gaps between neighbours' flows. The better conductor, less exact, yields."""
        x[:, : self.traces.width] -= self._yields * self.traces.gather(self.traces.assemble(x))

    def energy(self, flux: np.ndarray) -> float:
        """Roughly the squared energy norm of flux[cell, function]. Collective."""
        return self.comm.allreduce(np.vdot(flux, flux * self._units.resistances).real)

    def cell_energies(self, flux: np.ndarray) -> np.ndarray:
        """(cell) |(K⁻¹ p, p)| for p = flux[cell, function], by the mass matrices."""
        image = np.zeros(flux.shape, self.equation.dtype)
        self.matrices.mass.add_product(flux, image)
        return abs(np.einsum("ci,ci->c", flux.conj(), image))

    def error(self, load: np.ndarray, x: np.ndarray, residual: np.ndarray) -> float:
        """The residual's size, in no units. Collective.

        It is the largest of three ratios. The first is the law's residual over the flux, both in
        energy, and beyond what rounding the scalar explains. The others are the cells' imbalance
        over their throughput: as flows, and as the differences in u that drive those flows.
        """
        sums = sum_squares(self._units, _ROUNDING, load, x, residual)
        law, flux, rounding, *balances = np.sqrt(self.comm.allreduce(np.array(sums)))
        errors = np.array([law - rounding, *balances[::2]])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(errors <= 0, 0, errors / [flux + rounding, *balances[1::2]])
        return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max())
