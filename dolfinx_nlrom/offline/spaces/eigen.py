"""The lowest modes of the inner product against the L2 mass: M x = value * mass x.

There are three methods:

- A dense solve, if a good part of the spectrum is wanted.
- Spectrum slicing, where a factor gives the inertia. Each rank takes one interval of the spectrum.
- Krylov-Schur on M^-1 mass, with the modes found so far deflated. It works with any solver.

All functions that take distributed matrices are collective.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import ufl
from petsc4py import PETSc
from scipy.sparse import csr_matrix
from slepc4py import SLEPc

from ...common.progress import Progress, logger, progress_bar
from ..discrete.assembly.assembler import Assembler
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, allgather, broadcast, global_max, global_sum
from ..environment import COMPLEX_BUILD
from ..solvers.factor import Factor, to_sequential_petsc
from ..solvers.inner_product import InnerProduct
from ..solvers.linear_solver import SolverError
from ..solvers.orthogonal import OrthonormalSet
from ..solvers.shared_factor import distribute_by_rows
from ..solvers.spectra import (
    Eigenpairs,
    largest_eigenpairs,
    pose_symmetric_pencil,
    read_eigenpairs,
)

# SLEPc's relative tolerances on the residual of a pair, in slicing and with deflation.
_SLICING_TOLERANCE = 1e-9
_DEFLATION_TOLERANCE = 1e-8
# Eigenvalues closer than this, relatively, count as one repeated eigenvalue.
_REPEATED = 1e-7
# A computed mode is a copy of the others unless this share of its norm is new.
_NEW_SHARE = 1e-3

# A cut of the spectrum may have this many times the wanted eigenvalues below it, and a few more.
_CUT_EXCESS = 1.03
# The search for a cut makes at most this many factorisations, and bisects after the first few.
_MAX_CUT_TRIALS = 200
_LAST_WEYL_TRIAL = 5
# Factors on the first level that is tried, and on a level that hits an eigenvalue. They are not
# round, so that a level is unlikely to be an eigenvalue of a regular mesh.
_FIRST_LEVEL = 0.93717
_NUDGE = 1.00137


class _SpectrumCut(NamedTuple):
    """A ``level`` that is not an eigenvalue, and the number of eigenvalues ``below`` it."""

    level: float
    below: int


class _WholePencil(NamedTuple):
    """The ``stiffness`` and the ``mass`` matrix, which this rank holds whole."""

    stiffness: csr_matrix
    mass: csr_matrix


def lowest_modes(product: InnerProduct, assembler: Assembler, size: int) -> Eigenpairs:
    """Return the ``size`` least eigenvalues, rising, and their M-orthonormal modes (n, size)."""
    dofs = product.dofs
    u, v = ufl.TrialFunction(dofs.space.V), ufl.TestFunction(dofs.space.V)
    mass = assembler.assemble(ufl.inner(u, v) * ufl.dx, "The mass matrix").free
    # In this unit the eigenvalues of a second-order operator run up to about one.
    quotients = global_sum(dofs.comm, np.sum(product.matrix.diagonal() / mass.diagonal()))
    unit = float(quotients) / dofs.size
    mass = mass * unit

    if 4 * size + 60 > dofs.size:  # A Krylov space would be a good part of the whole space.
        values, vectors = _solve_densely(product.matrix, mass)
    elif product.solvers.is_direct and not COMPLEX_BUILD:  # Slicing needs MUMPS's inertia.
        values, vectors = _solve_by_slicing(product, mass, size)
    else:
        values, vectors = _solve_by_deflation(product, mass, size)
    _make_unique(dofs, values, vectors)

    modes = OrthonormalSet(product, size)
    modes.add(vectors[:, :size], _NEW_SHARE * product.norms(vectors[:, :size]))
    if modes.size < size:
        raise RuntimeError(f"The eigensolver gave only {modes.size} of {size} distinct modes.")
    logger.info("eigenbasis: %d modes up to %.6g", size, unit * values[size - 1])
    return Eigenpairs(unit * values[:size], modes.vectors)


def _solve_densely(stiffness: Matrix, mass: Matrix) -> Eigenpairs:
    """Return all eigenpairs, from a dense solve on rank 0."""
    comm = mass.comm
    pencil = _WholePencil(stiffness.gather(0), mass.gather(0))
    values, vectors = np.empty(0), np.empty((mass.size, 0))
    with agreed(comm):
        if comm.rank == 0:
            values, vectors = scipy.linalg.eigh(pencil.stiffness.toarray(), pencil.mass.toarray())
    return Eigenpairs(broadcast(comm, values), distribute_by_rows(comm, mass.starts, vectors))


def _solve_by_slicing(product: InnerProduct, mass: Matrix, size: int) -> Eigenpairs:
    """Return at least the ``size`` lowest eigenpairs, of which each rank computes a like share."""
    comm, tuning = mass.comm, product.solvers.tuning
    tdim = product.dofs.space.V.mesh.topology.dim
    pencil = _gather_pencil(product.matrix, mass)
    wanted = -(-size * (comm.rank + 1) // comm.size)  # The shares up to this rank's, rounded up.
    with agreed(comm):
        factor = Factor(symmetric=True, ordering=product.solvers.ordering)
        cut = _find_cut(factor, pencil, wanted, tdim)
        if cut.below > 2 * size + 200:
            raise ValueError(
                f"The inner product has a cluster of up to {cut.below} equal eigenvalues, so its "
                "lowest modes are not defined. Give it a derivative term, or use residual_basis."
            )
    # A cut that overshoots has met a cluster, which can stall slicing.
    if global_max(comm, cut.below - _CUT_EXCESS * wanted) > tuning.modes_per_shift / 3:
        if mass.size <= tuning.max_dense_eigenproblem:
            return _solve_densely(product.matrix, mass)
        return _solve_by_deflation(product, mass, size)

    cuts = sorted([_SpectrumCut(0.0, 0), *allgather(comm, cut)])
    low, high = cuts[comm.rank : comm.rank + 2]
    values, vectors = np.empty(0), np.empty((mass.size, 0))
    with agreed(comm), progress_bar("eigenbasis", high.below - low.below, comm.rank) as bar:
        if high.below > low.below:
            values, vectors = _solve_slice(pencil, low, high, tuning.modes_per_shift, bar)
    all_values = np.concatenate(allgather(comm, values))
    return Eigenpairs(all_values, distribute_by_rows(comm, mass.starts, vectors))


def _gather_pencil(stiffness: Matrix, mass: Matrix) -> _WholePencil:
    """Return both matrices whole on every rank, scaled alike to entries near one."""
    whole_stiffness, whole_mass = stiffness.gather(), mass.gather()
    scale = 1 / whole_stiffness.diagonal().mean()
    return _WholePencil(whole_stiffness * scale, whole_mass * scale)


def _find_cut(factor: Factor, pencil: _WholePencil, wanted: int, tdim: int) -> _SpectrumCut:
    """Return a cut with ``wanted`` eigenvalues below it, or a few more, or a whole cluster more.

    The inertia of stiffness - level * mass counts them. By Weyl's law, eigenvalue number j grows as
    j^(2 / tdim). That gives each next level, and bisection takes over if it does not settle.
    """
    aim = 1.01 * wanted + 1
    exponent = 2 / tdim
    too_low = 0.0
    cut = _SpectrumCut(np.inf, 0)
    level = _FIRST_LEVEL * (aim / pencil.stiffness.shape[0]) ** exponent
    for trial in range(_MAX_CUT_TRIALS):
        try:
            below = factor.factorize(pencil.stiffness - level * pencil.mass).negative_count
        except SolverError:
            level *= _NUDGE
            continue
        if below < wanted:
            too_low = level
        else:
            cut = _SpectrumCut(level, below)
            if below <= _CUT_EXCESS * wanted + 4:
                break
        if cut.level < 1.01 * too_low:  # The count jumps within a hundredth, at a cluster.
            break
        level *= (aim / max(below, 0.3)) ** exponent  # A count of zero gives a finite step too.
        is_inside = too_low < level < cut.level
        if cut.level < np.inf and (trial > _LAST_WEYL_TRIAL or not is_inside):
            level = (too_low + cut.level) / 2
    return cut


def _solve_slice(
    pencil: _WholePencil, low: _SpectrumCut, high: _SpectrumCut, modes_per_shift: int, bar: Progress
) -> Eigenpairs:
    """Return the eigenpairs between two cuts, by SLEPc's spectrum slicing on this rank alone."""
    count = high.below - low.below

    def show_progress(_eps: SLEPc.EPS, _iteration: int, converged: int, *_: object) -> None:
        bar.update(min(converged, count) - bar.n)

    A, B = to_sequential_petsc(pencil.stiffness), to_sequential_petsc(pencil.mass)
    for matrix in (A, B):
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    eps = SLEPc.EPS().create(PETSc.COMM_SELF)
    try:
        pose_symmetric_pencil(eps, A, B)
        eps.setType("krylovschur")
        eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
        eps.setInterval(low.level, high.level)
        eps.setTolerances(_SLICING_TOLERANCE)
        eps.setKrylovSchurDimensions(min(modes_per_shift, max(count + 4, 10)))
        eps.getST().setType("sinvert")
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
        eps.setMonitor(show_progress)
        eps.solve()
        if eps.getConverged() != count:
            raise RuntimeError(
                f"SLEPc found {eps.getConverged()} of the {count} modes of a slice of the "
                "spectrum. Try a slightly different size."
            )
        return read_eigenpairs(eps, A.createVecRight(), count)
    finally:
        eps.destroy()


