"""The energy norms of a polynomial flux or potential together with a radial part."""

import numpy as np

from ...algebra import tensors
from ...cellwise.integrals import Integral
from ...cellwise.quadrature.clouds import Cloud
from ..terms.contact import Contact
from ..terms.reaction import Reaction
from ..terms.robin import Robin
from ..trial import Flux, Potential
from .expansions import Integrand, integrate
from .samples import Sample
from .split import Split


def flux_energy(split: Split, flux: Flux, plain: tuple[Integral, Integral]) -> tuple[Integral, ...]:
    """(cell) The energies in the cells and on the films, of a flux plus the whole less the rest's.

    Args:
        split: What is added is its Γ + K∇φ in the cells, and the flow −α φ on soft films.
        flux: The flux to add that to.
        plain: The two energies of that flux alone.
    """
    parts = split.parts
    K, sampling, *_ = split.whole.diffusion.conductivity.datum

    def in_cells(
        qp: Cloud, phi: Sample, K: np.ndarray, own: np.ndarray, carried: np.ndarray
    ) -> np.ndarray:
        whole = own + carried + tensors.apply(K, phi.gradient)
        return (tensors.energy(tensors.inverse(K), whole) * qp.volume)[..., None]

    def on_films(qp: Cloud, phi: Sample, alpha: np.ndarray, outflow: np.ndarray) -> np.ndarray:
        drop = phi.potential
        return ((alpha * qp.measure * drop - 2 * outflow) * drop.conj())[..., None]

    cells = Integrand(sampling.region, in_cells, (K, flux.field, split.carried), sampling)
    inside = ~parts.covered * plain[0] + integrate(cells.on(parts.covered), parts)
    films = plain[1]
    for term in split.whole.terms:
        if isinstance(term, Robin):
            alpha, sampling, *_ = term.weight.datum
            sides = Integrand(term.region, on_films, (alpha, flux.outflow), sampling)
            films += integrate(
                sides.on(split.loads.soft(term.region) & term.transfer.steady), parts
            )
    return inside, films


def potential_energy(split: Split, d: Potential, chosen: np.ndarray) -> Integral:
    """(cell) The energy [D(d + φ), D(d + φ)] on the chosen cells; zero elsewhere. Collective."""
    parts = split.parts
    unloaded = split.whole.dual()
    near = chosen & parts.covered
    total = (chosen & ~near) * unloaded.energy(d, unloaded, d)

    def of_gradient(qp: Cloud, phi: Sample, K: np.ndarray) -> np.ndarray:
        return (tensors.energy(K, d.gradient(qp) + phi.gradient) * qp.volume)[..., None]

    def of_value(qp: Cloud, phi: Sample, weight: np.ndarray, own: np.ndarray) -> np.ndarray:
        return (weight * qp.measure * abs(own + phi.potential) ** 2)[..., None]

    K, sampling, *_ = unloaded.diffusion.conductivity.datum
    total += integrate(Integrand(sampling.region, of_gradient, (K,), sampling).on(near), parts)
    for term in unloaded.others:
        if isinstance(term, Contact):  # φ does not jump.
            total += near * term.energy(d, term, d)
        elif isinstance(term, Reaction | Robin):
            weight, sampling, *_ = term.weight.datum
            integrand = Integrand(term.region, of_value, (weight, d.field), sampling)
            total += integrate(integrand.on(near[term.region.cells]), parts)
    return total
