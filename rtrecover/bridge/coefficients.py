"""Read a flux's coefficients in the numbering of the space for which a recovery was made."""

import numpy as np
from basix import ElementFamily
from dolfinx import fem

from ..parallel.errors import refuse_if_any
from . import versions
from .slits import count_slits
from .spaces import recoverable, same_mesh, space_of
from .topology import local_count


def values_in(V: fem.FunctionSpace, flux: fem.Function) -> np.ndarray:
    """The flux's owned coefficients as V numbers them, as floats (dof, part). Collective.

    A complex flux has two parts. The flux may belong to a twin of V, such as its collapse.
    """
    twin = space_of(flux)
    if not same_mesh(twin.mesh, V.mesh):
        raise ValueError("The flux is on another mesh. Create a new Recovery for each mesh.")
    if recoverable(twin) != recoverable(V):
        raise ValueError(
            f"The flux is from another space: {twin.ufl_element()}, not {V.ufl_element()}. "
            "Create a Recovery(flux.function_space) for it."
        )
    array = flux.x.array
    if not versions.same(twin.dofmap, V.dofmap):
        array = array[_places_in(twin, V)]
    owned = array[: V.dofmap.index_map.size_local]
    # The array of a mixed function holds the other parts too, which may be anything.
    finite = np.isfinite(owned)
    dofs = V.dofmap.list
    refuse_if_any(
        V.mesh.comm,
        not (finite.all() or finite[dofs[dofs < len(owned)]].all()),
        "The flux contains NaN or infinity. Check that the solve which produced it converged.",
    )
    return real_parts(owned[:, None])


def real_parts(values: np.ndarray) -> np.ndarray:
    """Doubles for values[dof, component], with the two parts of a complex one side by side."""
    return values.view(values.real.dtype).astype(np.float64, copy=False)


def slits_of(V: fem.FunctionSpace) -> int:
    """On how many facets a space is two-sided, as only a flux's can be. Collective."""
    is_flux = V.ufl_element().element_family in (ElementFamily.RT, ElementFamily.BDM)
    return count_slits(V) if is_flux else 0


def _places_in(twin: fem.FunctionSpace, V: fem.FunctionSpace) -> np.ndarray:
    """The twin's number for each of V's local dofs. Collective."""
    places = np.zeros(local_count(V.dofmap.index_map), dtype=np.int32)
    places[V.dofmap.list] = twin.dofmap.list
    refuse_if_any(
        V.mesh.comm,
        slits_of(twin) != slits_of(V) or (places[V.dofmap.list] != twin.dofmap.list).any(),
        "The flux is from another space, which is two-sided on other inner facets. Create a "
        "Recovery(flux.function_space) for it.",
    )
    return places
