"""The outputs of a transient, projected on its space and its lifts."""

import numpy as np

from ....online.transient.transient_outputs import TransientOutput
from ....parameters.expressions import ZERO, Program
from ...affine.functionals import Functional
from ...discrete.matrix import ROUNDING
from ...discrete.parallel import global_sum
from ...problems.discretisation import Discretisation
from ...stability.definiteness import SymmetricMatrix, continuity_bound
from .projected_outputs import FullSensors


def project_transient_output(
    discrete: Discretisation, output: Functional, vectors: np.ndarray
) -> TransientOutput:
    """``output`` on the orthonormal ``vectors`` (n, K). Collective."""
    product, is_array = discrete.product, output.sensor_rows is not None
    own = (
        ([t.theta for t in output.linear.split_terms] or [ZERO])
        if is_array
        else output.linear.thetas
    )
    errors = [part.interpolation_error(product) for part in (output.linear, output.bilinear)]
    thetas = Program.of([*own, *output.bilinear.thetas, *output.constant, *errors])
    linear = (_sensors if is_array else _linear)(discrete, output, vectors)
    return TransientOutput(thetas, is_array, *linear, *_bilinear(discrete, output, vectors))


def _share(discrete: Discretisation) -> float:
    """The rounding of a sum over the mesh. At the start it is all of an output's error."""
    return ROUNDING * (64 + int(discrete.dofs.space.starts[-1]))


def _sensors(discrete: Discretisation, output: Functional, vectors: np.ndarray) -> list[np.ndarray]:
    found = FullSensors.of(discrete, output).on(discrete.product, vectors)
    norms, on_basis, on_lifts = np.split(found.gains, [1, 2], axis=1)
    roundings = np.concatenate([on_basis.repeat(vectors.shape[1], axis=1), on_lifts], axis=1)
    return [np.concatenate([found.functional, found.on_extensions], axis=1), norms[:, 0], roundings]


def _linear(discrete: Discretisation, output: Functional, vectors: np.ndarray) -> list[np.ndarray]:
    product, lifts, terms = discrete.product, discrete.extensions, output.linear.terms
    size, comm = vectors.shape[1], product.comm
    table, roundings = np.empty((2, len(terms), size + len(lifts.thetas), 1))
    norms = np.empty((len(terms), 1))
    for q, term in enumerate(terms):
        errors = output.linear.allowance * discrete.assembler.load_rounding(term.form.action.sizes)
        level = product.crude_dual_norms(errors[product.dofs.free, None])
        table[q, :, 0] = np.append(
            global_sum(comm, term.form.free @ vectors), lifts.values(term.form)
        )
        on_lifts = global_sum(comm, errors @ abs(lifts.full))
        on_lifts += _share(discrete) * global_sum(comm, abs(term.form.free) @ abs(lifts.free))
        on_lifts += _share(discrete) * abs(term.form.corner) @ lifts.data_weights
        roundings[q, :size], roundings[q, size:, 0] = level, on_lifts
        norms[q] = product.solved_dual_norms(term.form.free[:, None]) + level
    return [table, norms, roundings]


def _bilinear(
    discrete: Discretisation, output: Functional, vectors: np.ndarray
) -> list[np.ndarray]:
    product, lifts, terms = discrete.product, discrete.extensions, output.bilinear.terms
    count, allowance = len(lifts.thetas), output.bilinear.allowance
    size = vectors.shape[1] + count
    table, sizes = np.empty((len(terms), size, size)), np.empty((len(terms), size))
    gains = np.empty((len(terms), 1 + count))
    for p, term in enumerate(terms):
        form, rows = term.form.symmetric_part(), term.form.action.majorant
        images = lifts.images(form)
        mixed = global_sum(product.comm, vectors.T @ images)
        inner = global_sum(product.comm, vectors.T @ (form.free @ vectors))
        table[p] = np.block([[inner, mixed], [mixed.T, lifts.energies(form)]])
        own = product.weighted_norms(vectors, rows[product.dofs.free])
        whole = product.weighted_norms(lifts.full, rows)
        sums = global_sum(product.comm, abs(lifts.free).T @ abs(images)) + abs(lifts.energies(form))
        share = _share(discrete) * np.max(sums / (np.outer(whole, whole) + 1e-300), initial=0)
        sizes[p] = np.append(np.sqrt(2 * allowance) * own, np.sqrt(2 * allowance + share) * whole)
        gains[p, 0] = continuity_bound(
            product, SymmetricMatrix(form.free, product.majorant(term.form.free)), 2
        )
        if count:
            gains[p, 1:] = product.solved_dual_norms(images) + lifts.image_rounding(form)
    return [table, gains, sizes]
