"""Problems with known answers, each written as a plain DOLFINx script."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, grad

import rtrecover
from meshes import WORLD, import_gmsh, tag_sides

pytestmark = pytest.mark.skipif(default_scalar_type != np.float64, reason="the scripts are real")


def assert_meets(result, exact, rtol, certainty="proved"):
    assert (result.stop, result.certainty) == ("tolerance", certainty)
    assert (result.reason is None) == (certainty == "proved")
    assert exact in result
    assert result.half_width <= rtol * abs(exact)


def t4_by_its_series():
    """The heat flow through the plate, and the mean temperature of its top."""
    ratio = 750 / 52
    turns = np.pi * np.arange(200_000)  # The flow's terms fall as n⁻³, and leave 1e-10 of it.
    waves = (turns + 1) / 0.6
    for _ in range(100):  # λ tan 0.6 λ = h / k
        waves = (turns + np.arctan(ratio / waves)) / 0.6
    integrals = np.sin(0.6 * waves) / waves
    amplitudes = 100 * integrals / (0.3 + np.sin(1.2 * waves) / (4 * waves))
    tanh = np.tanh(waves)
    slopes = waves * (waves * tanh + ratio) / (waves + ratio * tanh)
    tops = waves / (waves + ratio * tanh) / np.cosh(np.minimum(waves, 700))
    return 52 * (amplitudes * integrals) @ slopes, (amplitudes * integrals) @ tops / 0.6


def test_nafems_t4():
    msh = mesh.create_unit_square(WORLD, 3, 5)
    sides = tag_sides(msh)  # 1 left, 2 right, 3 bottom, 4 top
    msh.geometry.x[:, 0] *= 0.6
    V = fem.functionspace(msh, ("Lagrange", 3))
    ds = ufl.Measure("ds", msh, subdomain_data=sides)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = 52 * dot(grad(u), grad(v)) * ufl.dx + 750 * u * v * ds((2, 4))
    L = 750 * fem.Constant(msh, 0.0) * v * ds((2, 4))
    hot = fem.dirichletbc(100.0, fem.locate_dofs_topological(V, 1, sides.find(3)), V)
    T = fem.Function(V)
    goals = [dot(52 * grad(T), ufl.FacetNormal(msh)) * ds(3), T / 0.6 * ds(4)]

    results = rtrecover.solve(a == L, T, [hot], goal=goals, rtol=1e-6)

    for result, exact in zip(results, t4_by_its_series(), strict=True):
        assert_meets(result, exact, 1e-6)
    # The benchmark's own number is no goal here, so the mesh gives it only to a hundredth.
    assert rtrecover.probe(results[0].u, [0.6, 0.2]) == pytest.approx(18.254, abs=0.01)


@pytest.mark.slow
def test_iso_10211_case_2():
    import_gmsh()
    from thermal_bridge import AIR, CONDUCTIVITY, STANDARD_TEMPERATURES, roof

    def heat_flow(msh, cell_tags, facet_tags, degree, **tolerance):
        V = fem.functionspace(msh, ("Lagrange", degree))
        dx = ufl.Measure("dx", msh, subdomain_data=cell_tags)
        ds = ufl.Measure("ds", msh, subdomain_data=facet_tags)
        T = fem.Function(V)
        v = ufl.TestFunction(V)
        F = sum(k * dot(grad(T), grad(v)) * dx(tags[name]) for name, k in CONDUCTIVITY.items())
        F += sum(h * (T - air) * v * ds(tags[name]) for name, (h, air) in AIR.items())
        flow = (20 - T) / 0.11 * ds(tags["below"])
        return rtrecover.solve(F == 0, T, goal=flow, **tolerance), flow

    msh, cell_tags, facet_tags, groups = roof()
    tags = {name: getattr(group, "tag", group) for name, group in groups.items()}
    result, _ = heat_flow(msh, cell_tags, facet_tags, 3, rtol=1e-6)

    # A Galerkin flow lies above the exact one. On the last mesh, that of degree 6 is the upper
    # bound itself, so the reference takes a finer one.
    last = result.u.function_space.mesh
    cells = np.arange(last.topology.index_map(2).size_local)
    fine = rtrecover.refine(last, cells, result.carried[cell_tags], result.carried[facet_tags])
    _, flow = heat_flow(fine.mesh, fine.cell_tags, fine.facet_tags, 6)
    assert_meets(result, WORLD.allreduce(fem.assemble_scalar(fem.form(flow))), 1e-6)
    assert f"{result / 20:.4f}" == "0.4746 ± 0.0001"  # L2D; the standard's flow is 9.5 W/m
    points = 1e-3 * np.array(list(STANDARD_TEMPERATURES))
    expected = list(STANDARD_TEMPERATURES.values())
    assert rtrecover.probe(result.u, points) == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_the_insulated_pipe_on_its_true_shape():
    from cases.shapes import INNER, OUTER, ring, sphere

    inner = 0.05715
    outer = 0.10715
    straight, walls = ring(inner, outer)
    part = rtrecover.curve(straight, {INNER: sphere(inner), OUTER: sphere(outer)}, walls)
    V = fem.functionspace(part.mesh, ("Lagrange", 3))
    ds = ufl.Measure("ds", part.mesh, subdomain_data=part.facet_tags)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = 0.04 * dot(grad(u), grad(v)) * ufl.dx + 10 * u * v * ds(OUTER)
    L = 10 * 20 * v * ds(OUTER)
    steam = fem.Function(V)
    steam.x.array[:] = 180
    bc = fem.dirichletbc(steam, fem.locate_dofs_topological(V, 1, part.facet_tags.find(INNER)))
    T = fem.Function(V)

    loss = rtrecover.solve(a == L, T, bc, goal=10 * (T - 20) * ds(OUTER), rtol=1e-7)

    assert loss.u is not T
    exact = 2 * np.pi * 160 / (np.log(outer / inner) / 0.04 + 1 / (10 * outer))
    assert_meets(loss, exact, 1e-7, "sampled")


def test_the_torsion_of_a_square_bar():
    msh = mesh.create_unit_square(WORLD, 2, 2, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    rim = fem.locate_dofs_topological(V, 1, tag_sides(msh).indices)
    stress = fem.Function(V)
    goals = [2 * stress * ufl.dx, dot(grad(stress), grad(stress)) * ufl.dx]

    results = rtrecover.solve(
        dot(grad(u), grad(v)) * ufl.dx == 2 * v * ufl.dx,
        stress,
        [fem.dirichletbc(0.0, rim, V)],
        goal=goals,
        rtol=1e-5,
    )

    odd = np.arange(1, 2001, 2)
    for result in results:  # Both are the torsion constant.
        assert_meets(
            result, 1 / 3 - 64 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum(), 1e-5
        )
