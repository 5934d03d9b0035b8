"""Prisms, pyramids and mixed meshes are refused by the calls that show or refine a mesh."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
from dolfinx import cpp, fem, mesh

import rtrecover
from meshes import WORLD
from rtrecover.requirements import release

pytestmark = pytest.mark.serial

ON_MESHES = [
    rtrecover.plot,
    lambda msh: rtrecover.refine(msh, [0]),
    lambda msh: rtrecover.adapt(print, msh),
]


@pytest.mark.parametrize("shape", ["prism", "pyramid"])
def test_prisms_and_pyramids(shape, tmp_path):
    x = basix.geometry(basix.CellType[shape])
    element = basix.ufl.element("P", shape, 1, shape=(3,))
    msh = mesh.create_mesh(WORLD, np.arange(len(x))[None], e=element, x=x)
    u = fem.Function(fem.functionspace(msh, ("DG", 0)), dtype=float)
    for call in [
        *ON_MESHES,
        lambda _: rtrecover.probe(u, x[0]),
        lambda _: rtrecover.write(tmp_path / "u.vtu", u),
        lambda _: rtrecover.write(tmp_path / "u.vtu", mesh.meshtags(msh, 3, np.int32([0]), 1)),
    ]:
        with pytest.raises(ValueError, match=f"has {shape} cells"):
            call(msh)


@pytest.mark.skipif(
    release(dolfinx.__version__)[:2] != (0, 11), reason="its C++ call keeps changing"
)
def test_a_mixed_mesh():
    x = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [2, 0]], float)
    cells = [np.array([1, 4, 3]), np.array([0, 1, 2, 3])]
    kinds = mesh.CellType.triangle, mesh.CellType.quadrilateral
    maps = [fem.coordinate_element(kind, 1)._cpp_object for kind in kinds]
    msh = mesh.Mesh(cpp.mesh.create_mesh(WORLD, cells, maps, x, None, 2), None)
    for call in ON_MESHES:
        with pytest.raises(ValueError, match="has triangle and quadrilateral cells"):
            call(msh)
