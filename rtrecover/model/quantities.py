"""The quantities that can be enclosed, each as the loads of a dual model.

With the dual model's sources f*, body force g* and boundary values u*, its quantity is

    Q(u) = (f*, u) + (p, g*) − ⟨p·n, u*⟩,

where the last term is taken on the sides whose flow is not given.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import MeshTags

from ..algebra import tensors
from ..cellwise.fields import ONE, Field, PerCell, PerSide, Sampler
from ..cellwise.integrals import Integral
from ..cellwise.regions import Region
from ..cellwise.sampling import Sampling
from ..equation.data import Reader
from ..equation.spaces import Spaces
from ..equation.tags import cells_with
from ..equation.wells import Well, checked_well, well_sources
from ..reference.rules import Rule
from .density import Density
from .gap import Gap
from .mixed import Loads, side_dofs
from .model import Model
from .terms.diffusion import Diffusion, approximate_force
from .terms.source import GivenFlow, Source
from .terms.wells import Wells
from .trial import Flux, Trial


class Quantity(NamedTuple):
    """One number that depends linearly on the solution.

    Attributes:
        name: What to call it in a message.
        dual: The model whose loads it is; None if the data alone gives the number.
        known: (cell) The part of it that the data alone gives.
        mass: For a mean, the integral of its weight, which should be 1.
        sensors: The discs or balls over which it averages u.
        unresolved: (cell) Where the data of the known part is not resolved, if anywhere.
    """

    name: str
    dual: Model | None
    known: Integral = Integral()
    mass: Integral = Integral(1.0)
    sensors: tuple[Well, ...] = ()
    unresolved: np.ndarray | None = None


def check_request(arguments: dict[str, Any], radius: Any) -> tuple[str, Any]:
    """The name and the value of the one argument of ``enclose`` that is given."""
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) != 1:
        raise TypeError(
            f"enclose takes exactly one of {', '.join(arguments)}; it got "
            f"{' and '.join(given) or 'none'}. Call it once for each quantity."
        )
    if given == ["point"] and radius is None:
        raise ValueError(
            "The value of u at a point is not bounded by the energy. Ask for its mean over a small "
            "disc or ball, as a sensor reads it: enclose(point=..., radius=...)."
        )
    if given != ["point"] and radius is not None:
        raise TypeError(f"radius goes with point, not with {given[0]}. Leave it out.")
    return given[0], arguments[given[0]]


def find_quantity(
    model: Model, cell_tags: MeshTags | None, name: str, value: Any, radius: Any
) -> Quantity:
    """The quantity that an argument of ``enclose`` asks for. Collective."""
    spaces = model.spaces
    match name:
        case "inflow":
            return _inflow(model, spaces.boundary.sides_of(value, name))
        case "surface_mean":
            return _surface_mean(model, spaces.boundary.tagged_sides(value, name))
        case "point":
            sensor = checked_well("The point", value, ONE, radius, spaces.cells.dim)
            places = well_sources(spaces.cells, [sensor], spaces.scalars.degree)
            wells = Wells.approximate(spaces, [sensor], places, ONE)
            return Quantity("mean at the point", model.dual(wells), sensors=(sensor,))
        case "mean":
            inside = cells_with(value, name, spaces.mesh, cell_tags)
            volume = _measure(Source.approximate(spaces, spaces.cells, PerCell(inside))).value
            weight = Source.approximate(spaces, spaces.cells, PerCell(inside / volume))
            return Quantity(name, model.dual(weight), mass=_measure(weight))
    field = Reader(spaces.mesh, spaces.dtype, cell_tags)(value, name)
    return Quantity(
        "weighted integral", model.dual(Source.approximate(spaces, spaces.cells, field))
    )


def _inflow(model: Model, asked: np.ndarray) -> Quantity:
    """The integral of p·n over the sides asked[cell, side]. Where that is given, it is known."""
    spaces = model.spaces
    known = Integral()
    unresolved = np.zeros(len(spaces.cells), bool)
    for term in model.terms:
        if isinstance(term, GivenFlow) and term.datum.region.sides is not None:
            sides = term.datum.region
            if sides[sides.among(asked)].count():
                known += term.flows(sides.among(asked))
                unresolved[sides.cells[sides.among(asked) & term.datum.unresolved]] = True
    is_given = not spaces.cells.sides_where(asked & ~model.matrices.closed).count()
    dual = None if is_given else model.dual(values=-1.0 * asked)
    return Quantity("inflow", dual, known, unresolved=unresolved)


def _surface_mean(model: Model, tagged: np.ndarray) -> Quantity:
    """The mean of u over the sides tagged[cell, side]. Collective.

    Take a flux φ in the cells beside them, whose outflow is the mean's weight on those sides and
    zero on the others. By Green's formula the mean is (div φ, u) + (φ, ∇u). So the dual model needs
    only a source and the body force K⁻¹φ, whatever the sides' conditions. On curved sides, φ meets
    only the weight's first moments, and the rest stays on the sides.
    """
    spaces = model.spaces
    sides = spaces.cells.sides_where(tagged)
    # An inner facet without a condition is listed by both of its cells.
    shares = np.where(spaces.boundary.marks(), 1.0, 0.5) * tagged
    shares /= _measure(_Unmet.finely(spaces, sides, shares)).value
    weight = _Unmet.finely(spaces, sides, shares)

    phi = Flux(spaces.extended, np.zeros((len(tagged), len(spaces.extended))))
    phi.local[side_dofs(phi.basis, sides)] = weight.datum.integrals
    source = Source.approximate(spaces, spaces.cells, _PerVolume(phi.divergence(spaces.cells)))
    conductivity = model.diffusion.conductivity
    force = approximate_force(spaces, _Resisted(phi.field, conductivity.datum.field))

    # The dual model's quantity has p = K (∇u − g) in the place of K ∇u.
    known = Integral()
    if model.diffusion.force:
        known = model.diffusion.force_product(spaces, Diffusion(conductivity, force))
    return Quantity(
        "surface mean", model.dual(source, weight, force=force), known, _measure(weight)
    )


def _measure(weight: GivenFlow) -> Integral:
    """The integral of a weight over all ranks. Collective."""
    region = weight.datum.region
    return weight.flows(np.ones(len(region), bool)).total(region.mesh.comm)


class _Unmet(GivenFlow):
    """A flow on some sides, less the moments that its datum holds. It has mean zero on each."""

    @classmethod
    def finely(cls, spaces: Spaces, sides: Region, shares: np.ndarray) -> "_Unmet":
        """The flow shares[cell, side]. A curved side's area gets a rule of twice the degree."""
        flow = cls.approximate(spaces, sides, PerSide(shares))
        sampling = Sampling.by_gauss(sides, 2 * spaces.rule_degree)
        return replace(flow, datum=flow.datum._replace(sampling=sampling))

    def add_load(self, loads: Loads) -> None:
        """Nothing to add: the mixed method sees none of the moments that are left."""

    def dual(self, values: np.ndarray) -> None:
        """None, since a dual model has its own loads."""

    @property
    def moments(self) -> Integral:
        """(side, function) The flow's moments, less those that its datum holds. Collective."""
        whole = super().moments
        met = self.datum.integrals[:, : whole.value.shape[1]]
        left = whole.value.copy()
        left[:, : met.shape[1]] -= met
        return replace(whole, value=left)

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add what is left of the flow."""
        gap.add_residual(self.density)


class _PerVolume(Field):
    """The source in the cells that has a given polynomial density."""

    def __init__(self, density: Density) -> None:
        self._polynomial = density.polynomial
        self.degree = self._polynomial.degree

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        polynomial = self._polynomial.sampler(rule, on_sides)
        return lambda qp: polynomial(qp) / qp.volume


class _Resisted(Field):
    """K⁻¹ times a flux."""

    def __init__(self, flux: Field, diffusion: Field) -> None:
        self._flux = flux
        self._diffusion = diffusion
        self.name = diffusion.name
        self.switches = diffusion.switches
        self.degree = flux.degree if diffusion.degree == 0 else None

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        flux = self._flux.sampler(rule, on_sides)
        diffusion = self._diffusion.sampler(rule, on_sides)
        return lambda qp: tensors.apply(tensors.inverse(diffusion(qp)), flux(qp))
