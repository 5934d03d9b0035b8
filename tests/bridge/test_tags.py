"""Tags as people make them: filled with zeros, wrong or missing on ghosts, and stacked."""

import numpy as np
import pytest
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from expectations import warns
from fields import largest
from meshes import WORLD, from_arrays, tensor
from problems import driven
from rtrecover.bridge import topology
from rtrecover.bridge.tags import NO_TAG, tag_table
from slitting import middles

GHOST_MODES = [mesh.GhostMode.none, mesh.GhostMode.shared_facet]


def scattered(ghost_mode=mesh.GhostMode.shared_facet):
    """The unit square, dealt out so that the line x = ½ and most cells border on other ranks."""
    points, cells = tensor(*2 * [np.linspace(0, 1, 5)])
    return from_arrays(points, cells, ghost_mode=ghost_mode, ranks=np.arange(len(cells)) // 4)


def tagged(msh, dim, layers, on_ghosts=None):
    """Tags from functions of the midpoints, where NaN is none; with others on the ghosts."""
    x, owned = middles(msh, dim), topology.index_map(msh, dim).size_local
    values = np.array([layer(x) + 0 * x[0] for layer in layers])
    if on_ghosts is not None:
        values[:, owned:] = on_ghosts
    rows, entities = np.nonzero(~np.isnan(values))
    return mesh.meshtags(msh, dim, entities, values[rows, entities].astype(np.int32))


def ends(x, fill=np.nan):
    return np.select([x[0] == 0, x[0] == 1], [1, 2], fill)


def rim(x):
    return np.where((x[:2] % 1 == 0).any(axis=0), 3, np.nan)


def halves(x):
    return 1 + (x[0] > 0.5)


def refined(msh, **tags):
    """The mesh and its tags; and the same after each of two refinements of some cells."""
    yield msh, tags
    for _ in range(2):
        result = rtrecover.refine(msh, topology.owned_cells(msh)[::2], **tags)
        msh, tags = result.mesh, {name: getattr(result, name) for name in tags}
        yield msh, tags


@pytest.mark.parametrize("on_ghosts", [np.nan, 0, 2])
@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
def test_the_owners_tags_hold_on_every_route(ghost_mode, on_ghosts):
    # Two layers in series, with K = 1 and 3, pass the flow 1 / (½ + ⅙).
    msh = scattered(ghost_mode)
    facet_tags = tagged(msh, 1, [lambda x: ends(x, 0)], on_ghosts)
    cell_tags = tagged(msh, 2, [halves], on_ghosts)
    before = facet_tags.values.copy()
    for each, tags in refined(msh, facet_tags=facet_tags, cell_tags=cell_tags):
        problem = driven(
            each, tags["facet_tags"], diffusion={1: 1, 2: 3}, cell_tags=tags["cell_tags"]
        )
        assert [problem.inflow(1), problem.inflow(2)] == pytest.approx([1.5, -1.5])
    np.testing.assert_array_equal(facet_tags.values, before)


@pytest.mark.parametrize("on_ghosts", [np.nan, -1, 99])
@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize("dim", [1, 2])
def test_every_copy_of_an_entity_gets_its_owners_stack(dim, ghost_mode, on_ghosts):
    msh = scattered(ghost_mode)
    layers = [lambda x: np.rint(24 * x[0]), lambda x: np.rint(30 + 24 * x[1])]
    table = tag_table(msh, tagged(msh, dim, layers[::-1], on_ghosts), dim, "tags")
    assert not largest(table.T - [layer(middles(msh, dim)) for layer in layers])


def test_a_ghost_cannot_tag_what_its_rank_has_no_cell_beside():
    msh = scattered()
    own_sides = topology.entities_of_cells(msh, 1)[topology.owned_cells(msh)]
    far = np.setdiff1d(topology.entities_of_cells(msh, 1), own_sides)
    assert WORLD.size == 1 or WORLD.allreduce(len(far))
    for dim, ghosts in ((1, far), (2, np.arange(len(own_sides), len(middles(msh, 2).T)))):
        assert (tag_table(msh, mesh.meshtags(msh, dim, ghosts, 1), dim, "tags") == NO_TAG).all()


@pytest.mark.parametrize("side", [1, 2])
@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
def test_a_wall_that_only_the_ranks_on_one_side_have_tagged(ghost_mode, side):
    msh = scattered(ghost_mode)
    cells = topology.owned_cells(msh)
    cells = cells[halves(middles(msh, 2))[cells] == side]
    beside = np.isin(np.arange(len(middles(msh, 1).T)), topology.entities_of_cells(msh, 1)[cells])
    facet_tags = tagged(msh, 1, [lambda x: np.where(beside & (x[0] == 0.5), 9, ends(x))])
    for each, tags in refined(msh, facet_tags=facet_tags):
        assert driven(each, tags["facet_tags"], neumann={9: 0, None: 0}).inflow(1) == pytest.approx(
            0, abs=1e-12
        )


@pytest.mark.parametrize("fill", [0, -1, 99])
def test_the_tag_that_fills_the_array_names_the_rest_of_the_boundary(fill):
    # u = 1 − x + y. The drain at x = ½ has its values, and splits nothing but the space.
    def u(x):
        return 1 - x[0] + x[1]

    msh = scattered()
    facet_tags = tagged(msh, 1, [lambda x: np.where(x[0] == 0.5, 9, ends(x, fill))])
    for each, tags in refined(msh, facet_tags=facet_tags):
        problem = driven(
            each, tags["facet_tags"], dirichlet={(1, 2, 9): u}, neumann={fill: [-1.0, 1.0]}
        )
        assert [problem.inflow(tag) for tag in (1, 9, fill)] == pytest.approx([1, 0, 0], abs=1e-12)
        assert rtrecover.probe(problem.solve()[0], [0.3, 0.6]) == pytest.approx([-1, 1])
    assert WORLD.allreduce(len(topology.owned_cells(each))) > 64


def test_a_tag_on_all_inner_facets_alone_still_makes_slits():
    msh = scattered()
    tags = tagged(msh, 1, [lambda x: ends(x, np.nan_to_num(rim(x), nan=9))])
    problem = rtrecover.MixedProblem(msh, 1, 1, dirichlet={9: 0}, neumann=0, facet_tags=tags)
    assert problem.inflow(9) == pytest.approx(-1)


def test_adapt_keeps_the_owners_tags():
    msh = scattered()
    steps = rtrecover.adapt(
        lambda msh, facet_tags: driven(msh, facet_tags, source=2, neumann={0: 0}),
        msh,
        facet_tags=tagged(msh, 1, [lambda x: ends(x, 0)], on_ghosts=0),
        max_steps=3,
    )
    # u = 1 − x², whose flux is linear. With walls the mean flux along x is exact on any mesh.
    flows = [step.solution.inflow(2) for step in steps]
    assert flows == pytest.approx(3 * [-2])


@pytest.mark.parametrize("order", [1, -1])
def test_stacked_facet_tags(order):
    msh = scattered()
    for each, tags in refined(msh, facet_tags=tagged(msh, 1, [rim, ends, ends][::order])):
        with pytest.raises(
            ValueError,
            match=r"tags 1 and 3 are both on .*dirichlet\[1\] conflicts with neumann\[3\]",
        ):
            driven(each, tags["facet_tags"], neumann={3: 0})
        with pytest.raises(ValueError, match=r"dirichlet\[2\] conflicts with dirichlet\[3\]"):
            driven(each, tags["facet_tags"], dirichlet={1: 1, 2: 0, 3: 1.0})
        problem = driven(each, tags["facet_tags"])
        assert [problem.inflow(tag) for tag in (1, 2, 3)] == pytest.approx([1, -1, 0], abs=1e-11)


def test_stacked_tags_with_the_same_data_do_not_conflict():
    msh = scattered()
    tags = tagged(msh, 1, [rim, ends])
    one, other = (fem.Constant(msh, default_scalar_type(1)) for _ in range(2))
    for a, b in [(1, 1.0), (one, one), (2 * one, 2 * one)]:
        problem = rtrecover.MixedProblem(msh, 1, 1, robin={1: (a, 0), 3: [b, 0]}, facet_tags=tags)
        assert problem.inflow(3) == pytest.approx(-1)
    for a, b in [(one, other), (one, 1)]:  # a Constant may be changed later
        with pytest.raises(ValueError, match="conflicts"):
            rtrecover.MixedProblem(msh, 1, robin={1: (a, 0), 3: (b, 0)}, facet_tags=tags)


@pytest.mark.parametrize("order", [1, -1])
def test_stacked_cell_tags(order):
    msh = scattered()
    cell_tags = tagged(msh, 2, [lambda x: 7, halves][::order])
    for each, tags in refined(msh, facet_tags=tagged(msh, 1, [ends]), cell_tags=cell_tags):
        data = {"tags": tags["facet_tags"], "cell_tags": tags["cell_tags"]}
        with pytest.raises(ValueError, match=r"diffusion\[2\] conflicts with diffusion\[7\]"):
            driven(each, diffusion={1: 1, 2: 3, 7: 1}, **data)
        with pytest.raises(ValueError, match="no value for the material 2, 7"):
            driven(each, diffusion={1: 1}, **data)
        assert driven(each, diffusion={1: 1, 2: 3}, **data).inflow(1) == pytest.approx(1.5)
        assert driven(each, diffusion={7: 3}, **data).inflow(1) == pytest.approx(3)


@pytest.mark.parametrize(
    "layers",
    [
        [lambda x: 7, halves],
        [halves, lambda x: -7],
        [lambda x: np.where(x[0] < 0.5, 0, np.nan)],
        [lambda x: 1, lambda x: np.where(x[0] < 0.5, 2, np.nan)],
    ],
)
def test_cells_with_the_same_tags_are_one_material(layers):
    msh = scattered()
    cell_tags = tagged(msh, 2, layers, on_ghosts=5)
    diffusion = np.where(middles(msh, 2)[0] < 0.5, 1.0, 3.0)
    problem = rtrecover.MixedProblem(msh, 1, diffusion=diffusion, dirichlet=lambda x: x[1])
    with warns():
        flux = problem.recover(subdomains=cell_tags)
    values = rtrecover.probe(flux, [[0.49, 0.3], [0.51, 0.3]])
    np.testing.assert_allclose(values, [[0, 1], [0, 3]], atol=1e-12)
    assert (
        rtrecover.Recovery(problem.solve()[0].function_space, subdomains=cell_tags).report.patches
        == 25 + 5
    )


@pytest.mark.parametrize("number", [-1, 1000])
def test_tags_on_entities_that_do_not_exist(number):
    msh = scattered()
    tags = mesh.meshtags(msh, 2, np.array([number] * (WORLD.rank == 0), np.int32), 1)
    with pytest.raises(ValueError, match="cell_tags lists entities that this rank does not have"):
        rtrecover.refine(msh, [], tags)
