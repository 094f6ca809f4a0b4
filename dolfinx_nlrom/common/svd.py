"""A singular value decomposition that does not give up."""

import numpy as np
import scipy.linalg


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return U, s and V^T with ``matrix = U @ diag(s) @ V^T``, in the order of ``np.linalg.svd``.

    For a matrix (m, n) and k = min(m, n), their shapes are (m, k), (k,) and (k, n). LAPACK's quick
    routine, gesdd, can fail to converge where rows repeat. The slow one, gesvd, then takes over.
    """
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
