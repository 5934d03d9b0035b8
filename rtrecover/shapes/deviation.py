"""Measure the displacement d that would take a bent mesh onto its true shapes.

It is what `bend` would add to the cells' maps if their degree had no limit. We bend them at a
higher degree, and take the largest displacement and the largest gradient at those nodes.
"""

import numpy as np
from dolfinx.mesh import Mesh

from ..algebra.batched import chunks
from ..bridge import topology
from ..bridge.shapes import Deviation
from ..parallel.errors import together
from .bending import bend, touching
from .constraints import constraints_of
from .maps import Maps
from .outline import Outline

# What a polynomial misses of a smooth shape lies almost wholly in the next two degrees. Two more
# put several nodes between any two of the mesh's, where they see a spline's knots too.
_EXTRA_DEGREES = 4
_SAFETY = 2.0  # It covers the degrees beyond those, and the peaks between the nodes.


def measure_deviation(msh: Mesh, outline: Outline) -> Deviation:
    """How far each owned cell of a mesh is from the shapes of its outline. Collective."""
    count = len(topology.owned_cells(msh))
    deviation = Deviation(np.zeros(count), np.zeros(count))
    if not outline.is_curved:
        return deviation
    maps = Maps.of(msh)
    constraints = constraints_of(msh, outline, maps)
    element = maps.blending.element
    finer = maps.blending.reference.lagrange(element.degree + _EXTRA_DEGREES)
    # An error of the nodes changes the derivatives in the reference cell by at most this factor.
    gain = np.linalg.norm(element.tabulate(1, finer.points)[1:, ..., 0], axis=0).sum(axis=1).max()
    epsilon = np.finfo(msh.geometry.x.dtype).eps

    near = touching(constraints)
    with together(msh.comm):
        for chunk in chunks(len(near), finer.dim):
            cells = near[chunk]
            present = maps[cells].in_element(finer)
            exact, gaps = bend(present, cells, constraints, evenly=False)
            moves = Maps(present.blending, exact.terms - present.terms)
            slopes = present.blending.slopes_at_nodes
            inverses = np.linalg.inv(present.jacobians(slopes))
            # Frobenius's norm is at least the spectral one, and equals it for a normal d.
            strains = np.linalg.norm(moves.jacobians(slopes) @ inverses, axis=(2, 3)).max(axis=1)
            distances = np.linalg.norm(moves.images(), axis=2).max(axis=1)

            unseen = gaps + epsilon * abs(present.corners).max(axis=(1, 2))
            steepest = gain * np.linalg.norm(inverses, axis=(2, 3)).max(axis=1)
            deviation.distance[cells] = _SAFETY * (distances + unseen)
            deviation.strain[cells] = _SAFETY * strains + steepest * unseen
    return deviation
