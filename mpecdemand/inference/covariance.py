"""Weights, covariances and tests for moments that are sums, Q'xi, over orthonormal instruments."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.common.linear_algebra import lengths

KINDS = ("robust", "unadjusted", "cluster")
UNIDENTIFIED = 1e-7


def whitener(covariance: Array, kind: str, included: Mask) -> Array:
    """The matrix A with A'A the inverse of the covariance, so that the objective is a plain sum of squares.

    `included` marks the moments of exogenous regressors. A dummy for one row or cluster fits it exactly, which leaves
    a combination of those with no variance. Its own coefficient absorbs that, so any weight will do for it.
    """
    values, vectors = np.linalg.eigh(covariance)
    flat = ~(values > 1e-13 * values[-1])
    if flat.any() and not flat.all() and np.abs(vectors[~included][:, flat]).max(initial=0) < 1e-5:
        values[flat] = values[~flat].mean()
    elif flat.any():
        reason = "needs more clusters than instruments" if kind == "cluster" else "needs residuals that are not zero"
        raise InputError(
            f"The covariance of the {len(values)} moments is singular: {kind} weighting {reason}. "
            "Use steps=1, another weighting, or fewer instruments."
        )
    return vectors / np.sqrt(values) @ vectors.T


@dataclass(frozen=True)
class Sensitivity:
    """How estimates respond to their (weighted) moments, given the moments' Jacobian."""

    response: Array  # (parameters, moments)
    span: Array  # An orthonormal basis for the moments that the parameters can move.
    unidentified: Indices

    @classmethod
    def of(cls, jacobian: Array, directions: Array) -> "Sensitivity":
        """`directions`, (parameters, directions), spans the moves that the constraints allow, in natural units."""
        along = jacobian @ directions
        sizes = lengths(along)
        # A column of rounding errors must not be blown up to unit length.
        sizes = np.maximum(sizes, 1e-3 * sizes.max(initial=1e-3))
        left, values, right = np.linalg.svd(along / sizes)
        rank = int((values > UNIDENTIFIED).sum())
        response = (directions / sizes) @ (right[:rank].T / values[:rank]) @ left[:, :rank].T
        reach = np.linalg.norm(directions / sizes, axis=1)
        lost = np.linalg.norm((directions / sizes) @ right[rank:].T, axis=1) > 1e-3 * reach
        return cls(response, left[:, :rank], np.flatnonzero(lost))

    def covariance(self, moments: Array) -> Array:
        return self.response @ moments @ self.response.T

    def overidentification(self, moments: Array, covariance: Array) -> tuple[float, int]:
        """Hansen's statistic and its degrees of freedom, valid whatever the weights were."""
        rest = np.linalg.svd(self.span)[0][:, self.span.shape[1] :]
        spread, gaps = rest.T @ covariance @ rest, rest.T @ moments
        if rest.size == 0 or np.linalg.matrix_rank(spread, rtol=1e-12) < len(spread):
            return np.nan, rest.shape[1]
        return float(gaps @ np.linalg.solve(spread, gaps)), rest.shape[1]
