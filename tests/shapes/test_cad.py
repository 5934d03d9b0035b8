"""`curve` with gmsh models."""

import numpy as np
import pytest
import ufl
from scipy.spatial import KDTree
from scipy.special import jn_zeros

import rtrecover
from cases.shapes import INNER, OUTER, curved_ring, ring
from curved import least_quality, on_sides, refine_near, side_nodes, volume
from fields import largest
from meshes import WORLD, import_gmsh
from rtrecover.bridge import versions
from rtrecover.bridge.shapes import deviation_of

gmsh = import_gmsh()
from cases.generated import generate, model  # noqa: E402

SERIAL = pytest.mark.serial
ROUNDING = 1e-14  # A few roundings of coordinates of the size 1, after a table of Basix.


def radii(points):
    return np.linalg.norm(points, axis=-1)


def tag_by_kind(shapes, dim):
    """Tag each curve or surface: 1 if it is flat, and else 2."""
    entities = [tag for _, tag in shapes.getEntities(dim)]
    flat = [tag for tag in entities if shapes.getType(dim, tag) in ("Line", "Plane")]
    for tag, group in enumerate([flat, sorted(set(entities) - set(flat))], 1):
        if group:
            shapes.addPhysicalGroup(dim, group, tag)


def curved(build, dim, size, degree=None):
    """The curved mesh of a model that only rank 0 has. gmsh is finalised on return."""
    with model(size) as shapes:
        if WORLD.rank == 0:
            build(shapes.occ)
            shapes.occ.synchronize()
            if not shapes.getPhysicalGroups(dim - 1):
                tag_by_kind(shapes, dim - 1)
        data = generate(dim)
        given = shapes if WORLD.rank == 0 else None
        return rtrecover.curve(data.mesh, given, data.facet_tags, degree=degree)


@pytest.mark.parametrize("order", [1, 3])
def test_the_mesh_follows_its_circles_after_gmsh_is_finalised(order):
    part = curved_ring(0.25, 1.0, shift=0.3, size=0.3, order=order)
    assert not gmsh.isInitialized()
    fine = refine_near(refine_near(part, 0.5), 0.5)
    nodes = side_nodes(fine.mesh, fine.facet_tags, INNER)
    assert abs(radii(nodes - [0.3, 0]) - 0.25).max() < ROUNDING
    assert abs(radii(side_nodes(fine.mesh, fine.facet_tags, OUTER)) - 1).max() < ROUNDING
    assert volume(fine.mesh) == pytest.approx(np.pi * 15 / 16, rel=1e-9)


@pytest.mark.slow
@SERIAL
def test_seams_and_poles_of_spheres_and_a_cell_that_bending_would_fold():
    part = curved_ring(0.5, 1.0, dim=3, size=0.5)
    assert least_quality(part.mesh) > 0.1
    fine = refine_near(part, [0, 0, 0.5], share=0.03)
    assert abs(radii(side_nodes(fine.mesh, fine.facet_tags, INNER)) - 0.5).max() < ROUNDING
    assert volume(fine.mesh) == pytest.approx(7 / 6 * np.pi, rel=1e-4)


def test_a_slanted_cylinder_has_flat_ends_and_round_rims():
    axis = np.array([0.3, 0.2, 1.0])
    part = refine_near(curved(lambda occ: occ.addCylinder(0, 0, 0, *axis, 0.5), 3, 0.4), 0.0, 0.1)
    heights = side_nodes(part.mesh, part.facet_tags, 1) @ axis / (axis @ axis)
    assert np.minimum(abs(heights), abs(heights - 1)).max() < ROUNDING
    wall = side_nodes(part.mesh, part.facet_tags, 2)
    assert abs(radii(np.cross(wall, axis)) / radii(axis) - 0.5).max() < ROUNDING
    assert volume(part.mesh) == pytest.approx(np.pi / 4 * radii(axis), rel=1e-5)
    assert least_quality(part.mesh) > 0.1


