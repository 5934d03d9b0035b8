"""The measures of a form's integrals: their names, and one set of tags for each type."""

import textwrap

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, meshtags

from ..bridge import topology
from ..bridge.tags import tag_table

MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_LONGEST_QUOTE = 200  # The characters of an integrand that a message shows: about two lines.


def in_words(integral: ufl.Integral) -> str:
    """The beginning of a sentence that names an integral."""
    kind = integral.integral_type()
    tag = integral.subdomain_id()
    measure = MEASURES.get(kind, f"d({kind})") + ("" if tag == "everywhere" else f"({tag})")
    integrand = textwrap.shorten(str(integral.integrand()), _LONGEST_QUOTE, placeholder=" …")
    return f"The integral ({integrand}) * {measure}"


def with_common_tags(form: ufl.Form, msh: Mesh) -> ufl.Form:
    """The same form, with one ``subdomain_data`` for each type of integral. Collective.

    DOLFINx needs that. An integral without any takes that of the others. Where they have different
    MeshTags, as the two sides of ``a == L`` may, the tags are numbered anew in one.
    """
    integrals = []
    for kind in dict.fromkeys(each.integral_type() for each in form.integrals()):
        its_own = form.integrals_by_type(kind)
        given = [each.subdomain_data() for each in its_own if _ids(each)]
        given = list({id(each): each for each in given if each is not None}.values())
        for integral in its_own:
            if _ids(integral) and integral.subdomain_data() is None and len(given) != 1:
                raise ValueError(
                    f"The integral {integral} names a tag, but its measure has none, so DOLFINx "
                    "would leave it out. Make the measure by ufl.Measure(..., subdomain_data=tags)."
                )
        if len(given) > 1:
            integrals += _merged(its_own, msh)
        else:
            integrals += [_over(each, each.subdomain_id(), *given) for each in its_own]
    return ufl.Form(integrals)


def loaded_facets(form: ufl.Form, msh: Mesh) -> list[np.ndarray]:
    """For each tag of a form's boundary integrals, (facet) whether it has that tag. Collective."""
    integrals = form.integrals_by_type("exterior_facet")
    if not (integrals and isinstance(tags := integrals[0].subdomain_data(), MeshTags)):
        return []
    table = tag_table(msh, tags, msh.topology.dim - 1, "subdomain_data")
    ids = sorted({tag for each in integrals for tag in _ids(each)})
    return [(table == tag).any(axis=1) for tag in ids]


def _merged(integrals: list[ufl.Integral], msh: Mesh) -> list[ufl.Integral]:
    """Integrals of one type over new MeshTags, in which each has a number of its own."""
    tagged = [each for each in integrals if _ids(each)]
    members = []
    for integral in tagged:
        tags = integral.subdomain_data()
        if not isinstance(tags, MeshTags):
            raise TypeError(
                f"The subdomain_data of {integral} must be MeshTags, as the others' is."
            )
        dim = msh.topology.dim if integral.integral_type() == "cell" else tags.dim
        topology.check_tags(msh, tags, dim, "subdomain_data")
        members.append(np.concatenate([tags.find(tag) for tag in _ids(integral)]))
    numbers = np.repeat(np.arange(len(tagged)), list(map(len, members)))
    merged = sorted_tags(msh, dim, np.concatenate(members), numbers)
    everywhere = [_over(each, "everywhere", merged) for each in integrals if not _ids(each)]
    return [_over(each, number, merged) for number, each in enumerate(tagged)] + everywhere


def _ids(integral: ufl.Integral) -> tuple[int, ...]:
    """The tags that an integral names; none if it is over everything."""
    ids = integral.subdomain_id()
    return () if isinstance(ids, str) else ids if isinstance(ids, tuple) else (ids,)


def _over(integral: ufl.Integral, ids: object, tags: object = None) -> ufl.Integral:
    """An integral with other tags, or with none."""
    kind = integral.integral_type()
    domain = integral.ufl_domain()
    return ufl.Integral(integral.integrand(), kind, domain, ids, integral.metadata(), tags)


def sorted_tags(
    msh: Mesh, dim: int, entities: np.ndarray, values: np.ndarray, dtype: type = np.int32
) -> MeshTags:
    """MeshTags from entities in any order, which may be listed several times."""
    order = entities.argsort(kind="stable")
    return meshtags(msh, dim, entities[order].astype(np.int32), values[order].astype(dtype))
