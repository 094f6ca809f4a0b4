"""The lowest modes of the inner product against the L2 mass."""

import itertools

import numpy as np
import scipy.linalg
import ufl
from petsc4py import PETSc
from scipy.sparse import csr_matrix
from slepc4py import SLEPc
from tqdm import tqdm

from ...common.progress import logger, progress_bar
from ..discrete.assembly.assembler import Assembler
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, allgather, broadcast, global_max, global_sum
from ..environment import COMPLEX_BUILD
from ..solvers.factor import Factor, SolverError, distribute_by_rows, sequential
from ..solvers.inner_product import InnerProduct
from ..solvers.orthogonal import OrthonormalSet
from ..solvers.spectra import eigenpairs, largest_eigenpairs

_TOL = 1e-9
# Eigenvalues closer than this, relatively, count as one repeated eigenvalue.
_REPEATED = 1e-7
_MODES_A_SHIFT, _LARGEST_DENSE = 30, 1500


def lowest_modes(
    product: InnerProduct, assembler: Assembler, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ``size`` least eigenvalues of M against the mass, and M-orthonormal modes (n, size)."""
    dofs = product.dofs
    u, v = ufl.TrialFunction(dofs.space.V), ufl.TestFunction(dofs.space.V)
    mass = assembler.assemble(ufl.inner(u, v) * ufl.dx, "The mass matrix").free
    # In these units the eigenvalues of a second-order operator run up to about one.
    unit = (
        float(global_sum(dofs.comm, np.sum(product.matrix.diagonal() / mass.diagonal())))
        / dofs.size
    )
    mass = mass * unit
    if 4 * size + 60 > dofs.size:
        values, vectors = _nearly_all(product.matrix, mass)
    elif product.solvers.is_direct and not COMPLEX_BUILD:  # Slicing needs MUMPS's inertia.
        values, vectors = _sliced(product, mass, size)
    else:
        values, vectors = _deflated(product, mass, size)
    _make_unique(dofs, values, vectors)
    modes = OrthonormalSet(product, size)
    modes.add(vectors[:, :size], 1e-3 * product.norms(vectors[:, :size]))
    if modes.size < size:
        raise RuntimeError(f"The eigensolver gave only {modes.size} of {size} distinct modes.")
    logger.info("eigenbasis: %d modes up to %.6g", size, unit * values[size - 1])
    return unit * values[:size], modes.vectors


def _nearly_all(stiffness: Matrix, mass: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """A dense solve, for a small space."""
    comm, left, right = mass.comm, stiffness.gather(0), mass.gather(0)
    values, vectors = np.empty(0), np.empty((mass.size, 0))
    with agreed(comm):
        if comm.rank == 0:
            values, vectors = scipy.linalg.eigh(left.toarray(), right.toarray())
    return broadcast(comm, values), distribute_by_rows(comm, mass.starts, vectors)


def _sliced(product: InnerProduct, mass: Matrix, size: int) -> tuple[np.ndarray, np.ndarray]:
    comm, tdim = mass.comm, product.dofs.space.V.mesh.topology.dim
    left, right = product.matrix.gather(), mass.gather()
    scale = 1 / left.diagonal().mean()
    left, right = left * scale, right * scale
    with agreed(comm):
        factor = Factor(True, product.solvers.ordering)
        wanted = -(-size * (comm.rank + 1) // comm.size)
        own = _cut(factor, left, right, wanted, tdim)
        if own[1] > 2 * size + 200:
            raise ValueError(
                f"The inner product has a cluster of up to {own[1]} equal eigenvalues, so its "
                "lowest modes are not defined. Give it a derivative term, or use residual_basis."
            )
    if (
        global_max(comm, own[1] - 1.03 * wanted) > _MODES_A_SHIFT / 3
    ):  # A cluster can stall slicing.
        small = mass.size <= _LARGEST_DENSE
        return _nearly_all(product.matrix, mass) if small else _deflated(product, mass, size)
    cuts = sorted([(0.0, 0), *allgather(comm, own)])
    (low, below), (high, upto) = cuts[comm.rank : comm.rank + 2]
    values, vectors = np.empty(0), np.empty((mass.size, 0))
    with agreed(comm), progress_bar("eigenbasis", upto - below, comm.rank) as bar:
        if upto > below:
            values, vectors = _interval(left, right, low, high, upto - below, bar)
    return np.concatenate(allgather(comm, values)), distribute_by_rows(comm, mass.starts, vectors)


def _cut(
    factor: Factor, left: csr_matrix, right: csr_matrix, wanted: int, tdim: int
) -> tuple[float, int]:
    """A level with ``wanted`` eigenvalues below it or a few more, and their number."""
    aim, low, high = 1.01 * wanted + 1, 0.0, (np.inf, 0)
    level = 0.93717 * (aim / left.shape[0]) ** (2 / tdim)
    for step in range(200):
        try:
            count = factor.factorize(left - level * right).negative_count
        except SolverError:
            level *= 1.00137
            continue
        if count < wanted:
            low = level
        else:
            high = (level, count)
            if count <= 1.03 * wanted + 4:
                break
        if high[0] < 1.01 * low:
            break
        # Weyl's law gives the next guess, and bisection takes over if it does not settle.
        level *= (aim / max(count, 0.3)) ** (2 / tdim)
        if high[0] < np.inf and (step > 5 or not low < level < high[0]):
            level = (low + high[0]) / 2
    return high


def _interval(
    left: csr_matrix, right: csr_matrix, low: float, high: float, count: int, bar: tqdm
) -> tuple[np.ndarray, np.ndarray]:
    """The ``count`` eigenpairs between ``low`` and ``high``, by SLEPc's spectrum slicing."""
    A, B = sequential(left), sequential(right)
    for matrix in (A, B):
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    eps = SLEPc.EPS().create(PETSc.COMM_SELF)
    try:
        eps.setOptionsPrefix("nlrom_eps_")
        eps.setOperators(A, B)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setType("krylovschur")
        eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
        eps.setInterval(low, high)
        eps.setTolerances(_TOL)
        eps.setPurify(False)
        eps.setKrylovSchurDimensions(min(_MODES_A_SHIFT, max(count + 4, 10)))
        eps.getST().setType("sinvert")
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
        eps.setMonitor(lambda _, __, converged, *rest: bar.update(min(converged, count) - bar.n))
        eps.solve()
        if eps.getConverged() != count:
            raise RuntimeError(
                f"SLEPc found {eps.getConverged()} of the {count} modes of a slice of the "
                "spectrum. Try a slightly different size."
            )
        return eigenpairs(eps, A.createVecRight(), count)
    finally:
        eps.destroy()


def _deflated(product: InnerProduct, mass: Matrix, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Krylov-Schur on the inverse. One start finds one copy of a repeated eigenvalue."""
    found = OrthonormalSet(product)
    inverses = np.empty(0)

    def deflated_mass(x: np.ndarray) -> np.ndarray:
        image = mass @ (x - found.vectors @ found.test(product.matrix @ x))
        return image - product.matrix @ (found.vectors @ found.test(image))

    for seed in range(size + 2):
        count = max(size - found.size, 2)
        new, vectors = largest_eigenpairs(
            deflated_mass, product.matrix, product.solver, product.dofs, count, 1e-8, seed
        )
        if not len(new):
            break
        # A repeated eigenvalue is found whole, unless it is a cluster that does not end.
        margin = _REPEATED if seed > size else -_REPEATED
        if found.size >= size and new[0] < np.sort(inverses)[-size] * (1 + margin):
            order = np.argsort(-inverses)
            return 1 / inverses[order], found.vectors[:, order]
        found.add(vectors, np.zeros(len(new)))
        inverses = np.append(inverses, new)
    raise RuntimeError(
        "The eigensolver did not converge. Possibly the linear solver is too loose: lower "
        "ksp_rtol in petsc_options, or use residual_basis."
    )


def _make_unique(dofs: Dofs, values: np.ndarray, vectors: np.ndarray) -> None:
    """Fix signs, and the directions within repeated eigenvalues, whatever the number of ranks."""
    ends = [0, *(np.flatnonzero(np.diff(values) > _REPEATED * values[1:]) + 1), len(values)]
    probes = dofs.noise(int(np.diff(ends).max()))
    overlaps = global_sum(dofs.comm, vectors.T @ probes)
    for start, stop in itertools.pairwise(ends):
        rotation, triangle = np.linalg.qr(overlaps[start:stop, : stop - start])
        vectors[:, start:stop] = vectors[:, start:stop] @ (rotation * np.sign(triangle.diagonal()))
