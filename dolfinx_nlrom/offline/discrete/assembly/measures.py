"""The measures of the user's terms: their checks against the mesh, their cells and their rules."""

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from ....common.warning import warn_user
from ...symbolic.forms import WrittenTerm
from ..parallel import global_any, roll_call
from ..unstable import are_tags_of, same_space, tagged_entities

# The types of the integrals with the measures dx, ds and dS.
CELL_AND_FACET_INTEGRALS = ("cell", "exterior_facet", "interior_facet")


def common_space(terms: list[WrittenTerm]) -> fem.FunctionSpace:
    """Return the space of the first term, and refuse ``terms`` on another space or mesh."""
    V = terms[0].form.arguments()[0].ufl_function_space()
    for term in terms:
        spaces = [argument.ufl_function_space() for argument in term.form.arguments()]
        if not all(same_space(space, V) for space in spaces):
            raise ValueError(
                f"{term.label} is on another function space than the test function of "
                f"{terms[0].label}. Use one space for all trial and test functions."
            )
        domains = {V.ufl_domain(), *term.form.ufl_domains()}
        for function in term.form.coefficients():
            domains.add(function.ufl_function_space().ufl_domain())
        if len(domains) > 1:
            raise ValueError(f"{term.label} uses several meshes. Write it on that of the space.")
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh must have float64 coordinates. Create it with dtype=np.float64.")
    return V


def check_measures(term: WrittenTerm, msh: mesh.Mesh) -> None:
    """Refuse a measure that cannot be assembled, and warn of tags that mark nothing. Collective."""
    for integral in term.form.integrals():
        kind = integral.integral_type()
        _refuse_foreign_tags(integral, term.label, msh)
        if kind == "interior_facet":
            _require_ghost_cells(msh, term.label)
        for tag in _numbered_tags(integral):
            if not global_any(msh.comm, len(tagged_entities(integral, tag)) > 0):
                warn_user(
                    f"{term.label} integrates over the tag {tag}, which marks no "
                    f"{kind.replace('_', ' ')}, so that integral is zero. "
                    "Check the tag and the measure's subdomain_data."
                )


def integration_entities(integral: ufl.Integral, msh: mesh.Mesh) -> np.ndarray:
    """Return the cells or the facets of an ``integral`` on this rank. Collective.

    Cells have the shape (n,). A facet is a pair of a cell and its local index in that cell, so
    facets have the shape (n, 2). An interior facet has two rows, its "+" and its "-" side.
    """
    kind = integral.integral_type()
    if kind not in CELL_AND_FACET_INTEGRALS:
        raise ValueError(f"A non-affine coefficient cannot be interpolated on a {kind} measure.")
    if integral.subdomain_id() != "everywhere":
        entities = tagged_entities(integral, integral.subdomain_id())
    elif kind == "cell":
        entities = owned_entities(msh, msh.topology.dim)
    else:
        entities = _all_facets(msh, kind)
    return entities if kind == "cell" else np.reshape(entities, (-1, 2))


def owned_entities(msh: mesh.Mesh, dim: int) -> np.ndarray:
    """Return the indices of the entities of the dimension ``dim`` that this rank owns."""
    return np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)


def quadrature_rule(
    integral: ufl.Integral, msh: mesh.Mesh, max_degree: int = 1000
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the weights of an ``integral``, on its reference cell or facet.

    Its metadata must fix the rule. A rule that is given by its degree is cut to ``max_degree``.
    """
    metadata = integral.metadata()
    cell = msh.basix_cell()
    if integral.integral_type() != "cell":
        cell = basix.cell.subentity_types(cell)[msh.topology.dim - 1][0]
    rule = metadata.get("quadrature_rule", "default")
    if rule == "custom":
        points = np.asarray(metadata["quadrature_points"], float)
        return points, np.asarray(metadata["quadrature_weights"])
    if cell.name == "point":
        return np.zeros((1, 0)), np.ones(1)
    if rule == "vertex":
        points = basix.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    degree = min(metadata["quadrature_degree"], max_degree)
    return basix.make_quadrature(cell, degree, basix.quadrature.string_to_type(rule))


def _all_facets(msh: mesh.Mesh, kind: str) -> np.ndarray:
    """Return the flat integration entities of all exterior or interior facets. Collective."""
    topology = msh.topology
    facet_dim = topology.dim - 1
    roll_call(msh.comm)
    topology.create_connectivity(facet_dim, topology.dim)
    topology.create_connectivity(topology.dim, facet_dim)
    facets = mesh.exterior_facet_indices(topology)
    if kind == "interior_facet":
        facets = np.setdiff1d(owned_entities(msh, facet_dim), facets)
    return fem.compute_integration_domains(fem.IntegralType[kind], topology, facets)


def _numbered_tags(integral: ufl.Integral) -> list[int]:
    """Return the tags of an ``integral``, without UFL's words such as "everywhere"."""
    subdomain = integral.subdomain_id()
    tags = subdomain if isinstance(subdomain, tuple) else (subdomain,)
    return [tag for tag in tags if not isinstance(tag, str)]


def _require_ghost_cells(msh: mesh.Mesh, label: str) -> None:
    """Refuse a dS integral if the ranks share facets and have no ghost cells. Collective."""
    if msh.comm.size == 1:
        return
    topology = msh.topology
    roll_call(msh.comm)
    topology.create_entities(topology.dim - 1)
    if not global_any(msh.comm, len(topology.interprocess_facets()) > 0):
        return
    if not global_any(msh.comm, topology.index_map(topology.dim).num_ghosts > 0):
        raise ValueError(
            f"{label} has a dS integral, but the mesh has no ghost cells. "
            "Create it with ghost_mode=GhostMode.shared_facet."
        )


def _refuse_foreign_tags(integral: ufl.Integral, label: str, msh: mesh.Mesh) -> None:
    """Refuse tags of another mesh or dimension, whose numbers would pick the wrong entities."""
    tags = integral.subdomain_data()
    if not isinstance(tags, mesh.MeshTags) or integral.subdomain_id() == "everywhere":
        return
    if not are_tags_of(tags, msh):
        cells_of_tags = tags.topology.index_map(tags.topology.dim).size_global
        cells_of_forms = msh.topology.index_map(msh.topology.dim).size_global
        raise ValueError(
            f"{label} has a measure whose tags {tags.name!r} belong to another mesh, of "
            f"{cells_of_tags} cells. The forms are on one of {cells_of_forms} cells. Create the "
            "tags on that one, with mesh.meshtags: a submesh cannot use those of its parent."
        )
    kind = integral.integral_type()
    expected_dim = msh.topology.dim if kind == "cell" else msh.topology.dim - 1
    if kind in CELL_AND_FACET_INTEGRALS and tags.dim != expected_dim:
        raise ValueError(
            f"{label} integrates over {kind.replace('_', ' ')}s with tags of the dimension "
            f"{tags.dim}. Give dx the cell tags, and ds and dS the facet tags."
        )