@SERIAL
def test_one_formula_on_a_pipes_end_and_wall_does_not_jump_at_the_rim():
    end, wall, outlet = 1, 2, 3

    def build(occ):
        occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        occ.synchronize()
        for tag, surface in {wall: 1, outlet: 2, end: 3}.items():
            gmsh.model.addPhysicalGroup(2, [surface], tag)

    part = curved(build, 3, 0.7)
    x, y, _ = ufl.SpatialCoordinate(part.mesh)
    given = {(end, wall): 1 - x**2 - y**2}
    problem = rtrecover.MixedProblem(
        part.mesh, 1, dirichlet=given, neumann=0.0, facet_tags=part.facet_tags
    )
    found = problem.enclose(surface_mean=outlet)
    roots = jn_zeros(0, 20)
    exact = (16 / roots**4 / np.cosh(roots)).sum()  # By the Fourier–Bessel series of 1 − r².
    assert 0 < found.lower < exact < found.upper < 2 * exact


@SERIAL
def test_a_disc_on_a_flat_face_is_round():
    def build(occ):
        box = occ.addBox(-1, -1, -1, 2, 2, 1)
        _, (_, [(_, disc)]) = occ.fragment([(3, box)], [(2, occ.addDisk(0, 0, 0, 0.6, 0.6))])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [disc], 1)

    part = refine_near(curved(build, 3, 0.6), 0.0, share=0.1)
    points = np.array([[0.5, 0.5], [0.5, 0], [0, 0.5], [0.9, 0.1], [0.1, 0], [0, 0.9]])
    x = np.vstack([x.reshape(-1, 3) for _, x, _ in on_sides(part.mesh, part.facet_tags, 1, points)])
    assert (abs(radii(x) - 0.6) < 1e-5).sum() >= 20  # No straight edge would have such a point.
    assert radii(x).max() < 0.6 + largest(deviation_of(part.mesh).distance)
    assert abs(x[:, 2]).max() < ROUNDING


@pytest.mark.slow
@SERIAL
def test_crossing_bores_on_a_coarse_mesh():
    def build(occ):
        bores = occ.addCylinder(-1, 0, 0, 2, 0, 0, 0.3), occ.addCylinder(0, -1, 0.05, 0, 2, 0, 0.18)
        occ.cut([(3, occ.addBox(-0.5, -0.5, -0.5, 1, 1, 1))], [(3, each) for each in bores])

    part = curved(build, 3, 0.3)
    for each in (part, refine_near(part, [0, 0.3, 0.2], share=0.05)):
        x, y, z = side_nodes(each.mesh, each.facet_tags, 2).T
        heights = np.minimum(np.hypot(y, z) - 0.3, np.hypot(x, z - 0.05) - 0.18)
        assert abs(heights).max() < ROUNDING
        assert least_quality(each.mesh) > 0.02


@pytest.mark.slow
@SERIAL
def test_a_fillet_that_touches_a_plane_and_a_cylinder():
    def build(occ):
        solid = occ.addCylinder(0, 0, 0, 0, 0, 1, 0.6)
        occ.fillet([solid], [1], [0.2])

    part = refine_near(curved(build, 3, 0.35), [0.5, 0, 1], share=0.1)
    x, y, z = side_nodes(part.mesh, part.facet_tags, 2).T
    assert abs(np.hypot(np.hypot(x, y) - 0.4, (z - 0.8).clip(min=0)) - 0.2).max() < 1e-12
    removed = 2 * np.pi * (0.2**2 * 0.5 - np.pi * 0.01 * (0.4 + 0.8 / (3 * np.pi)))  # By Pappus.
    assert volume(part.mesh) == pytest.approx(0.36 * np.pi - removed, rel=1e-4)


