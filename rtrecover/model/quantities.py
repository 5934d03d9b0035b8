"""The quantities that can be enclosed, each as the loads of a dual model.

With the dual model's sources f*, body force g* and boundary values u*, its quantity is

    Q(u) = (f*, u) + (p, g*) − ⟨p·n, u*⟩,

where the last term is taken on the sides whose flow is not given.
"""

from dataclasses import replace
from numbers import Integral as Whole
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import MeshTags

from ..bridge import topology
from ..cellwise.fields import ONE, Field, PerCell, PerSide, Ranger, Sampler
from ..cellwise.integrals import AT_WELLS, ROUNDING, Integral
from ..cellwise.regions import Region
from ..equation.bores import find_bores
from ..equation.composite import resisted, scaled, sum_of
from ..equation.data import Reader
from ..equation.patches import Patches
from ..equation.tags import cells_with
from ..equation.wells import Well, checked_centre, checked_well
from ..reference.rules import Rule
from .datum import Datum
from .density import Density
from .distortion import displacement
from .gap import Gap
from .mixed import Loads, side_dofs
from .model import Model
from .radial.points import Place, values_at
from .term import Load
from .terms.diffusion import Diffusion, approximate_force
from .terms.dirichlet import Dirichlet
from .terms.robin import Robin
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
        unresolved: (cell) Where the data of the known part is not resolved, if anywhere.
        known_inside: (cell) The share of the known part's value that is an integral over cells.
        place: For a value of u, its point.
    """

    name: str
    dual: Model | None
    known: Integral = Integral()
    mass: Integral = Integral(1.0)
    unresolved: np.ndarray | None = None
    known_inside: np.ndarray | float = 0.0
    place: Place | None = None


class Weights(NamedTuple):
    """The weights of a sum of integrals of u, ∇u and p·n. None stands for zero.

    Attributes:
        of_u: The weight of u in the cells.
        of_gradient: The weight of ∇u in the cells, a vector.
        of_flow: The weight of p·n on the Dirichlet sides.
        on_sides: The weight of u on some sides.
        sides: (cell, side) Those sides.
    """

    of_u: Field | None = None
    of_gradient: Field | None = None
    of_flow: Field | None = None
    on_sides: Field | None = None
    sides: np.ndarray | bool = False

    def plus(self, other: "Weights") -> "Weights":
        """The weights of the sum of two such sums. Those on sides must vanish on the others."""
        return Weights(
            sum_of(self.of_u, other.of_u),
            sum_of(self.of_gradient, other.of_gradient),
            sum_of(self.of_flow, other.of_flow),
            sum_of(self.on_sides, other.on_sides),
            self.sides | other.sides,
        )


def check_request(arguments: dict[str, Any], radius: Any) -> tuple[str, Any]:
    """The name and the value of the one argument of ``enclose`` that is given."""
    given = [name for name, value in arguments.items() if value is not None]
    if len(given) != 1:
        raise TypeError(
            f"enclose takes exactly one of {', '.join(arguments)}; it got "
            f"{' and '.join(given) or 'none'}. Call it once for each quantity."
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
        case "point" if radius is None:
            centre = checked_centre("The point", value, spaces.cells.dim)
            return _value(model, Place(spaces, centre))
        case "point":
            sensor = checked_well("The point", value, ONE, radius, spaces.cells.dim)
            return _mean_in(model, "mean at the point", sensor)
        case "well":
            return _mean_in(model, "mean in the well", _numbered_well(model, value))
        case "mean":
            inside = cells_with(value, name, spaces.mesh, cell_tags)
            volume = _measure(Source.approximate(spaces, spaces.cells, PerCell(inside))).value
            weight = Source.approximate(spaces, spaces.cells, PerCell(inside / volume))
            return Quantity(name, model.dual(weight), mass=_measure(weight))
    field = Reader(spaces.mesh, spaces.dtype, cell_tags)(value, name)
    return Quantity(
        "weighted integral", model.dual(Source.approximate(spaces, spaces.cells, field))
    )


def _numbered_well(model: Model, number: Any) -> Well:
    """One of a model's wells, with a unit rate."""
    wells = model.wells.patches.wells if model.wells else []
    if isinstance(number, bool) or not isinstance(number, Whole):
        raise TypeError(f"well is {number!r}. Pass the well's place in the list of wells, from 0.")
    if not 0 <= int(number) < len(wells):
        raise ValueError(
            f"well is {number}, but the problem has {len(wells)} wells. They count from 0."
        )
    return wells[int(number)]._replace(rate=ONE)


