"""The conservative flux: it has the raw flux's divergence, and an error that is never larger."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge.meshes import check_geometry
from ..bridge.sharing import shared_space
from ..bridge.spaces import flux_element
from ..cellwise.fluxes import FluxWriter, all_facets, facets_of, read_flux
from ..cellwise.integrals import root_of_sum
from ..cellwise.integration import Integrals, integrate
from ..cellwise.orientations import Orientations
from ..cellwise.regions import Region
from ..certificate.errors import bound_flux
from ..equation.data import SCALAR_OR_TENSOR, Data, Reader
from ..equation.spaces import first_rule_degree
from ..model.conductivity import Conductivity
from ..model.model import Model
from ..model.trial import Flux, Trial
from ..parallel.errors import collective
from ..parallel.warning import warn
from ..reference.fluxes import basis_for, extended_basis
from .bubbles import BubbleSolver
from .pairs import Improvement, PairFinder
from .projection import LOCAL_ITERATIONS


@collective
def recover_conservative(
    flux: fem.Function,
    diffusion: Data = 1.0,
    name: str | None = None,
    *,
    cell_tags: MeshTags | None = None,
) -> fem.Function:
    """Improve a flux from any solver by local work, and keep its divergence. Collective.

    If the exact flux is ±diffusion ∇u, the result's error in the energy norm is never larger. The
    normal flux on the boundary stays as it is. `MixedProblem.recover_conservative` gains more.

    Args:
        flux: A function in ``("RT", k)`` or ``("BDM", k)``, or that part of a mixed one.
        diffusion: The scalar or tensor of the solve. It may differ in every cell.
        name: The result's name; by default the flux's, with ``_conservative`` added.
        cell_tags: The tags that a diffusion of the form ``{tag: value}`` refers to.

    Returns:
        A function in ``("BDM", k)``; on quadrilaterals and hexahedra, in ``("RT", k + 1)``. A BDM
        flux on quadrilaterals counts as one of the next degree.

    Example:
        >>> better = rtrecover.recover_conservative(flux)
        >>> print(abs(rtrecover.probe(ufl.div(better - flux), [0.3, 0.4])) < 1e-9)
        True
    """
    element = flux_element(flux)
    msh = flux.function_space.mesh
    check_geometry(msh)
    cells = Region.whole(msh)
    orientations = Orientations(cells)
    basis = extended_basis(cells.reference, basis_for(element).degree)
    field = Reader(msh, flux.dtype, cell_tags)(diffusion, "diffusion", SCALAR_OR_TENSOR)
    bubbles = basis.functions[basis.bubbles]

    def by_own_rules(region: Region, *arguments: Any, **keywords: Any) -> Integrals:
        return integrate(region, first_rule_degree(bubbles.degree), *arguments, **keywords)

    conductivity = Conductivity(cells, field, bubbles, basis.functions, by_own_rules)
    rows = conductivity.mass.dense_if_small()
    raw = Flux(basis, read_flux(flux, basis, orientations))

    # The exact flux is orthogonal to all bubbles that have no flow through the boundary.
    facets = all_facets(cells)
    closed = ~facets_of(flux.function_space).shared()
    solver = BubbleSolver(
        rows.block(slice(None), basis.bubbles), basis, orientations, facets, closed
    )
    step = Flux(basis, np.zeros_like(raw.local))
    step.local[:, basis.bubbles], gain = solver.solve(-rows(raw.local), LOCAL_ITERATIONS)
    local = raw.local + _safe_share(gain, conductivity.doubt(raw, step)) * step.local

    slits = np.flatnonzero(facets.assemble(closed.astype(float)) == 2)
    V = shared_space(msh, *basis.space, slits=slits)
    write = FluxWriter(V, basis, orientations)
    return write(local, flux.dtype, name or f"{flux.name}_conservative")


def conservative_flux(
    finder: PairFinder, rounds: int, present: Callable[[], PairFinder | None]
) -> np.ndarray:
    """(cell, function) A solution's flux, improved in the extended basis. Collective.

    That is σ = p_h + q_N + q if it is shown to be no worse than p_h, and otherwise p_h + q. Here
    q_N supplies the Neumann data's moments of degree k, and q is the projection of the error.

    Args:
        finder: Has the solution.
        rounds: See `MixedProblem.recover_conservative`.
        present: Gives the finder for the present data, or None if the solution is not for that.
    """
    model = finder.solution.model
    # Each step leaves about a third of the distance from the best flux. One step for each round
    # would leave so much that it hid the order on 100,000 triangles.
    steps = max(0, 2 * rounds - 1)
    if finder.has_top_moments and (sigma := _with_top_moments(finder, steps, present)):
        return sigma.local
    better = finder.improved(steps, with_top_moments=False)
    share = _safe_share(better.gain, _doubt(model, finder.solution.raw, better))
    if share == 1:
        return better.flux.local
    return better.flux.local - (1 - share) * (better.flux - finder.solution.raw).local


def _with_top_moments(
    finder: PairFinder, steps: int, present: Callable[[], PairFinder | None]
) -> Flux | None:
    """σ = p_h + q_N + q, if it is shown to be no further from p than p_h is.

    The squared error has fallen by ‖σ − p_h‖² + 2 (p − σ, σ − p_h), and p − σ is orthogonal to q.
    So with an upper bound B of ‖p − σ‖, the second term is at least −2 B min(‖q_N‖, ‖σ − p_h‖).
    """
    model = finder.solution.model
    if model.why_no_energy_norm():
        # Nothing is promised for this problem. On a fine mesh, q_N is the smaller step.
        better = finder.improved(steps, with_top_moments=True)
        return better.flux if better.top_norm**2 <= better.gain else None
    if model.why_unproved():
        return None
    if not (current := present()):
        warn(
            model.spaces.comm,
            "changed before recover_conservative",
            "The data has changed since the last solve, so the conservative flux meets the Neumann "
            "data only as well as the raw flux does. To gain more, call recover_conservative "
            "before changing the data.",
        )
        return None
    better = current.improved(steps, with_top_moments=True)
    pair = current.pair
    if pair.split:
        squares = bound_flux(pair, better.flux).shares
    else:
        squares = pair.model.gap(Trial(pair.trial.potential, better.flux)).flux_squares()
    loss = 2 * root_of_sum(model.spaces.comm, squares) * min(better.top_norm, better.distance)
    loss += 2 * _doubt(model, finder.solution.raw, better)
    return better.flux if not pair.flaw and loss <= better.distance**2 else None


def _doubt(model: Model, raw: Flux, better: Improvement) -> float:
    """How far quadrature may have put (p − p_h, q) − ½ ‖q‖² off, for the step q. Collective.

    Only K is sampled again, since all other data may have changed since the solve.
    """
    return better.doubt + model.diffusion.conductivity.doubt(raw, better.flux - raw)


def _safe_share(gain: float, doubt: float) -> float:
    """The largest θ ≤ 1 for which a step θ q with ‖q‖² = gain cannot raise the error.

    The squared error falls by at least (2 θ − θ²) gain − 2 θ doubt.
    """
    if gain >= 2 * doubt:
        return 1.0
    return 2 * (1 - doubt / gain) if gain > doubt else 0.0
