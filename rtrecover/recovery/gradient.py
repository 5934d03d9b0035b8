"""`recover_gradient`: the fit of a Nédélec field, for the gradient of a Lagrange function.

The gradient's moments on an edge, a face or a cell depend only on the values at the nodes there.
So the fit reads those values, and needs no Nédélec space. The components of a vector share one fit.
"""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..bridge.coefficients import real_parts
from ..bridge.gradients import gradient_elements, shared_values
from ..bridge.sharing import new_function
from ..fit.methods import MethodFactory
from ..parallel.errors import collective
from .operator import choices
from .pipeline import fit_everywhere


@collective
def recover_gradient(
    u: fem.Function,
    method: str = "enriched",
    subdomains: MeshTags | None = None,
    name: str | None = None,
) -> fem.Function:
    """Recover a continuous gradient of higher order from a Lagrange function. Collective.

    Args:
        u: A continuous function in ``("Lagrange", k)`` of any shape, or that part of a mixed one:
            ``w.sub(i)``. With subdomains, its space may be discontinuous if its values jump only
            at their interfaces. So a second call on the result gives a Hessian.
        method: See `recover`.
        subdomains: See `recover`. Pass them wherever a coefficient jumps, as the gradient does too.
        name: The result's name; by default that of u, with ``_gradient`` added.

    Returns:
        A Lagrange function of degree k with the shape of ``ufl.grad(u)``. With subdomains its space
        is discontinuous, and its values jump only at their interfaces.

    Warns:
        RuntimeWarning: If a region is too thin to determine polynomials of degree k.

    Example:
        >>> u.interpolate(lambda x: x[0] ** 2)
        >>> gradient = rtrecover.recover_gradient(u)
        >>> print(f"{rtrecover.probe(gradient, [0.3, 0.5])[0]:.3f}")
        0.600
    """
    return recover_gradient_by(choices(method, "enlarge")[0], u, subdomains, name)[0]


@collective
def recover_gradient_by(
    make_method: MethodFactory,
    u: fem.Function,
    subdomains: MeshTags | None,
    name: str | None = None,
) -> tuple[fem.Function, np.ndarray]:
    """`recover_gradient` for any method, with the cells that `recover_by` returns."""
    elements = gradient_elements(u, may_jump=subdomains is not None)
    space, owned = shared_values(u, subdomains)
    fits = fit_everywhere(space, elements, make_method, subdomains, False, real_parts(owned))
    out = new_function(fits.targets.space, u.dtype, name or f"{u.name}_gradient")
    return fits.write(out), fits.reduced_cells
