"""Each kind of covariance, against its formula written out row by row."""

import numpy as np
import pytest

from mpecdemand.inference.kinds import ERROR_KINDS, WEIGHT_KINDS, covariance_kind
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.parts import RowMoments, SurveyPart

N_ROWS = 30
GENERATOR = np.random.default_rng(0)
CLUSTERS = GENERATOR.permutation(np.repeat(np.arange(5), [2, 4, 6, 8, 10]))
BLOCKS = [
    RowMoments(np.linalg.qr(GENERATOR.normal(size=(N_ROWS, size)))[0], GENERATOR.normal(1.0, size=N_ROWS))
    for size in (3, 2)
]


def correlated(name):
    """Return the (rows, rows) matrix of ones that marks which pairs of rows a kind lets be correlated."""
    return np.eye(N_ROWS) if name == "robust" else 1.0 * (CLUSTERS[:, None] == CLUSTERS)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("name", ["robust", "cluster", "jackknife"])
def test_robust_and_clustered_covariances_sum_over_the_correlated_pairs_of_rows(name, centred):
    terms = np.hstack([block.basis * block.residuals[:, None] for block in BLOCKS])
    if centred:
        terms -= terms.mean(axis=0)
    np.testing.assert_allclose(Moments(BLOCKS).covariance(name, CLUSTERS, centred), terms.T @ correlated(name) @ terms)


def test_the_unadjusted_covariance_is_that_of_three_stage_least_squares():
    residuals = np.array([block.residuals for block in BLOCKS])
    instruments = np.zeros((2 * N_ROWS, 5))
    instruments[:N_ROWS, :3] = BLOCKS[0].basis
    instruments[N_ROWS:, 3:] = BLOCKS[1].basis
    expected = instruments.T @ np.kron(residuals @ residuals.T / N_ROWS, np.eye(N_ROWS)) @ instruments
    np.testing.assert_allclose(Moments(BLOCKS).covariance("unadjusted", CLUSTERS), expected, atol=1e-14)


@pytest.mark.parametrize("name", ERROR_KINDS)
def test_the_first_stages_noise_is_the_mean_of_the_moments_covariances(name):
    basis = BLOCKS[0].basis
    errors = np.column_stack([block.residuals for block in BLOCKS])
    joint = Moments([RowMoments(basis, column) for column in errors.T]).covariance(name, CLUSTERS)
    traces = np.einsum("aibi->ab", joint.reshape(2, 3, 2, 3))
    np.testing.assert_allclose(covariance_kind(name).mean_moment_covariance(basis, errors, CLUSTERS), traces / 3)


@pytest.mark.parametrize("name", WEIGHT_KINDS)
def test_a_survey_between_two_blocks_keeps_its_place_and_is_independent_of_them(name):
    survey = SurveyPart(np.zeros(1), np.array([[7.0]]), tuple)
    covariance = Moments([BLOCKS[0], survey, BLOCKS[1]]).covariance(name, CLUSTERS)
    assert list(covariance[3]) == [0, 0, 0, 7, 0, 0]
    without = np.delete(np.delete(covariance, 3, axis=0), 3, axis=1)
    np.testing.assert_array_equal(without, Moments(BLOCKS).covariance(name, CLUSTERS))
