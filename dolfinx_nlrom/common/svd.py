"""A singular value decomposition that does not give up."""

import numpy as np
import scipy.linalg


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The thin U, s and V^T.

    LAPACK's quick routine can fail to converge where rows repeat. The slow one then takes over.
    """
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
