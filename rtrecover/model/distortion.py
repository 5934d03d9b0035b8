"""How far the problem on the true shape is from the problem on the mesh.

The map x + d(x) takes the mesh onto the true shape. Pulled back by it, the true problem is one on
the mesh, with slightly other weights W, data G, loads ℓ and Dirichlet values. The terms collect
bounds of those changes. A lifting χ carries the change of the Dirichlet values into the cells.
"""

import numpy as np

from ..bridge.shapes import Deviation, deviation_of
from ..cellwise.integrals import TRUE_SHAPE, sum_on_cells
from ..cellwise.regions import Region
from ..cellwise.sampling import Sampling
from .density import Density


class Distortion:
    """Bounds of what the true shape changes, as arrays (cell). The terms add to them.

    Attributes:
        deviation: The bounds of d.
        weights: The relative change θ of all weights, in the cell and on its sides.
        offsets: The squared energy norm of the change of G.
        slope: The most by which the Dirichlet values change for a unit of displacement.
        unit_lifting: The squared energy norm of χ, if that slope is 1.
        energy: The squared energy norm of a potential's drops, in the cells that move.
        flows: The integral of the loads' magnitude.
        load_changes: Densities that bound the change of ℓ.
    """

    def __init__(self, deviation: Deviation) -> None:
        count = len(deviation.strain)
        self.deviation = deviation
        self.weights = np.zeros(count)
        self.offsets = np.zeros(count)
        self.slope = 0.0
        self.unit_lifting = np.zeros(count)
        self.energy = np.zeros(count)
        self.flows = np.zeros(count)
        self.load_changes: list[Density] = []

    def moved(self, sampling: Sampling) -> Sampling:
        """The part of a sampling that lies in or on the cells that d moves."""
        return sampling[self.deviation.strain[sampling.region.cells] > 0]

    def add_weight(self, region: Region, changes: np.ndarray) -> None:
        """Add a weight whose relative change is at most changes[member]."""
        np.maximum.at(self.weights, region.cells, changes)

    def add_load(self, flows: np.ndarray, change: Density) -> None:
        """Add a load whose magnitude has the integrals flows[member], and a bound of its change."""
        self.flows += sum_on_cells(change.region, flows)
        self.load_changes.append(change)

    @property
    def flow_changes(self) -> np.ndarray:
        """(cell) The integral of the magnitude of the loads' change."""
        changes = (sum_on_cells(each.region, each.imbalance) for each in self.load_changes)
        return sum(changes, np.zeros(len(self.flows)))

    @property
    def drops(self) -> np.ndarray:
        """(cell) The energy norm of Dχ less the change of G."""
        return np.sqrt(self.offsets) + self.slope * np.sqrt(self.unit_lifting)

    @property
    def flux_changes(self) -> np.ndarray:
        """(cell) A bound of the energy norm of the change of W times the potential's drops."""
        return self.weights * np.sqrt(self.energy) + (1 + self.weights) * self.drops

    def product_change(self, dual: "Distortion") -> np.ndarray:
        """(cell) A bound of the change of [a, a*], for the drops here and in a dual model."""
        own = (1 + self.weights) * (np.sqrt(self.energy) + self.drops)
        return self.flux_changes * np.sqrt(dual.energy) + own * dual.drops


def displacement(region: Region) -> Deviation | None:
    """How far the mesh is from its true shape; None if no cell of a region moves. Collective."""
    deviation = deviation_of(region.mesh)
    return deviation if deviation and region[deviation.strain[region.cells] > 0].count() else None


def growth(deviation: Deviation, region: Region) -> np.ndarray:
    """(member) The largest relative change of the density of its volume or its area."""
    return np.expm1(region.dim * np.log1p(deviation.strain[region.cells]))


def bounded_by(region: Region, mean: np.ndarray, rms: np.ndarray, peak: np.ndarray) -> Density:
    """A density of which only its magnitude's mean, root mean square and peak are known."""
    return Density(region, np.zeros((len(mean), 1)), mean[:, None], rms, peak + mean, TRUE_SHAPE)
