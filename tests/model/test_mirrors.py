"""The images of a point in a wedge of any angle under a tensor, and those of a screen."""

import numpy as np
import pytest
from dolfinx import mesh

import rtrecover
from meshes import WORLD, tag_cells
from rtrecover.model.radial.loads import KeptLoads
from rtrecover.model.radial.mirrors import Sides, Sources
from rtrecover.model.radial.split import Split
from rtrecover.model.snapshot import Snapshot

pytestmark = pytest.mark.serial

STRETCH = np.array([[2.0, 0.7], [0.0, 0.5]])  # It takes the round plane to that of the tensor.


def images_in_wedge(angle, share, signs):
    """The places, as complex numbers in the round plane, and the signs of a point's images.

    The walls leave the origin at the angles 0 and ``angle``, and the point at a share of that.
    """

    def stretched(z):
        return np.column_stack([z.real, z.imag]) @ STRETCH.T

    centre = stretched(np.exp(1j * np.array([share * angle])))
    walls = stretched(np.exp(1j * np.array([0, angle])))
    normals = walls[:, ::-1] * [[1, -1], [-1, 1]] / np.linalg.norm(walls, axis=1, keepdims=True)
    K = (STRETCH @ STRETCH.T)[None]
    sources = Sources(centre, 0 * centre, np.zeros(1), K, np.full(1, 1e-12), np.ones((1, 2)))
    sides = Sides(np.zeros(2, int), walls, normals, np.full(2, 10.0), np.array(signs))
    images = sources.images(sources.mirrors(sides, 2), np.full(1, np.inf), 16)
    return np.linalg.solve(STRETCH, images.centres.T).T @ [1, 1j], images.signs


@pytest.mark.parametrize("degrees", [13, 45, 50, 60, 89, 90, 91, 120, 134, 149])
@pytest.mark.parametrize("share", [0.01, 0.2])
def test_the_near_wall_is_tight_and_no_net_flow_crosses_the_other(degrees, share):
    angle = np.radians(degrees)
    places, signs = images_in_wedge(angle, share, [1.0, 1.0])
    angles = np.angle(places) % (2 * np.pi)
    assert (angles[1:] > angle).all()
    on_near_wall = np.array([0.1, 1, 5])[:, None] - places
    np.testing.assert_allclose((signs / on_near_wall).sum(axis=1).imag, 0, atol=1e-11)
    # A unit source sends across a ray the share of the full angle under which it sees that.
    assert signs @ (np.pi - (angle - angles) % (2 * np.pi)) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("degrees", "signs"), [(60, [-1.0, -1.0]), (45, [1.0, -1.0])])
def test_the_potential_vanishes_on_a_far_river_if_the_wedges_fill_the_plane(degrees, signs):
    angle = np.radians(degrees)
    places, signs = images_in_wedge(angle, 0.2, signs)
    on_river = np.exp(1j * angle) * np.array([0.1, 1, 5])[:, None]
    np.testing.assert_allclose(np.log(abs(on_river - places)) @ signs, 0, atol=1e-13)


def test_no_image_of_an_endless_screen_has_a_source_in_the_mesh():
    """Mirrored in the roof and then in the interface, the part below the floor would come back."""
    msh = mesh.create_box(WORLD, [[0, 0, 0], [1, 1, 0.04]], [3, 3, 1], mesh.CellType.hexahedron)
    K = np.array([[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])
    problem = rtrecover.MixedProblem(
        msh,
        1,
        diffusion={0: K, 1: 10 * K},
        cell_tags=tag_cells(msh, lambda x: x[0] > 2 / 3),
        neumann=0,
        wells=[([(0.58, 0.5, 0), (0.58, 0.5, 0.035)], 1.0, 1e-3)],
    )
    model = Snapshot(problem._equation).model()
    rest = Split(model, model.wells, KeptLoads()).rest
    # Between walls the rest gets the whole rate, to the three digits of the rules in a volume.
    assert rest.loads(rest.spaces.rt).source[:, 0].sum() == pytest.approx(1, rel=2e-3)
