"""The space and the measures of the user's terms, held against the mesh."""

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from ....common.warning import warn_user
from ...symbolic.forms import WrittenTerm
from ..parallel import global_max, roll_call
from ..unstable import are_tags_of, same_space, tagged_entities


def common_space(terms: list[WrittenTerm]) -> fem.FunctionSpace:
    """The space of the first term, which all the others must share."""
    V = terms[0].form.arguments()[0].ufl_function_space()
    for term in terms:
        if not all(same_space(a.ufl_function_space(), V) for a in term.form.arguments()):
            raise ValueError(
                f"{term.label} is on another function space than the test function of "
                f"{terms[0].label}. Use one space for all trial and test functions."
            )
        meshes = {f.ufl_function_space().ufl_domain() for f in term.form.coefficients()}
        if len({*term.form.ufl_domains(), *meshes, V.ufl_domain()}) > 1:
            raise ValueError(f"{term.label} uses several meshes. Write it on that of the space.")
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh must have float64 coordinates. Create it with dtype=np.float64.")
    return V


def check_measures(term: WrittenTerm, msh: mesh.Mesh) -> None:
    """Warn about tags that mark nothing, and refuse a measure that cannot be assembled."""
    for integral in term.form.integrals():
        _check_tags(integral, term.label, msh)
        if integral.integral_type() == "interior_facet" and msh.comm.size > 1:
            topology = msh.topology
            roll_call(msh.comm)
            topology.create_entities(topology.dim - 1)
            shared = global_max(msh.comm, len(topology.interprocess_facets()))
            if shared and not global_max(msh.comm, topology.index_map(topology.dim).num_ghosts):
                raise ValueError(
                    f"{term.label} has a dS integral, but the mesh has no ghost cells. "
                    "Create it with ghost_mode=GhostMode.shared_facet."
                )
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else [tags]:
            if (
                not isinstance(tag, str)
                and global_max(msh.comm, len(tagged_entities(integral, tag))) == 0
            ):
                warn_user(
                    f"{term.label} integrates over the tag {tag}, which marks no "
                    f"{integral.integral_type().replace('_', ' ')}, so that integral is zero. "
                    "Check the tag and the measure's subdomain_data."
                )


def _check_tags(integral: ufl.Integral, label: str, msh: mesh.Mesh) -> None:
    """Refuse tags of another mesh or dimension, whose numbers would pick the wrong entities."""
    tags = integral.subdomain_data()
    if not isinstance(tags, mesh.MeshTags) or integral.subdomain_id() == "everywhere":
        return
    if not are_tags_of(tags, msh):
        theirs, ours = (t.index_map(t.dim).size_global for t in (tags.topology, msh.topology))
        raise ValueError(
            f"{label} has a measure whose tags {tags.name!r} belong to another mesh, of {theirs} "
            f"cells. The forms are on one of {ours} cells. Create the tags on that one, with "
            "mesh.meshtags: a submesh cannot use those of its parent."
        )
    kind, cell_dim = integral.integral_type(), msh.topology.dim
    dims = {"cell": cell_dim, "exterior_facet": cell_dim - 1, "interior_facet": cell_dim - 1}
    if tags.dim != dims.get(kind, tags.dim):
        raise ValueError(
            f"{label} integrates over {kind.replace('_', ' ')}s with tags of the dimension "
            f"{tags.dim}. Give dx the cell tags, and ds and dS the facet tags."
        )


def integration_entities(integral: ufl.Integral, msh: mesh.Mesh) -> np.ndarray:
    """The cells (n,) of an integral, or its facets as pairs of a cell and a local index (n, 2)."""
    kind, topology = integral.integral_type(), msh.topology
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        raise ValueError(f"A non-affine coefficient cannot be interpolated on a {kind} measure.")
    if integral.subdomain_id() != "everywhere":
        found = tagged_entities(integral, integral.subdomain_id())
    elif kind == "cell":
        found = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    else:
        roll_call(msh.comm)
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = mesh.exterior_facet_indices(topology)
        if kind == "interior_facet":
            owned = np.arange(topology.index_map(topology.dim - 1).size_local, dtype=np.int32)
            facets = np.setdiff1d(owned, facets)
        found = fem.compute_integration_domains(fem.IntegralType[kind], topology, facets)
    return found if kind == "cell" else np.reshape(found, (-1, 2))


def quadrature_rule(
    integral: ufl.Integral, msh: mesh.Mesh, most: int = 1000
) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of an integral with a fixed rule, of the degree ``most`` at most."""
    cell, metadata = msh.basix_cell(), integral.metadata()
    if integral.integral_type() != "cell":
        cell = basix.cell.subentity_types(cell)[msh.topology.dim - 1][0]
    rule = metadata.get("quadrature_rule", "default")
    if rule == "custom":
        return np.asarray(metadata["quadrature_points"], float), np.asarray(
            metadata["quadrature_weights"]
        )
    if cell.name == "point":
        return np.zeros((1, 0)), np.ones(1)
    if rule == "vertex":
        points = basix.geometry(cell)
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    degree, kind = min(metadata["quadrature_degree"], most), basix.quadrature.string_to_type(rule)
    return basix.make_quadrature(cell, degree, kind)
