"""The law p = diffusion (∇u − body_force) + drift u."""

from typing import NamedTuple

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Field
from ..cellwise.points import QuadraturePoints
from ..reference.polynomials import Polynomials
from .data import SCALAR_OR_TENSOR, VECTOR, Data, Reader


class Law(NamedTuple):
    """The coefficients of p = diffusion (∇u − body_force) + drift u; None for an absent term."""

    diffusion: Field
    drift: Field | None
    body_force: Field | None


def read_law(read: Reader, diffusion: Data, drift: Data = None, body_force: Data = None) -> Law:
    """Check the user's coefficients of the constitutive law, and make them fields. Collective."""
    return Law(
        read(diffusion, "diffusion", SCALAR_OR_TENSOR),
        read.optional(drift, "drift", VECTOR),
        read.optional(body_force, "body_force", VECTOR),
    )


def implied_gradient(
    flux: np.ndarray,
    scalar: np.ndarray | None,
    diffusion: np.ndarray,
    drift: np.ndarray | None,
    body_force: np.ndarray | None,
) -> np.ndarray:
    """(cell, point, axis) The gradient ∇u = K⁻¹ (p − drift u) + body_force that a flux implies.

    Args:
        flux: (cell, point, axis) The values of p.
        scalar: (cell, point) The values of u, which only a drift needs.
        diffusion: The values of K, a scalar or a tensor, at the same points.
        drift: (cell, point, axis) Its values, if there is one.
        body_force: (cell, point, axis) Its values, if there is one.
    """
    if drift is not None and scalar is not None:
        flux = flux - drift * scalar[..., None]
    gradient = tensors.apply(tensors.inverse(diffusion), flux)
    return gradient if body_force is None else gradient + body_force


def resistance(qp: QuadraturePoints, diffusion: np.ndarray) -> np.ndarray:
    """(cell, point, a, b) The weight that gives (K⁻¹ p, q) from fluxes on the reference cell."""
    frame = qp.jacobian / np.sqrt(qp.volume)[..., None, None]
    return tensors.congruent(tensors.inverse(diffusion), frame)


def conductance(qp: QuadraturePoints, diffusion: np.ndarray) -> np.ndarray:
    """(cell, point, a, b) The weight that gives (K ∇u, ∇v) from reference gradients."""
    frame = qp.inverse_jacobian.swapaxes(2, 3) * np.sqrt(qp.volume)[..., None, None]
    return tensors.congruent(diffusion, frame)


def covariant_pullback(qp: QuadraturePoints, gradient: np.ndarray) -> np.ndarray:
    """(cell, point, a) Jᵀ g, whose product with a flux q on the reference cell gives (g, q)."""
    return tensors.apply(qp.jacobian.swapaxes(2, 3), gradient)


def gradient_load(qp: QuadraturePoints, basis: Polynomials, vectors: np.ndarray) -> np.ndarray:
    """(cell, function) The integrals of vectors[cell, point, axis] against a basis's gradients."""
    pull = qp.inverse_jacobian * qp.volume[..., None, None]
    return basis.gradient.moments(tensors.apply(pull, vectors), qp.rule)
