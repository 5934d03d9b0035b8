"""Warn where a coefficient jumps, so that the true flux is not continuous.

Across a facet the tangential part of w p is continuous, with w the inverse of the diffusion. A fit
makes that of p continuous instead, and so smears the jump [w] p. That spoils the fit if it
outweighs the jumps [w p], which measure the discretisation's own error. For a gradient or a
Nédélec field p, the same holds with the normal part, and with the diffusion for w.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..algebra import tensors
from ..bridge.tags import materials
from ..cellwise.fields import Field, Uniform
from ..cellwise.fluxes import all_facets, facets_of, flux_field
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..parallel.warning import warn
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule, drawn_in, gauss

_JUMP = 0.02  # A smaller relative change of w across a facet is no jump.


def warn_of_jumps(
    flux: fem.Function,
    coefficient: Field,
    subdomains: MeshTags | None,
    *,
    inverted: bool,
    covariant: Field | None = None,
) -> None:
    """Warn if jumps that no subdomain covers spoil the recovery. Collective.

    Args:
        flux: The function to be recovered.
        coefficient: The weight w, or if ``inverted`` its inverse.
        subdomains: The materials, between which the recovery allows a jump.
        inverted: Whether the coefficient must be inverted to give w.
        covariant: If the function is no flux, its gradient or its Nédélec field.
    """
    if isinstance(coefficient, Uniform) or coefficient.own_rule:
        return
    msh = flux.function_space.mesh
    cells = Region.whole(msh)
    facets = all_facets(cells) if covariant else facets_of(flux.function_space)
    joined = facets.shared()
    if subdomains is not None:
        material = materials(msh, subdomains)[cells.cells, None].repeat(joined.shape[1], axis=1)
        joined &= facets.sums(material) == 2 * material

    # Find the facets where w jumps.
    rule = _inside_sides(cells.reference, msh.geometry.x.dtype)
    own = _on_sides(cells, rule, coefficient, inverted)
    other = facets.sums(own) - own
    size = np.maximum(tensors.magnitude(own), tensors.magnitude(other))
    jumps = joined & (tensors.magnitude(own - other) > _JUMP * size)
    if not msh.comm.allreduce(jumps.any(), op=MPI.LOR):
        return

    # Compare the energies of the two jumps, at the middles of the facets.
    def geometry(qp: QuadraturePoints, fluxes: np.ndarray) -> tuple:
        fluxes = fluxes.reshape(*fluxes.shape[:2], qp.dim)
        normals = qp.gradient(np.broadcast_to(cells.reference.normals, fluxes.shape))
        return fluxes, normals / np.linalg.norm(normals, axis=2, keepdims=True), qp.volume

    p, normals, volumes = cells.map(rule, geometry, covariant or flux_field(flux, cells))
    p = p.astype(np.result_type(flux.dtype, np.float64))
    weights = volumes / np.maximum(size, 1e-300)
    beyond = facets.sums(p) - p

    def energy(vectors: np.ndarray) -> np.ndarray:
        across = normals * tensors.dot(vectors, normals)[..., None]
        part = across if covariant else vectors - across
        return weights * tensors.dot(part, part.conj()).real

    smeared = energy(tensors.apply(own - other, (p + beyond) / 2)) * jumps
    discrete = energy(tensors.apply(own, p) - tensors.apply(other, beyond)) * joined
    whole = (weights * tensors.magnitude(own) ** 2 * tensors.dot(p, p.conj()).real).sum()
    sums = msh.comm.allreduce(np.array([smeared.sum(), discrete.sum(), whole]))
    # The last term stands for rounding. Energies are squares, so it is 1e-8 of the field.
    if sums[0] > sums[1] + 1e-16 * sums[2]:
        warn(
            msh.comm,
            "jumps",
            f"The {coefficient.name} jumps at {cells[jumps.any(axis=1)].describe()}, where no "
            "subdomain ends. The recovered field smears these jumps, and may be worse than the raw "
            "one; an estimate takes them for errors. Pass the materials as subdomains, or use "
            "recover_conservative and error_bound, which need none.",
        )


def _inside_sides(cell: ReferenceCell, dtype: np.dtype) -> Rule:
    """Points just inside the middle of each side, where a formula takes this cell's branch."""
    # The inset must outlast the rounding of the coordinates, also in single precision.
    inset = max(1e-5, 1e3 * float(np.finfo(dtype).eps))
    return drawn_in(cell, cell.corners[cell.sides].mean(axis=1), inset)


def _on_sides(cells: Region, rule: Rule, coefficient: Field, inverted: bool) -> np.ndarray:
    """(cell, side, i, j) The weight w as a tensor, at the rule's point beside each side.

    A cell with a jump inside gets its mean, so that the jump shows on its facets.
    """
    dim = cells.dim

    def as_tensor(_: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        values = (tensors.inverse(values) if inverted else values).real
        values = np.multiply.outer(values, np.eye(dim)) if values.ndim == 2 else values
        return np.broadcast_to(values, (len(values), len(rule.weights), dim, dim))

    def has_jump(_: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        # Sorted samples show a jump as one step of over a factor 2, and most of their range.
        steps = np.diff(np.sort(np.log(tensors.magnitude(values) + 1e-300), axis=1), axis=1)
        return steps.max(axis=1, initial=0) > np.maximum(np.log(2), 0.8 * steps.sum(axis=1))

    values = cells.map(rule, as_tensor, coefficient)
    if coefficient.switches:
        cut = cells.map(gauss(cells.reference, 8), has_jump, coefficient)
        values[cut] = values[cut].mean(axis=1, keepdims=True)
    return values
