"""The load that each well's radial part leaves on each cell and side, for a unit rate.

By Green's formula for Φ on each cell, the wells' load less the work of φ is

    (Ψ·∇χ − c φ, v)  +  (Φ − K∇φ, ∇v)  −  ⟨what Φ loses on the sides + α φ, v⟩.

Where u is given, or a stiff film nearly gives it, φ is taken off the given values instead. All of
this depends on the mesh and the coefficients alone, so it serves for any rates.
"""

import numpy as np

from ...algebra import tensors
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ..model import Model
from ..terms.dirichlet import Dirichlet
from ..terms.mass import Mass
from ..terms.reaction import Reaction
from ..terms.robin import Robin
from ..terms.wells import Wells
from .expansions import Expansion, Integrand, expand
from .parts import RadialParts
from .samples import Sample
from .traces import too_peaked

_STIFF = 10  # From this Biot number on, the tail of α φ would outweigh that of the flux.
_MOST_KEPT = 16  # The loads of so many sensors take about as much memory as one pair.


class UnitLoads:
    """The loads of a model's wells, pair by pair, with their expansions. Collective.

    Attributes:
        parts: φ and Φ.
        dirichlet: (cell, side) Where u is given.
        stiff: (cell, side) The Robin sides from whose ambient φ is taken off.
        integrands: First that on the cells: the source, and the flux on the reference cell. Then
            some on sides.
        expansions: Theirs, up to the potentials' degree. The flux's tail is measured in the
            energy norm.
    """

    def __init__(self, model: Model, wells: Wells) -> None:
        self.dirichlet = model.spaces.no_sides()
        self.stiff = model.spaces.no_sides()
        for term in model.terms:
            if isinstance(term, Dirichlet):
                self.dirichlet |= term.datum.region.marks()
            elif isinstance(term, Robin):
                biot = term.biot_numbers(model.side_resistances())
                self.stiff |= term.region[biot > _STIFF].marks()
        # On a side that holds a point, the ambient would be infinite.
        self.stiff[wells.patches.cells] &= np.logical_not(wells.patches.on_sides)
        K = model.diffusion.conductivity.datum.field
        self.parts = RadialParts(wells, K, self.dirichlet | self.stiff)
        self.stiff &= ~too_peaked(model.spaces.cells.sides_where(self.stiff), self.parts).marks()

        in_cells = self._in_cells(model)
        on_sides = self._on_sides(model)
        degree = model.spaces.potentials.degree
        self.integrands = [in_cells, *on_sides]
        self.expansions = [self._in_energy_norm(model, in_cells)]
        self.expansions += [expand(each, degree, self.parts) for each in on_sides]

    def soft(self, sides: Region) -> np.ndarray:
        """(side) Which of some Robin sides φ reaches, and is not taken off the ambient on."""
        return self.parts.covered[sides.cells] & ~sides.among(self.stiff)

    def _in_cells(self, model: Model) -> Integrand:
        """Ψ·∇χ − c φ, and then the components of Φ − K∇φ on the reference cell."""
        K, sampling, *_ = model.diffusion.conductivity.datum
        wells, cells, *_ = self.parts.wells.patches.cutoffs
        chosen = ~self.parts.is_plain
        c = None
        for term in model.terms:
            if isinstance(term, Reaction):
                c = term.weight.datum.field
                sampling = sampling.joined(term.weight.datum.sampling)
                chosen[:] = True
        sampling = sampling[cells[chosen]]
        return Integrand(sampling.region, _left_in_cells, (K, c), sampling, wells[chosen])

    def _on_sides(self, model: Model) -> list[Integrand]:
        """What Φ loses where u is free, and what each soft film takes."""
        wells, cells, *_ = self.parts.wells.patches.cutoffs
        leaks = self.parts.leaks & ~self.dirichlet[cells]
        free = model.spaces.cells[cells].sides_where(leaks)
        loads = [Integrand(free, _lost, alone=wells[np.nonzero(leaks)[0]])]
        for term in model.terms:
            if isinstance(term, Robin):
                alpha, sampling, *_ = term.weight.datum
                film = Integrand(term.region, _into_film, (alpha,), sampling)
                loads.append(film.on(self.soft(term.region)).well_by_well(self.parts))
        return loads

    def _in_energy_norm(self, model: Model, load: Integrand) -> Expansion:
        """The expansion on cells, by a frame in which the cell's largest resistance is 1."""
        inequalities = model.diffusion.conductivity.inequalities
        resistances = inequalities.peak[:, None, None] * inequalities.mean
        is_sound = tensors.definiteness(np.nan_to_num(resistances[:, None], posinf=0))[:, 0] > 0
        resistances[~is_sound] = np.eye(load.region.dim)  # The pair has a flaw there.
        frames = np.zeros((len(resistances), *2 * [1 + load.region.dim]))
        frames[:, 0, 0] = 1
        frames[:, 1:, 1:] = np.linalg.cholesky(resistances)

        def in_frames(qp: QuadraturePoints, *samples: np.ndarray) -> np.ndarray:
            return load.values(qp, *samples) @ frames[qp.cells]

        degree = model.spaces.potentials.degree
        found = expand(load._replace(values=in_frames), degree, self.parts)
        back = np.linalg.inv(frames).swapaxes(1, 2)[load.region.cells]
        return found._replace(moments=back @ found.moments, errors=abs(back) @ found.errors)


class KeptLoads:
    """The loads of a problem's wells and of its latest sensors, while the coefficients stay."""

    def __init__(self) -> None:
        self._coefficients: list[object] = []
        self._loads: dict[bytes, UnitLoads] = {}

    def of(self, model: Model, wells: Wells) -> UnitLoads:
        """The loads of a model's wells, which are made only if none are kept. Collective."""
        # A snapshot keeps the approximations of unchanged data, on all ranks alike.
        weights = [term.weight for term in model.terms if isinstance(term, Mass)]
        coefficients = [model.diffusion.conductivity, *weights]
        if list(map(id, coefficients)) != list(map(id, self._coefficients)):
            self._coefficients = coefficients
            self._loads = {}
        patches = wells.patches
        places = np.column_stack([patches.centres, patches.halves, patches.radii]).tobytes()
        loads = self._loads.pop(places, None) or UnitLoads(model, wells)
        self._loads = dict([*self._loads.items(), (places, loads)][-_MOST_KEPT:])
        return loads


def _left_in_cells(
    qp: QuadraturePoints, phi: Sample, K: np.ndarray, c: np.ndarray | None
) -> np.ndarray:
    source = phi.source if c is None else phi.source - c * phi.potential
    flux = tensors.apply(qp.inverse_jacobian, phi.flux - tensors.apply(K, phi.gradient))
    return np.dstack([source, flux]) * qp.volume[..., None]


def _lost(_: QuadraturePoints, phi: Sample) -> np.ndarray:
    return -phi.lost[..., None]


def _into_film(qp: QuadraturePoints, phi: Sample, alpha: np.ndarray) -> np.ndarray:
    return (-alpha * phi.potential * qp.measure)[..., None]