def _mean_in(model: Model, name: str, well: Well) -> Quantity:
    """The mean of u in a well or a sensor, weighted as its rate is shared out. Collective."""
    spaces = model.spaces
    bores = find_bores(spaces.cells, [well], spaces.scalars.degree)
    patches = Patches(spaces.cells, [well], bores.wells, bores.cells)
    diffusion = model.diffusion.conductivity.datum.field
    return Quantity(name, model.dual(Wells.approximate(spaces, patches, bores, diffusion)))


def _value(model: Model, place: Place) -> Quantity:
    """The value of u at a point. Where that is given, it is known. Collective."""
    name = "value at the point"
    spaces = model.spaces
    if reason := model.why_unproved():
        raise ValueError(reason)
    given = []
    noise = 0.0
    for term in model.terms:
        if isinstance(term, Dirichlet):
            sides, at = place.sides(term.datum.region)
            values = values_at(sides, at, term.datum.field)
            given += spaces.comm.allreduce(values.real.tolist())
            noise += _noise_on(sides, term.datum)
        elif isinstance(term, Robin) and spaces.cells.dim == 3:
            place.refuse_on(term.region, "a Robin facet in 3D, where no value of u is enclosed")
    if not given:
        facets = topology.entities_of_cells(spaces.mesh, spaces.cells.dim - 1)[: len(spaces.cells)]
        is_parted = np.isin(facets, np.append(spaces.boundary.slits, spaces.boundary.contacts))
        place.refuse_on(spaces.cells.sides_where(is_parted), "a facet on which u has two values")
        sensor = place.as_wells(model.diffusion.conductivity.datum.field)
        return Quantity(name, model.dual(sensor), place=place)
    if displacement(place.cells):
        place.refuse_on(spaces.boundary.region, "a facet that only approximates the true shape")
    # Where the data jumps, u comes near every value between its limits.
    low = min(given)
    high = max(given)
    share = np.full(len(spaces.cells), 1 / spaces.cells.count())
    rounding = ROUNDING * max(high, -low) + noise
    known = Integral((low + high) / 2, (high - low) / 2, rounding, AT_WELLS)
    return Quantity(name, None, share * known, place=place)


def _noise_on(sides: Region, datum: Datum) -> float:
    """How far the rounding of the coordinates moves a datum on some of its sides. Collective."""
    sampling = datum.sampling[datum.region.among(sides.marks())]
    rule = sampling.rules[0].rule
    sizes = sampling.region.map(rule, lambda _, u: abs(u).max(axis=1), datum.field)
    return sides.mesh.comm.allreduce((sampling.noise * sizes).sum())


def _inflow(model: Model, asked: np.ndarray) -> Quantity:
    """The integral of p·n over the sides asked[cell, side]. Where that is given, it is known."""
    spaces = model.spaces
    known = Integral()
    unresolved = np.zeros(len(spaces.cells), bool)
    is_open = ~model.matrices.closed
    for term in model.terms:
        if isinstance(term, GivenFlow) and term.datum.region.sides is not None:
            sides = term.datum.region
            chosen = sides.among(asked)
            if sides[chosen].count():
                known += term.flows(chosen)
                for datum in term.data:
                    unresolved[sides.cells[chosen & datum.unresolved()]] = True
        elif isinstance(term, Robin) and term.region[term.region.among(asked & ~is_open)].count():
            # The mixed method closes a side on which its samples have missed all of α.
            extremes = term.weight.extremes
            is_open |= term.region[extremes.largest > 0].marks()
            known += Integral(sampled=extremes.sampled)
    is_given = not spaces.cells.sides_where(asked & is_open).count()
    dual = None if is_given else model.dual(values=-1.0 * asked)
    return Quantity("inflow", dual, known, unresolved=unresolved)


