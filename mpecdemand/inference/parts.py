"""The two sorts of block that a vector of moments is stacked from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices


def summing_matrix(weights: Array, clusters: Indices) -> sparse.csr_array:
    """Return the sparse (clusters, rows) matrix that multiplies each row by its weight and sums within clusters."""
    return sparse.csr_array((weights, (clusters, np.arange(len(clusters)))))


@dataclass(frozen=True)
class RowMoments:
    """The moments Z'e: instruments times residuals, summed over the rows of the products table.

    Attributes
    ----------
    basis
        The instruments Z, (rows, moments). The weights of 2SLS take them to be orthonormal.
    residuals
        The residuals e, (rows,).
    n_included
        How many of the leading instruments are exogenous regressors too.
    jacobian
        A function that returns the Jacobian of the residuals, (rows, parameters). It is a function because the array
        is large and few callers need it. One who wants only the moments' covariance may leave it out.
    settled
        Whether a restriction holds these moments at a chosen value. They then count as met, but keep their noise.
    n_rows
        How many rows have a residual, if some have none and hold a zero in its place.
    """

    basis: Array
    residuals: Array
    n_included: int = 0
    jacobian: Callable[[], Any] = tuple
    settled: bool = False
    n_rows: int | None = None

    @property
    def size(self) -> int:
        """The number of moments."""
        return self.basis.shape[1]

    @property
    def values(self) -> Array:
        """The moments Z'e, (moments,), or zeros if they are settled."""
        return np.zeros(self.size) if self.settled else self.residuals @ self.basis

    def cluster_sums(self, clusters: Indices) -> Array:
        """Return each cluster's contribution to Z'e, as (clusters, moments)."""
        summing = summing_matrix(self.residuals, clusters)
        sums = np.empty((summing.shape[0], self.size))
        # One column at a time, since a sparse product would first copy a whole basis that is in Fortran order.
        for m, instrument in enumerate(self.basis.T):
            sums[:, m] = summing @ instrument
        return sums


@dataclass(frozen=True)
class SurveyPart:
    """Moments from a survey of consumers, which is another sample and so is independent of every other block.

    Attributes
    ----------
    values
        The gaps between the survey's statistics and the model's, (moments,).
    covariance
        Their sampling covariance, (moments, moments).
    jacobian
        A function that returns the Jacobian of the gaps, (moments, parameters).
    """

    values: Array
    covariance: Array
    jacobian: Callable[[], Any]

    @property
    def size(self) -> int:
        """The number of moments."""
        return len(self.values)


MomentPart = RowMoments | SurveyPart
