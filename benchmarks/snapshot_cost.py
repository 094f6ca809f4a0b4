"""The least that a plain POD script pays on a three-dimensional part: its snapshots alone.

Their number is found on a coarse mesh. Each costs the solver's time and no more, on matrices that
DOLFINx has assembled. The solver is the quickest of some candidates, each of which keeps from one
snapshot to the next what it can: MUMPS its analysis, and GAMG its interpolation.
"""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from petsc4py import PETSc
from scipy.stats import qmc

from matrices import Matrices
from snapshot_baseline import petsc_solver

TEST_SOLUTIONS = 40  # The span of the snapshots has to hold so many others.
TIMED_SAMPLES = 4
CLEAR_LOSS = 1.5  # A candidate that takes so many times the best one's time is given up.

_GAMG = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
}
_SOR = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor", "mg_levels_ksp_max_it": 1}
# The options of each candidate. MUMPS's own choice of ordering is as quick as METIS on these parts.
SOLVERS = {
    "GAMG": _GAMG,
    "GAMG with a threshold": _GAMG | {"pc_gamg_threshold": 0.02},
    "GAMG with SOR": _GAMG | _SOR,
    "MUMPS": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    },
}


def placed(unit, parameters):
    """The points ``unit`` (n, S) of the unit cube in the ranges of ``parameters``.

    A range of two decades or more has a logarithmic scale.
    """
    columns = []
    for share, parameter in zip(unit.T, parameters):
        lower, upper = parameter.lower, parameter.upper
        if 0 < 100 * lower <= upper:
            columns.append(np.minimum(lower * (upper / lower) ** share, upper))
        else:
            columns.append(lower + share * (upper - lower))
    return np.transpose(columns)


def snapshot_count(problem, rtol):
    """How many Halton samples it takes until their span holds other solutions to ``rtol``."""
    matrices, parameters = Matrices(problem), problem.parameters
    product = matrices.product

    def norms(columns):
        return np.sqrt(np.einsum("ij,ij->j", columns, product @ columns))

    others = np.random.default_rng(0).random((TEST_SOLUTIONS, len(parameters)))
    misses = matrices.solutions(placed(others, parameters))
    misses /= norms(misses)
    halton = qmc.Halton(len(parameters), rng=0)
    basis = np.empty((matrices.size, 0))
    while True:
        for vector in matrices.solutions(placed(halton.random(16), parameters)).T:
            for _ in range(2):  # The second pass removes the rounding of the first.
                vector = vector - basis @ (basis.T @ (product @ vector))
            vector /= norms(vector[:, None])
            basis = np.column_stack([basis, vector])
            misses -= np.outer(vector, (product @ vector) @ misses)
            if norms(misses).max() <= rtol:
                return basis.shape[1]


class Sample(NamedTuple):
    """The equation of one snapshot, or of each step of one trajectory by implicit Euler.

    Attributes:
        matrix: The operator, with the mass over the time step added.
        load: The load.
        mass: The mass over the time step, or None if the problem is stationary.
        steps: The number of solves.
    """

    matrix: sp.csr_matrix
    load: np.ndarray
    mass: sp.csr_matrix | None
    steps: int


def assemble_samples(arguments):
    """The equations at the middle of the ranges, and then at a few Halton samples.

    The Dirichlet data must be zero. Inputs are one.
    """
    parameters, bcs = arguments["parameters"], arguments.get("bcs", [])
    operator, mass, steps = arguments["a"], None, 1
    if "m" in arguments:
        times = arguments["times"]
        form = (1 / float(times[1] - times[0])) * arguments["m"]
        operator, steps = operator + form, len(times) - 1
        mass = fem.assemble_matrix(fem.form(form)).to_scipy().tocsr()
        for signal in arguments["inputs"]:
            signal.value = 1
    operator, load = fem.form(operator), fem.form(arguments["L"])

    samples = []
    halton = qmc.Halton(len(parameters), rng=0).random(TIMED_SAMPLES)
    for row in placed(np.vstack([np.full(len(parameters), 0.5), halton]), parameters):
        for parameter, value in zip(parameters, row):
            parameter.value = value
        matrix = fem.assemble_matrix(operator, bcs=bcs).to_scipy().tocsr()
        vector = fem.assemble_vector(load).array.copy()
        for condition in bcs:
            condition.set(vector)
        samples.append(Sample(matrix, vector, mass, steps))
    return samples