@SERIAL
def test_the_deviation_holds_across_the_knots_of_a_spline():
    angles = np.arange(9) * 2 * np.pi / 9
    lobes = (1 + 0.25 * np.cos(3 * angles)) * [np.cos(angles), np.sin(angles)]
    dense = []

    def build(occ):
        points = [occ.addPoint(x, y, 0) for x, y in lobes.T]
        spline = occ.addSpline(points + points[:1])
        occ.addPlaneSurface([occ.addCurveLoop([spline])])
        occ.synchronize()
        [low], [high] = gmsh.model.getParametrizationBounds(1, spline)
        places = np.linspace(low, high, 100_001)
        for find in (gmsh.model.getValue, gmsh.model.getDerivative):
            dense.append(find(1, spline, places).reshape(-1, 3)[:, :2])

    part = curved(build, 2, 0.4)
    points, tangents = dense
    tangents /= radii(tangents)[:, None]
    tree = KDTree(points)
    for each in (part, refine_near(part, 0.0, share=1)):
        deviation = deviation_of(each.mesh)
        for cells, x, normals in on_sides(each.mesh, each.facet_tags, 2, np.linspace([0], [1], 41)):
            near = tree.query(x)[1]
            distances = abs(((x - points[near]) * tangents[near, ::-1]) @ [1, -1])
            tilts = abs((normals * tangents[near]).sum(axis=2))
            # The dense points are 1e-4 apart, and the curvature is about 3.
            assert (distances.max(axis=1) < deviation.distance[cells] + 1e-8).all()
            assert (tilts.max(axis=1) < deviation.strain[cells] + 3e-4).all()


@SERIAL
def test_an_untagged_interface_of_gmshs_own_kernel_in_quadrilaterals():
    with model(0.3) as shapes:
        geo = shapes.geo
        centre = geo.addPoint(0, 0, 0)
        loops = []
        for radius, join in [
            (0.5, lambda a, b: geo.addCircleArc(a, centre, b)),
            (1.5, geo.addLine),
        ]:
            corners = [geo.addPoint(radius * x, radius * y, 0) for x, y in CROSS]
            loops.append(geo.addCurveLoop(list(map(join, corners, corners[1:] + corners[:1]))))
        inside = geo.addPlaneSurface(loops[:1])
        outside = geo.addPlaneSurface(loops[::-1])
        geo.synchronize()
        shapes.addPhysicalGroup(2, [inside], 1)
        shapes.addPhysicalGroup(2, [outside], 2)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 1)
        data = generate(2)
        part = rtrecover.curve(data.mesh, shapes, None)
    assert part.facet_tags is None
    assert volume(part.mesh, data.cell_tags.find(1)) == pytest.approx(np.pi / 4, rel=1e-12)


CROSS = [(1, 0), (0, 1), (-1, 0), (0, -1)]


def test_a_model_without_a_mesh_serves_any_mesh_that_fits_it():
    msh, tags = ring(0.5, 1.0)
    with model(1.0) as shapes:
        occ = shapes.occ
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
        occ.synchronize()
        part = rtrecover.curve(msh, shapes, tags)
        msh.geometry.x[:] *= 1.001
        with pytest.raises(ValueError, match=r"does not fit the mesh.* 24 sides, such as"):
            rtrecover.curve(msh, shapes, tags)
    assert volume(part.mesh) == pytest.approx(0.75 * np.pi, rel=1e-10)


@SERIAL
def test_a_polyhedron_stays_straight():
    part = curved(lambda occ: occ.addWedge(0, 0, 0, 1, 2, 1), 3, 1.0)
    assert versions.coordinate_element(part.mesh).degree == 1
    assert largest(deviation_of(part.mesh).strain) == 0


def test_models_that_are_gone_are_refused():
    msh, tags = ring(0.5, 1.0)
    with pytest.raises(ValueError, match="was finalised"):
        rtrecover.curve(msh, gmsh.model, tags)
    with model(1.0) as shapes:
        with pytest.raises(ValueError, match="has no curves"):
            rtrecover.curve(msh, shapes, tags)
        shapes.addDiscreteEntity(1)
        with pytest.raises(ValueError, match="only a mesh"):
            rtrecover.curve(msh, shapes, tags)
