"""Least squares on the rows of a sparse Jacobian."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpecdemand.common.arrays import Array

DENSE_SIZE = 200


def project(matrix: Any, vectors: Array) -> Array:
    """Project onto the matrix's null space."""
    return vectors - matrix.T @ least_squares(matrix, vectors)


def least_squares(matrix: Any, vectors: Array) -> Array:
    """The y that brings matrix'y nearest to `vectors`. The rows may be dependent."""
    m, n = matrix.shape
    if m == 0 or n == 0:
        return np.zeros((m, vectors.shape[1]))
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))[:, None]
    lengths[lengths == 0] = 1
    if max(m, n) <= DENSE_SIZE:
        return np.linalg.lstsq((matrix.toarray() / lengths).T, vectors, rcond=1e-11)[0] / lengths
    unit = sparse.diags_array(1 / lengths[:, 0]) @ matrix
    system = sparse.block_array([[sparse.eye_array(n), unit.T], [unit, -1e-13 * sparse.eye_array(m)]], format="csc")
    solve = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-4, options={"SymmetricMode": True}).solve
    y = np.zeros((m, vectors.shape[1]))
    for _ in range(4):  # Refinement undoes the regularisation.
        y += solve(np.vstack([vectors - unit.T @ y, np.zeros_like(y)]))[n:]
    return y / lengths
