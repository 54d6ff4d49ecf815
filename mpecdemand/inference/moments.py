"""Sample moments, stacked, with their joint covariance."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.regression.rank import CHUNK_ROWS

EXACT_FIT = 1e-7


@dataclass(frozen=True)
class RowMoments:
    """basis'residuals: a sum over the rows of the products table."""

    basis: Array
    residuals: Array

    @property
    def values(self) -> Array:
        return self.residuals @ self.basis


@dataclass(frozen=True)
class Moments:
    parts: list[RowMoments]

    @classmethod
    def of(cls, basis: Array, residuals: Array) -> "Moments":
        return cls([RowMoments(basis, residuals)])

    @property
    def values(self) -> Array:
        return np.concatenate([part.values for part in self.parts])

    @property
    def fit_exactly(self) -> bool:
        return all(np.abs(part.residuals).max() < EXACT_FIT for part in self.parts)

    def covariance(self, kind: str, clusters: Indices, centred: bool = False) -> Array:
        parts, n = self.parts, len(clusters)
        if kind == "unadjusted":
            return np.block([[a.basis.T @ b.basis * (a.residuals @ b.residuals / n) for b in parts] for a in parts])
        mean = self.values / n * centred
        if kind == "cluster":
            sums = self.cluster_sums(clusters) - np.outer(np.bincount(clusters), mean)
            return sums.T @ sums
        covariance = -n * np.outer(mean, mean)
        for start in range(0, n, CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            terms = np.hstack([part.basis[rows] * part.residuals[rows, None] for part in parts])
            covariance += terms.T @ terms
        return covariance

    def cluster_sums(self, clusters: Indices) -> Array:
        columns = []
        for part in self.parts:
            summing = sparse.csr_array((part.residuals, (clusters, np.arange(len(clusters)))))
            columns += [summing @ column for column in part.basis.T]
        return np.column_stack(columns)
