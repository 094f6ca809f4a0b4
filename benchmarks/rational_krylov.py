"""The compiled solves of a transient's rational Krylov subspace, beside LAPACK through SciPy.

Each figure is LAPACK's time over that of the kernel, so above one the kernel is faster. Run it with
one BLAS thread.
"""

import time

import numpy as np
from scipy.linalg import lapack

from dolfinx_nlrom.kernels import arnoldi
from dolfinx_nlrom.kernels.single_solve import cholesky_doubles
from dolfinx_nlrom.online.transient.rational_krylov import RationalKrylov

SIZES = (30, 60, 125, 250, 500, 1000)
KRYLOV = RationalKrylov(poles=(1.0, 30.0), depth=20)


def best_time(task, rounds=7, seconds=0.01):
    """The least CPU time of one call, over some rounds that each last about so many seconds."""
    task()
    times = []
    for _ in range(rounds):
        start, calls = time.process_time(), 0
        while time.process_time() < start + seconds:
            for _ in range(calls + 1):
                task()
            calls += calls + 1
        times.append((time.process_time() - start) / calls)
    return min(times)


def basis_by_lapack(operator, mass, load, symmetric):
    """The subspace of `KRYLOV` from LAPACK's solves, with Gram-Schmidt as matrix products."""
    factors = []
    for pole in KRYLOV.poles:
        matrix = pole * mass
        matrix += operator
        if symmetric:
            factors.append(lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)[:1])
        else:
            factors.append(lapack.dgetrf(matrix.T, overwrite_a=1)[:2])
    basis = np.empty((KRYLOV.depth, len(load)))
    for j in range(KRYLOV.depth):
        factor = factors[j % len(factors)]
        x = (lapack.dpotrs(*factor, load, lower=1) if symmetric else lapack.dgetrs(*factor, load))[
            0
        ]
        for _ in range(2):
            x -= basis[:j] @ x @ basis[:j]
        basis[j] = x / np.sqrt(x @ x)
        load = basis[j] @ mass
    return basis


def measure(size):
    """The ratios for matrices of this ``size``, by name."""
    rng = np.random.default_rng(0)
    G, H = rng.normal(size=(2, size, size))
    definite, mass = G @ G.T, H @ H.T / size + np.eye(size)
    unsymmetric = definite + G - G.T
    load = rng.normal(size=size)

    room, no_pivots = np.empty(cholesky_doubles(size)), np.empty(0, np.int32)
    assert arnoldi.factor_by_cholesky(mass, room)
    cholesky = lapack.dpotrf(mass.T, lower=1)[0]
    lu, pivots, _ = lapack.dgetrf(unsymmetric)
    flat_lu = lu.T.ravel()

    def whole_basis(operator, symmetric):
        expected = basis_by_lapack(operator, mass, load, symmetric)[:5]
        basis = KRYLOV.basis(operator, mass, load[None], symmetric)
        np.testing.assert_allclose(basis[:5], expected, atol=1e-8)
        assert len(basis) == KRYLOV.depth
        return (
            lambda: basis_by_lapack(operator, mass, load, symmetric),
            lambda: KRYLOV.basis(operator, mass, load[None], symmetric),
        )

    tasks = {
        "potrf": (
            lambda: lapack.dpotrf(mass.T, lower=1, clean=0),
            lambda: arnoldi.factor_by_cholesky(mass, room),
        ),
        "potrs": (
            lambda: lapack.dpotrs(cholesky, load, lower=1),
            lambda: arnoldi.substitute(room, no_pivots, load.copy()),
        ),
        "getrs": (
            lambda: lapack.dgetrs(lu, pivots, load),
            lambda: arnoldi.substitute(flat_lu, pivots, load.copy()),
        ),
        "symmetric basis": whole_basis(definite, symmetric=True),
        "other basis": whole_basis(unsymmetric, symmetric=False),
    }
    return {
        name: best_time(library) / best_time(kernel) for name, (library, kernel) in tasks.items()
    }


if __name__ == "__main__":
    for size in SIZES:
        ratios = ", ".join(f"{name} {ratio:.2f}" for name, ratio in measure(size).items())
        print(f"{size:>5} vectors: {ratios}", flush=True)
