"""Least squares on the rows of a sparse Jacobian, and projection onto the directions that those rows allow."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.solver.bridge.sparsity import entry_rows, summed, with_entries

# A matrix with at most this many rows and columns is solved densely. That finds dependent rows reliably, and at this
# size its cubic cost is still small.
DENSE_SIZE = 200
# In the dense solve, unit rows count as dependent below this relative singular value. It is a judgement: far enough
# above rounding error that a row given twice is seen as such, and far below any tolerance of a solve.
DEPENDENT = 1e-11
# The sparse solve adds this ridge, so that dependent rows cannot make it singular. It is a few hundred times the
# machine's precision, and so is not lost when it is added to numbers near 1.
RIDGE = 1e-13
# Each solve on the last one's residual multiplies the ridge's bias by RIDGE / (s^2 + RIDGE), for a singular value s.
# After four, that leaves about 1e-12 of it at s = 1e-5.
REFINEMENTS = 4
# SuperLU keeps a diagonal pivot that is at least this share of the largest in its column. A small share preserves the
# ordering that limits fill, at a cost in accuracy that the refinements recover.
DIAGONAL_PIVOT_SHARE = 1e-4
# Elimination gives way to least squares if a pivot of the unit rows is below this, or if it magnifies a move by more
# than the inverse. It would then lose over six of its sixteen digits, and callers count a rank at 1e-9.
SMALLEST_PIVOT = 1e-6


def project(matrix: Any, vectors: Array) -> Array:
    """Return the projection of each column of `vectors` onto the null space of a CSR matrix."""
    if max(matrix.shape) > DENSE_SIZE:
        projected = _project_by_elimination(matrix, vectors)
        if projected is not None:
            return projected
    return vectors - matrix.T @ least_squares(matrix, vectors)


def least_squares(matrix: Any, vectors: Array) -> Array:
    """Return the y that brings matrix'y nearest to `vectors`, for a CSR matrix whose rows may be dependent.

    With a matrix of shape (m, n) and vectors of shape (n, k), y has shape (m, k).
    """
    m, n = matrix.shape
    if m == 0 or n == 0:
        return np.zeros((m, vectors.shape[1]))
    unit, lengths = _unit_rows(matrix)
    if max(m, n) <= DENSE_SIZE:
        return np.linalg.lstsq(unit.toarray().T, vectors, rcond=DEPENDENT)[0] / lengths[:, None]

    # The augmented system for the residual and y stays sparse, where one dense column would fill matrix matrix'.
    system = sparse.block_array([[sparse.eye_array(n), unit.T], [unit, -RIDGE * sparse.eye_array(m)]], format="csc")
    factors = splu(
        system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=DIAGONAL_PIVOT_SHARE, options={"SymmetricMode": True}
    )
    y = np.zeros((m, vectors.shape[1]))
    for _ in range(REFINEMENTS):
        y += factors.solve(np.vstack([vectors - unit.T @ y, np.zeros_like(y)]))[n:]
    return y / lengths[:, None]


def _unit_rows(matrix: Any) -> tuple[Any, Array]:
    """Return the matrix with each row divided by its length, and those lengths. An empty row's counts as 1."""
    rows = entry_rows(matrix)
    lengths = np.sqrt(summed(rows, matrix.data**2, matrix.shape[0]))
    lengths[lengths == 0] = 1
    return with_entries(matrix, matrix.data / lengths[rows]), lengths


def _project_by_elimination(matrix: Any, vectors: Array) -> Array | None:
    """Project as `project` does if the rows determine all the variables that `vectors` leave at zero, or return None.

    That is the structure of an MPEC: the vectors move a few parameters, and there is one equation for each of the
    many other variables. Solving those equations takes one square factorisation of half the augmented system's order.
    Rows that hold only parameters are restrictions, and are imposed afterward in the parameters' small dimension.
    """
    is_parameter: Array = np.count_nonzero(vectors, axis=1) > 0
    is_equation = summed(entry_rows(matrix), ~is_parameter[matrix.indices], matrix.shape[0]) > 0
    if not 0 < is_equation.sum() == (~is_parameter).sum() or not 0 < is_parameter.sum() <= DENSE_SIZE:
        return None
    basis = _null_space(matrix if is_equation.all() else matrix[is_equation], is_parameter)
    if basis is None:
        return None
    coordinates = basis.T @ vectors
    if not is_equation.all():
        restrictions = sparse.csr_array(matrix[~is_equation] @ basis)
        coordinates -= restrictions.T @ least_squares(restrictions, coordinates)
    return basis @ coordinates


def _null_space(equations: Any, is_parameter: Mask) -> Array | None:
    """Return an orthonormal basis of the null space of [A B], or None if the square B is nearly singular.

    A is the parameters' columns. The null space is spanned by the columns of [I; -B^-1 A].
    """
    unit, _ = _unit_rows(equations)
    try:
        # B has a block for each market and a few dense rows, the moments. In B' those are dense columns, which
        # SuperLU's ordering puts last, so that its exchanges of rows stay within the blocks.
        factors = splu(unit[:, ~is_parameter].T)
    except RuntimeError:  # B is exactly singular.
        return None
    if np.abs(factors.U.diagonal()).min() < SMALLEST_PIVOT:
        return None
    responses = -factors.solve(unit[:, is_parameter].toarray(), trans="T")
    if not np.abs(responses).max() < 1 / SMALLEST_PIVOT:
        return None
    directions = np.empty((len(is_parameter), responses.shape[1]))
    directions[is_parameter] = np.eye(responses.shape[1])
    directions[~is_parameter] = responses
    return np.linalg.qr(directions)[0]