def _solve_by_deflation(product: InnerProduct, mass: Matrix, size: int) -> Eigenpairs:
    """Return at least the ``size`` lowest eigenpairs, from the largest of mass x = value * M x.

    One start finds one copy of a repeated eigenvalue. So the search is repeated from new starts,
    orthogonally to the modes so far, until it finds nothing that belongs among the first ``size``.
    """
    modes = OrthonormalSet(product)
    reciprocals = np.empty(0)

    def deflated_mass(x: np.ndarray) -> np.ndarray:
        image = mass @ (x - modes.vectors @ modes.evaluate(product.matrix @ x))
        return image - product.matrix @ (modes.vectors @ modes.evaluate(image))

    for attempt in range(size + 2):
        new = largest_eigenpairs(
            deflated_mass,
            product.matrix,
            product.solver,
            product.dofs,
            count=max(size - modes.size, 2),
            tol=_DEFLATION_TOLERANCE,
            seed=attempt,
        )
        if not len(new.values):
            break
        # A repeated eigenvalue is found whole, unless it is a cluster that does not end.
        margin = _REPEATED if attempt > size else -_REPEATED
        if modes.size >= size and new.values[0] < np.sort(reciprocals)[-size] * (1 + margin):
            order = np.argsort(-reciprocals)
            return Eigenpairs(1 / reciprocals[order], modes.vectors[:, order])
        modes.add(new.vectors, np.zeros(len(new.values)))
        reciprocals = np.append(reciprocals, new.values)
    raise RuntimeError(
        "The eigensolver did not converge. Possibly the linear solver is too loose: lower "
        "ksp_rtol in petsc_options, or use residual_basis."
    )


def _make_unique(dofs: Dofs, values: np.ndarray, vectors: np.ndarray) -> None:
    """Fix the signs of ``vectors``, and their directions within each repeated eigenvalue.

    Each eigenspace is rotated in place, until its products with some fixed pseudo-random vectors
    form a triangle with a positive diagonal. So the modes are the same on any number of ranks.
    """
    gaps = np.flatnonzero(np.diff(values) > _REPEATED * values[1:]) + 1
    edges = [0, *gaps, len(values)]
    probes = dofs.noise(int(np.diff(edges).max()))
    overlaps = global_sum(dofs.comm, vectors.T @ probes)
    for start, stop in itertools.pairwise(edges):
        rotation, triangle = np.linalg.qr(overlaps[start:stop, : stop - start])
        vectors[:, start:stop] = vectors[:, start:stop] @ (rotation * np.sign(triangle.diagonal()))
