"""Notice hexahedra so twisted that the method does not converge.

Unless a hexahedron is a parallelepiped, Piola's map takes some polynomials of degree k − 1 out of
RT_k: at k = 1 even a uniform flow. On a smoothly mapped grid this defect falls with the cells'
size, like any other error. If neighbours are twisted in unrelated ways, it costs one order.
"""

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Combination
from ..cellwise.points import QuadraturePoints
from ..equation.spaces import Spaces
from ..parallel.warning import warn
from ..reference.cell import HEXAHEDRON
from ..reference.polynomials import legendre
from ..reference.rules import gauss
from .system import System

# The correlation of neighbours' twists is near 0 if the vertices are moved at random. It is above
# 0.4 after a uniform refinement of such a mesh, and tends to 1 under a smooth map.
_SMOOTH = 0.25


def warn_of_twisted_cells(system: System, flux: np.ndarray) -> None:
    """Warn if an irregular twist spoils flux[cell, function]. Collective."""
    spaces = system.spaces
    comm = system.comm
    if spaces.reference is not HEXAHEDRON or spaces.cells.geometry.is_affine:
        return
    defects, energies = twist_energies(system, flux)
    defect, energy = comm.allreduce(np.array([defects.sum(), energies.sum()]))
    degree = spaces.degree
    count = spaces.cells.count()
    # A smooth flux on as many bricks has about this relative error. At k = 1, 1 % is always fine.
    harmless = max(0.2 / np.cbrt(count), 0.01) ** degree
    if defect <= harmless**2 * energy or _correlation(spaces, defects) >= _SMOOTH:
        return
    worst = spaces.cells[defects >= defect / count].describe()
    effect = "does not converge" if degree == 1 else f"converges only with order {degree - 1}"
    warn(
        comm,
        "twisted cells",
        f"The hexahedra are twisted or tapered irregularly, most of all in {worst}. That alone "
        f"puts the flux off by about {100 * np.sqrt(defect / energy):.2g} %, and on finer meshes "
        f"of such cells it {effect}. Refine this mesh uniformly, smooth it, or use tetrahedra. A "
        "higher degree also lowers the error.",
    )


def twist_energies(system: System, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(cell) The energy that RT_k misses of a flux's low part, and the energy of all that part.

    Args:
        system: A system on hexahedra.
        flux: (cell, function) The flux. Its low part is that of total degree k − 1.
    """
    spaces = system.spaces
    degree = spaces.degree
    rule = gauss(HEXAHEDRON, 2 * degree)
    polynomials = legendre(HEXAHEDRON, degree)
    values = polynomials(rule.points)
    degrees = HEXAHEDRON.polynomial_degrees(degree)
    moments = values.T * rule.weights
    is_low = degrees.sum(axis=1) < degree
    low_part = values[:, is_low] @ moments[is_low]
    # In RT_k, a component has degree k only along its own axis.
    is_missed = (degrees == degree) @ ~np.eye(3, dtype=bool)

    def work(qp: QuadraturePoints, fluxes: np.ndarray) -> tuple:
        adjugate = tensors.inverse(qp.jacobian) * qp.volume[..., None, None]
        squares = abs(moments @ tensors.apply(adjugate, low_part @ fluxes)) ** 2
        return np.einsum("cna,na->ca", squares, is_missed), squares.sum(axis=1)

    missed, whole = spaces.cells.map(rule, work, Combination(spaces.rt.functions, flux))
    # The mass matrices' diagonals weigh the three axes as the energy does.
    resistances = system.matrices.side_resistances(spaces.rt) @ abs(HEXAHEDRON.normals)
    return (resistances * missed).sum(axis=1), (resistances * whole).sum(axis=1)


def _correlation(spaces: Spaces, weights: np.ndarray) -> float:
    """The weighted mean, over the inner facets, of the cosine between their two cells' twists."""
    facets = spaces.boundary.facets
    inner = ~spaces.boundary.marks()
    twists = spaces.cells.map(gauss(HEXAHEDRON, 2), _twist)
    # The floor keeps a cell without a twist at zero.
    twists *= (np.sqrt(weights) / np.linalg.norm(twists, axis=1).clip(min=1e-300))[:, None]
    products = squares = 0.0
    for component in twists.T:
        own = component[:, None] * inner
        neighbours = facets.sums(own) - own
        products += np.vdot(own, neighbours)
        squares += np.vdot(own, own)
    products, squares = spaces.mesh.comm.allreduce(np.array([products, squares]))
    return products / squares if squares else 1.0


def _twist(qp: QuadraturePoints) -> np.ndarray:
    """(cell, component) The map's mean second derivatives, along the physical axes.

    Unlike those along the reference axes, they do not depend on how the corners are numbered.
    """
    offsets = qp.points - HEXAHEDRON.centroid
    jacobians = np.broadcast_to(qp.jacobian, (len(qp.cells), len(offsets), 3, 3))
    slopes = np.tensordot(jacobians, offsets, (1, 0))
    inverse = tensors.inverse(qp.jacobian.mean(axis=1, keepdims=True))
    return (inverse.swapaxes(2, 3) @ slopes @ inverse).reshape(len(slopes), 27)
