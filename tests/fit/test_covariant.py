"""The fit takes its rows from the element, so Nédélec's needs no code of its own."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
from dolfinx import fem

from cases.grids import distribute, perturbed
from fields import mismatch, polynomial
from meshes import shuffled
from rtrecover.bridge import topology
from rtrecover.bridge.cells import local_cells
from rtrecover.bridge.spaces import elements_of
from rtrecover.fit.cells import Cells
from rtrecover.fit.fitter import Fitter
from rtrecover.fit.methods import enriched
from rtrecover.fit.remedies import PatchSearch
from rtrecover.recovery.tabulation import tabulate_scheme


@pytest.mark.serial
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_polynomials_are_reproduced_from_tangential_moments(dim, degree):
    msh = distribute(*shuffled(*perturbed(3, dim=dim)), MPI.COMM_SELF)
    field, given = polynomial(degree, dim), fem.Function(fem.functionspace(msh, ("N1curl", degree)))
    given.interpolate(field)
    recovered = fem.Function(fem.functionspace(msh, ("Lagrange", degree, (dim,))))

    elements = elements_of(fem.functionspace(msh, ("RT", degree)))
    elements = elements._replace(family=basix.ElementFamily.N1E)
    scheme = tabulate_scheme(elements, enriched(msh.basix_cell().name, degree), True)
    arrays = local_cells(given.function_space.dofmap.list, recovered.function_space).arrays
    cells = Cells(arrays._replace(edges=topology.entities_of_cells(msh, 1)), dim)
    fitter = Fitter(cells, scheme, np.zeros(len(cells), bool), given.x.array.real[:, None])
    PatchSearch(fitter).run(np.arange(cells.vertex_count), borrow=False)

    total = np.zeros((cells.target_count, dim, 1))
    for batch in fitter.results:
        batch.add_to(total)
    recovered.x.array[:] = total.ravel()
    assert mismatch(recovered, field) < 1e-11
