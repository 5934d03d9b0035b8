"""The gap: how far a potential s and a flux σ are from solving a model.

With the exact solution, the gap vector Γ = misfit + oscillation − lifting lies on the diameter of
Prager and Synge's hypercircle. The terms collect bounds of its parts' norms on each cell:

- The *misfit* is σ less the flux of s, in the cells and on the films.
- The *oscillation* is a flux that carries away the residual's part of mean zero.
- What a reaction or a fading film *absorbs* of the residual is a misfit too, but has no term in
  the flux's energy norm.
- The *lifting* is what s lacks to meet the boundary values.

The residual's means are the cells' *imbalance*, which drains through the whole mesh.
"""

import numpy as np

from ..cellwise.integrals import Integral, root_of_sum, sum_on_cells
from ..cellwise.regions import Region
from .density import Density
from .inequalities import Inequalities
from .lifting.lifting import Lifting

# Squares of smaller norms underflow, once they are scaled by coefficients and volumes in SI units.
_LEAST_NORM = 1e-135


class Gap:
    """Bounds of the gap's parts, as arrays (cell). The terms add to them, and then it is closed.

    Args:
        cells: All that this rank owns.
        inequalities: They bound the oscillation.
        resistances: (cell) The resistance R_T of its chain to the ground; see `network`.
        sign: The diffusion's sign, which no other weight may oppose.

    Attributes:
        law: ∫ K⁻¹ρ·ρ for the misfit ρ = σ − K (∇s − g), with the diffusion's sign.
        film: ∫ m² / α for the misfit m = −σ·n − α · drop on the films.
        absorbed: The squared norm of κ, the part of the residual that is absorbed.
        oscillation: The norm of the oscillation ψ.
        singular: Roughly the part of |Γ| that is due to singularities, and that no
            degree lowers much.
        lifting: (cell, part) The squared energy norms of the lifting's two parts.
        lifting_size: The root mean square of the lifting itself.
        held: ∫ α (s − ambient)² on the sides that hold s, where the other parts count no drop.
        residual: What is left of f + div σ, and of the means of the sides' residuals.
        imbalance: A bound of that residual's mean.
        sampled: Why some of these are only estimates, if they are.
    """

    def __init__(
        self, cells: Region, inequalities: Inequalities, resistances: np.ndarray, sign: int
    ) -> None:
        self.cells = cells
        self.inequalities = inequalities
        self.resistances = resistances
        self.sign = sign
        self.law = Integral()
        self.film = Integral()
        self.absorbed = np.zeros(len(cells))
        self.oscillation = np.zeros(len(cells))
        self.singular = np.zeros(len(cells))
        self.lifting = np.zeros((len(cells), 2))
        self.lifting_size = np.zeros(len(cells))
        self.held = np.zeros(len(cells))
        self.residual = Density(cells, np.zeros((len(cells), 1)), np.zeros((len(cells), 1)))
        self.imbalance = np.zeros(len(cells))
        self.sampled = inequalities.sampled

    def add_residual(self, density: Density) -> None:
        """Add a part of the residual, on all cells or on some sides.

        A side's part is bounded at once, and the flow that it has in all passes on to its cell.
        """
        sides = density.region
        if sides.sides is not None:
            to_cells = sides.among(self.inequalities.to_sides) * density.imbalance
            self.oscillation += sum_on_cells(sides, self.inequalities.dual_norm(density) + to_cells)
            flows = sum_on_cells(sides, density.moments[:, :1])
            errors = sum_on_cells(sides, density.errors[:, :1])
            density = Density(self.cells, flows, errors, sampled=density.sampled)
        self.residual += density

    def close(self, lifting: Lifting | None, dual_norms: np.ndarray) -> None:
        """Count what is left of the residual, with its dual_norms[cell], after all shares."""
        if lifting:
            self.lifting_size = np.sqrt(lifting.squares(self.cells)).sum(axis=1)
            self.sampled |= {lifting.why_sampled} if lifting.why_sampled else set()
        self.oscillation += dual_norms
        self.imbalance = self.residual.imbalance
        self.oscillation[self.imbalance > 0] += _LEAST_NORM
        self.sampled |= self.residual.sampled | self.law.sampled | self.film.sampled
        del self.residual

    @property
    def misfit(self) -> np.ndarray:
        """(cell) The norm of the misfit in the cell and on its films."""
        return np.sqrt(self.law.most + self.film.most)

    @property
    def lifted(self) -> np.ndarray:
        """(cell) The energy norm of the lifting."""
        return np.sqrt(self.lifting).sum(axis=1)

    @property
    def local(self) -> np.ndarray:
        """(cell) The norm of Γ on the cell."""
        return np.hypot(self.misfit + self.oscillation, np.sqrt(self.absorbed)) + self.lifted

    @property
    def drains(self) -> np.ndarray:
        """(cell) The most work that its imbalance does on a test function of energy norm 1."""
        resistances = np.where(self.imbalance > 0, self.resistances, 0)
        return self.imbalance * np.sqrt(resistances)

    def drain(self) -> float:
        """The norm of the flux that drains the imbalance of all cells. Collective."""
        return self.cells.mesh.comm.allreduce(self.drains.sum())

    def norm(self) -> float:
        """The norm of Γ on all cells, without the drain. Collective."""
        return root_of_sum(self.cells.mesh.comm, self.local**2)

    def potential_error(self) -> float:
        """A bound of the energy norm of u − s, without the drops on held sides. Collective."""
        return self.norm() + self.drain() + root_of_sum(self.cells.mesh.comm, self.lifted**2)

    def flux_squares(self) -> np.ndarray:
        """(cell) Shares of a bound of the squared energy norm of p − σ. Collective.

        The oscillation and the drain are orthogonal to the rest of this error. Only half of what
        is absorbed counts, since the potential's error takes the other half.
        """
        comm = self.cells.mesh.comm
        lifted = self.lifted
        squares = (np.sqrt(self.misfit**2 + self.absorbed / 2) + lifted) ** 2 + self.oscillation**2
        beside = 2 * root_of_sum(comm, self.oscillation**2) + self.drain()
        beside += root_of_sum(comm, (np.sqrt(self.absorbed) + lifted) ** 2)
        return squares + beside * self.drains
