"""The operator's gradient part as a table: each term's coefficient on each kind of cell."""

from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import mesh
from ufl.algorithms import strip_variables

from ....common import machine
from ....common.progress import logger
from ....parameters.expressions import Program
from ....parameters.sampling import draw
from ...affine.self_check import SelfCheck
from ...affine.terms import AffineTerm, SourceForm
from ...discrete.assembly.measures import integration_entities, quadrature_rule
from ...discrete.matrix import linear_combination
from ...discrete.numbering import keyed_noise
from ...discrete.parallel import allgather, global_max, global_sum
from ...discrete.scaling import relative_units
from ...symbolic import gradient_block
from ...symbolic.quadrature import with_fixed_rules
from ..tuning import PointwiseTuning
from .cellwise_form import CellwiseForm

# A table that misses a row of its matrix by more than this share is wrong, and is not used.
_FAULT = 1e-12


class Coefficients(NamedTuple):
    """On a cell of kind t, term p's coefficient is within ``radii[t, p]`` of ``means[t, p]``.

    Attributes:
        means: Shape (kinds, terms, d, d), for the d entries of a gradient.
        radii: In the spectral norm, shape (kinds, terms).
        mixtures: A random combination of each kind's values of all terms, shape (kinds, d, d).
            Its kernel is that which they share.
        form: Assembles other coefficients on these kinds of cells. Its gradient has weights that
            make fields in different units alike, and the table is in terms of that.
        misses: The share of a row by which each term's matrix differs from its table, (terms,).
        rest: The terms less their gradient parts, where something is left.
    """

    means: np.ndarray
    radii: np.ndarray
    mixtures: np.ndarray
    form: CellwiseForm
    misses: np.ndarray
    rest: list[AffineTerm]


class _Block(NamedTuple):
    term: int
    factor: float
    integral: ufl.Integral


class _OnCells(NamedTuple):
    """As `Coefficients`, for one integral on this rank. The kind 0 is outside its domain.

    It is in the user's units, with radii (kinds, c, c) for each pair of the c components.
    """

    means: np.ndarray
    radii: np.ndarray
    mixtures: np.ndarray
    kinds: np.ndarray


def tabulate(
    terms: list[AffineTerm], check: SelfCheck, tuning: PointwiseTuning | None = None
) -> Coefficients | None:
    """The table for ``terms``, on every rank. Collective.

    None if it is empty, too large, or not what DOLFINx has assembled.
    """
    assembler, V = check.assembler, check.assembler.dofs.space.V
    parts = [_gradient_blocks(p, term) for p, term in enumerate(terms)]
    blocks = [block for of_term, _ in parts for block in of_term]
    rule = _common_rule([block.integral for block in blocks], V) if blocks else None
    if rule is None:
        return None

    size = V.value_size * V.mesh.geometry.dim
    cells = V.mesh.topology.index_map(V.mesh.topology.dim)
    most = min(allgather(assembler.comm, machine.memory_bytes())) / 40 / (8 * size**2 * len(terms))
    kinds, tables = np.zeros(cells.size_local, dtype=np.int64), []
    for block in blocks:
        tables.append(_on_cells(block.integral, check, size))
        kinds = np.unique(kinds * len(tables[-1].means) + tables[-1].kinds, return_inverse=True)[1]
        if global_max(assembler.comm, kinds) * assembler.comm.size > most:
            return None
    units = _component_units(terms, blocks, tables, check)
    examples = np.unique(kinds, return_index=True)[1]

    # One list of kinds for all ranks, in an order that does not depend on them.
    of_ranks = allgather(assembler.comm, _by_term(len(terms), blocks, tables, examples, units))
    means, radii, mixtures = (np.concatenate(arrays) for arrays in zip(*of_ranks))
    firsts, numbers = _distinct(np.hstack([means.reshape(len(means), -1), radii]))
    kinds = numbers[kinds + sum(len(part[0]) for part in of_ranks[: assembler.comm.rank])]
    means, radii, mixtures = means[firsts], radii[firsts], mixtures[firsts]

    cellwise = CellwiseForm(assembler, kinds, units.repeat(V.mesh.geometry.dim), rule)
    rest, misses = [], np.zeros(len(terms))
    for p, (term, (of_term, sources)) in enumerate(zip(terms, parts)):
        if not of_term:
            rest.append(term)
            continue
        gradient_part = term.form
        if sources:
            forms = [assembler.assemble(source.form, "a") for source in sources]
            rest.append(
                AffineTerm(
                    term.theta, linear_combination([s.factor for s in sources], forms), sources
                )
            )
            gradient_part = linear_combination([1, -1], [term.form, rest[-1].form])
        misses[p] = cellwise.miss(gradient_part, means[:, p], radii[:, p])
    if misses.max() > _FAULT:
        logger.warning("coercivity: the table of coefficients misses a by %.1e", misses.max())
        return None
    return Coefficients(means, radii, mixtures, cellwise, misses, rest)