def drop_common_zeros(matrices):
    """Remove the entries that are zero in all ``matrices``, which keep one pattern."""
    is_kept = np.any([matrix.data != 0 for matrix in matrices], axis=0)
    pattern = matrices[0].tocoo()
    is_kept |= pattern.row == pattern.col
    starts = np.append(0, np.cumsum(is_kept))
    for matrix in matrices:
        matrix.data, matrix.indices = matrix.data[is_kept], matrix.indices[is_kept]
        matrix.indptr = starts[matrix.indptr].astype(matrix.indices.dtype)


def is_saddle_point(V):
    return V.ufl_element().is_mixed


def rigid_body_modes(V):
    """The translations and rotations of the displacements ``V``, for multigrid."""
    points = V.tabulate_dof_coordinates()
    motions = [np.broadcast_to(axis, points.shape) for axis in np.eye(3)]
    motions += [np.cross(axis, points) for axis in np.eye(3)]
    modes, _ = np.linalg.qr(np.transpose([motion.ravel() for motion in motions]))
    vectors = [PETSc.Vec().createWithArray(mode.copy(), bsize=3) for mode in modes.T]
    return PETSc.NullSpace().create(vectors=vectors)


def solve_times(V, samples, options):
    """Yield the solver's processor time for each of the ``samples`` but the first.

    The first pays for what the others reuse.
    """
    first, block_size = samples[0].matrix, V.dofmap.index_map_bs
    csr = (first.indptr, first.indices, first.data)
    matrix = PETSc.Mat().createAIJ(first.shape, block_size, csr=csr)
    symmetry = PETSc.Mat.Option.SYMMETRIC if is_saddle_point(V) else PETSc.Mat.Option.SPD
    matrix.setOption(symmetry, True)
    if block_size == 3:
        matrix.setNearNullSpace(rigid_body_modes(V))
    state, load = matrix.createVecs()
    with petsc_solver(matrix, options) as ksp:
        ksp.setUp()
        ksp.setUpOnBlocks()

    for sample in samples[1:]:
        matrix.setValuesCSR(sample.matrix.indptr, sample.matrix.indices, sample.matrix.data)
        matrix.assemble()
        matrix.setOption(symmetry, True)  # Assembly forgets it.
        state.set(0)
        seconds = 0.0
        for step in range(sample.steps):
            load.array[:] = sample.load + (sample.mass @ state.array_r if step else 0)
            ksp.setInitialGuessNonzero(step > 0 and ksp.getType() == "cg")
            start = time.process_time()
            ksp.solve(load, state)
            seconds += time.process_time() - start
            assert ksp.getConvergedReason() > 0
        yield seconds


def quickest_solver(arguments):
    """The name of the quickest of the `SOLVERS`, and its mean seconds for a snapshot."""
    V = arguments["a"].arguments()[0].ufl_function_space()
    samples = assemble_samples(arguments)
    if V.dofmap.index_map_bs == 1:  # Otherwise multigrid needs its whole blocks.
        drop_common_zeros([sample.matrix for sample in samples])
    means = {}
    for name in ["MUMPS"] if is_saddle_point(V) else SOLVERS:
        times = []
        for seconds in solve_times(V, samples, SOLVERS[name]):
            times.append(seconds)
            if np.mean(times) > CLEAR_LOSS * min(means.values(), default=np.inf):
                break
        means[name] = np.mean(times)
    return min(means.items(), key=lambda item: item[1])