def _surface_mean(model: Model, tagged: np.ndarray) -> Quantity:
    """The mean of u over the sides tagged[cell, side]. Collective."""
    spaces = model.spaces
    sides = spaces.cells.sides_where(tagged)
    # An inner facet without a condition is listed by both of its cells.
    shares = np.where(spaces.boundary.marks(), 1.0, 0.5) * tagged
    area = _measure(_Unmet.approximate(spaces, sides, PerSide(shares)))
    weight = PerSide(shares / area.value)
    quantity = weighted(model, "surface mean", Weights(on_sides=weight, sides=tagged))
    return quantity._replace(mass=(1 / area.value) * area)


def weighted(model: Model, name: str, weights: Weights) -> Quantity:
    """The quantity with these weights. Collective.

    Take a flux φ in the cells beside the weighted sides, whose outflow is their weight there and
    zero on the other sides. By Green's formula their integral is (div φ, u) + (φ, ∇u). So the dual
    model needs only a source and the body force K⁻¹φ, whatever the sides' conditions. φ meets only
    the weight's first moments, and the rest stays on the sides.
    """
    spaces = model.spaces
    loads: list[Load] = []
    of_gradient = weights.of_gradient
    if weights.of_u:
        loads.append(Source.approximate(spaces, spaces.cells, weights.of_u))
    if weights.on_sides:
        sides = spaces.cells.sides_where(np.asarray(weights.sides))
        unmet = _Unmet.approximate(spaces, sides, weights.on_sides)
        moments = unmet.datum.integrals
        local = np.zeros((len(spaces.cells), len(spaces.extended)), moments.dtype)
        local[side_dofs(spaces.extended, sides)] = moments
        phi = Flux(spaces.extended, local)
        divergence = _PerVolume(phi.divergence(spaces.cells))
        loads += [Source.approximate(spaces, spaces.cells, divergence), unmet]
        of_gradient = sum_of(of_gradient, phi.field)
    if not (loads or of_gradient or weights.of_flow):
        return Quantity(name, None)

    conductivity = model.diffusion.conductivity
    force = None
    known = Integral()
    if of_gradient:
        force = approximate_force(spaces, resisted(conductivity.datum.field, of_gradient))
    if force and model.diffusion.force:
        # The dual model's quantity has p = K (∇u − g) in the place of K ∇u.
        known = model.diffusion.force_product(spaces, Diffusion(conductivity, force))
    dual = model.dual(*loads, force=force)
    if weights.of_flow:
        dual = _with_values(dual, scaled(-1, weights.of_flow))
    return Quantity(name, dual, known, known_inside=known.value)


def _with_values(model: Model, values: Field) -> Model:
    """The model with other values on all of its Dirichlet sides. Collective."""
    terms = (
        Dirichlet.approximate(model.spaces, term.datum.region, values)
        if isinstance(term, Dirichlet)
        else term
        for term in model.others
    )
    return replace(model, others=tuple(terms))


def _measure(weight: GivenFlow) -> Integral:
    """The integral of a weight over all ranks. Collective."""
    region = weight.datum.region
    return weight.flows(np.ones(len(region), bool)).total(region.mesh.comm)


class _Unmet(GivenFlow):
    """A flow on some sides, less the moments that its datum holds. It has mean zero on each."""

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

    without_ranges = None

    def __init__(self, density: Density) -> None:
        self._polynomial = density.polynomial
        self.degree = self._polynomial.degree

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        polynomial = self._polynomial.sampler(rule, on_sides)
        return lambda qp: polynomial(qp) / qp.volume

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces."""
        polynomial = self._polynomial.ranger(on_sides)
        return lambda pieces: polynomial(pieces) / pieces.volume