def _gradient_blocks(number: int, term: AffineTerm) -> tuple[list[_Block], list[SourceForm]]:
    """The integrals with two gradients in the ``term`` of this ``number``, and all else in it."""
    blocks, others = [], []
    for factor, form, assembler in term.sources:
        integrals = []
        for integral in with_fixed_rules(form):
            integrand = strip_variables(integral.integrand())
            if integral.integral_type() == "cell" and gradient_block.has_block(integrand):
                blocks.append(_Block(number, factor, integral.reconstruct(integrand=integrand)))
                integrand = gradient_block.without_block(integrand)
            if not gradient_block.vanishes(integrand):
                integrals.append(integral.reconstruct(integrand=integrand))
        if integrals:
            others.append(SourceForm(factor, ufl.Form(integrals), assembler))
    return blocks, others


def _by_term(
    count: int, blocks: list[_Block], tables: list[_OnCells], cells: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, radii and mixtures of ``count`` terms on these ``cells``, from the ``tables`` of
    their ``blocks``. Each component is divided by its entry of ``units``."""
    size = tables[0].means.shape[-1]
    weights = units.repeat(size // len(units))
    means, radii = np.zeros((len(cells), count, size, size)), np.zeros((len(cells), count))
    mixtures = np.zeros((len(cells), size, size))
    for block, table, share in zip(blocks, tables, 2 + keyed_noise(np.arange(len(blocks)))):
        rows = table.kinds[cells]
        means[:, block.term] += block.factor * table.means[rows] / np.outer(weights, weights)
        deviations = np.linalg.norm(table.radii[rows] / np.outer(units, units), axis=(1, 2))
        radii[:, block.term] += abs(block.factor) * deviations
        mixture = table.mixtures[rows] / np.outer(weights, weights)
        lengths = np.linalg.norm(mixture, axis=(1, 2), keepdims=True)
        mixtures += share * mixture / np.where(lengths > 0, lengths, 1)
    return means, radii, mixtures


def _component_units(
    terms: list[AffineTerm], blocks: list[_Block], tables: list[_OnCells], check: SelfCheck
) -> np.ndarray:
    """A power of two for each component of the field, near the root of its typical coefficient."""
    V, box = check.assembler.dofs.space.V, check.translator.box
    thetas = Program.of([term.theta for term in terms])(draw(box, 64, np.random.default_rng(0)))
    peaks = np.nan_to_num(abs(thetas), posinf=0).max(axis=0)
    sizes = np.zeros((len(tables[0].kinds), V.value_size))
    for block, table in zip(blocks, tables):
        diagonals = abs(np.diagonal(table.means, axis1=1, axis2=2))
        traces = diagonals.reshape(len(diagonals), V.value_size, -1).sum(axis=2)
        sizes += abs(peaks[block.term] * block.factor) * traces[table.kinds]
    logarithms = global_sum(check.comm, np.log(np.where(sizes > 0, sizes, 1)).sum(axis=0))
    counts = global_sum(check.comm, (sizes > 0).sum(axis=0))
    means = np.exp(logarithms / np.maximum(counts, 1))
    return relative_units(np.sqrt(np.where(counts > 0, means, means[counts.argmax()])))


def _gradient_degree(V: ufl.FunctionSpace) -> int | None:
    """The degree of the gradients, if the cells are affine."""
    msh = V.mesh
    if V.ufl_domain().is_piecewise_linear_simplex_domain():
        return max(V.ufl_element().embedded_superdegree - 1, 0)
    corners = msh.geometry.x[msh.geometry.dofmaps[0]]
    if corners.shape[1] != 2**msh.topology.dim:
        return None
    bits = np.arange(corners.shape[1])[:, None] >> np.arange(msh.topology.dim) & 1
    edges = corners[:, 2 ** np.arange(msh.topology.dim)] - corners[:, :1]
    bent = abs(corners[:, :1] + bits @ edges - corners) > 4e-16 * abs(corners).max(1, keepdims=True)
    return None if global_max(msh.comm, bent) else V.ufl_element().embedded_superdegree


def _common_rule(integrals: list[ufl.Integral], V: ufl.FunctionSpace) -> dict[str, object] | None:
    """A rule with positive weights that gives products of gradients what each integral's rule does.

    Either all are that rule, or all integrate such products exactly.
    """
    degree, rules = (
        _gradient_degree(V),
        [quadrature_rule(integral, V.mesh) for integral in integrals],
    )
    volume = basix.cell.volume(V.mesh.basix_cell())
    if V.ufl_element().polyset_type != basix.PolysetType.standard or any(
        abs(weights.sum() - volume) > 1e-14 for _, weights in rules
    ):
        return None  # Macro elements have no polynomial gradients, and such rules no means.
    if degree == 0:
        return {"quadrature_degree": 0}
    if any((weights <= 0).any() for _, weights in rules):
        return None
    if all(np.array_equal(a, b) for rule in rules for a, b in zip(rule, rules[0])):
        return integrals[0].metadata()
    exact = degree is not None and all(
        i.metadata().get("quadrature_rule", "default") == "default"
        and i.metadata()["quadrature_degree"] >= 2 * degree
        for i in integrals
    )
    return integrals[0].metadata() if exact else None


def _on_cells(integral: ufl.Integral, check: SelfCheck, size: int) -> _OnCells:
    V, translator = check.assembler.dofs.space.V, check.translator
    msh: mesh.Mesh = V.mesh
    kinds = np.zeros(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int64)
    cells, (points, weights) = integration_entities(integral, msh), quadrature_rule(integral, msh)
    cells, fields = cells[cells < len(kinds)], gradient_block.spatial_fields(integral.integrand())
    scalars = [gradient_block.scalar_components(field) for field in fields]
    evaluate = (
        check.assembler.compile_evaluator([s for part in scalars for s in part], points)
        if fields
        else None
    )
    flat = _gradient_degree(V) == 0  # Then only the mean over a cell counts.

    def constant(scalar: ufl.core.expr.Expr) -> float:
        if isinstance(scalar, (ufl.classes.RealValue, ufl.classes.Zero)):
            return float(scalar)
        return float(
            Program.of([translator.translate_real(scalar, "a")])(translator.box.centre)[0, 0]
        )

    width, gdim = V.value_size, msh.geometry.dim
    pieces = [(np.zeros((1, size, size)), np.zeros((1, width, width)), np.zeros((1, size, size)))]
    step = max(2**19 // (len(points) * size**2), 1) if evaluate else max(len(cells), 1)
    for chunk in np.split(cells, np.arange(step, len(cells), step)) if len(cells) else ():
        table = evaluate(chunk) if evaluate else np.zeros((len(chunk), 1, 0))
        firsts, numbers = _distinct(table.reshape(len(chunk), -1))
        columns = table[firsts].reshape(len(firsts) * table.shape[1], -1)
        known = dict(
            zip(fields, np.split(columns, np.cumsum(list(map(len, scalars)))[:-1].astype(int), 1))
        )
        values = gradient_block.coefficient(integral.integrand(), known, constant)
        values = np.broadcast_to(values, (len(columns), size, size)).reshape(
            len(firsts), -1, size, size
        )
        shares = weights / weights.sum() if evaluate else np.ones(1)
        # Written so that equal values have exactly that mean.
        deviations = values - values[:, :1]
        mean = values[:, 0] + np.tensordot(shares, deviations, (0, 1))
        radii, mixture = np.zeros((len(firsts), width, width)), mean
        if not flat:
            by_component = (values - mean[:, None]).reshape(len(mean), -1, width, gdim, width, gdim)
            radii = np.linalg.norm(by_component, axis=(3, 5)).max(axis=1)
            mixture = np.tensordot(2 + keyed_noise(np.arange(len(shares))), values, (0, 1))
        kinds[chunk] = sum(len(part[0]) for part in pieces) + numbers
        pieces.append((mean, radii, mixture))
    means, radii, mixtures = map(np.concatenate, zip(*pieces))
    firsts, numbers = _distinct(np.hstack([part.reshape(len(part), -1) for part in (means, radii)]))
    return _OnCells(means[firsts], radii[firsts], mixtures[firsts], numbers[kinds])


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, and the number of each row among those."""
    if not rows.shape[1]:
        return np.zeros(1, dtype=np.int64), np.zeros(len(rows), dtype=np.int64)
    whole = np.ascontiguousarray(rows + 0.0).view(f"V{8 * rows.shape[1]}")[:, 0]
    return np.unique(whole, return_index=True, return_inverse=True)[1:]
