"""Roots and inverses of symmetric matrices, against SciPy's and against their definitions."""

import numpy as np
import pytest
from scipy import linalg

from mpecdemand.common.linear_algebra import Eigensystem, inverse_cholesky, semidefinite_cholesky, symmetric_power


def covariance(rank, size=5, seed=0):
    factor = np.random.default_rng(seed).standard_normal((size, rank))
    return factor @ factor.T


@pytest.mark.parametrize("exponent", [0.5, -0.5, -1])
def test_powers_of_a_stack_match_scipy(exponent):
    stack = np.array([covariance(9), 1e-20 * covariance(9, seed=1)])
    expected = [linalg.fractional_matrix_power(matrix, exponent) for matrix in stack]
    np.testing.assert_allclose(symmetric_power(stack, exponent), expected, rtol=1e-9)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_a_singular_matrix_has_its_rank_and_pseudo_inverse_in_any_units(size):
    matrix = covariance(3)
    system = Eigensystem.of(size * matrix)
    assert system.singular
    assert system.column_space.shape == (5, 3)
    np.testing.assert_allclose(matrix @ system.null_space, np.zeros((5, 2)), atol=1e-13)
    np.testing.assert_allclose(size * system.power(-1), linalg.pinv(matrix, rtol=1e-8), rtol=1e-9)


def test_zero_eigenvalues_can_be_replaced_or_judged_on_a_given_scale():
    filled = Eigensystem.of(np.diag([4.0, 0.0])).with_zeros_replaced(16.0)
    np.testing.assert_allclose(filled.power(-0.5), np.diag([0.5, 0.25]))
    assert not symmetric_power(1e-20 * covariance(9), -0.5, scale=1.0).any()
    assert not symmetric_power(np.zeros((2, 2)), -1).any()


def test_the_inverse_cholesky_factor_whitens_in_any_units_and_refuses_a_singular_matrix():
    units = 10.0 ** np.arange(-8, 12, 4)
    matrix = covariance(9) * np.outer(units, units)
    root = inverse_cholesky(matrix)
    np.testing.assert_allclose(root @ matrix @ root.T, np.eye(5), atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        inverse_cholesky(np.ones((2, 2)))


def test_the_semidefinite_factor_takes_singular_and_indefinite_matrices():
    np.testing.assert_allclose(semidefinite_cholesky(covariance(9)), linalg.cholesky(covariance(9), lower=True))
    lower = semidefinite_cholesky(covariance(2))
    np.testing.assert_allclose(lower @ lower.T, covariance(2), atol=1e-12)
    assert not lower[:, 2:].any()
    np.testing.assert_allclose(semidefinite_cholesky(np.diag([4.0, -1.0]), 0.25), np.diag([2.0, 0.5]))
