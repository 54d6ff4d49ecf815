"""Sample moments, stacked, with their joint covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.regression.rank import CHUNK_ROWS

EXACT_FIT = 1e-7


@dataclass(frozen=True)
class RowMoments:
    """basis'residuals: a sum over the rows of the products table.

    The first `n_included` instruments are regressors too. `slopes` gives the residuals' in the parameters.
    """

    basis: Array
    residuals: Array
    n_included: int = 0
    slopes: Callable[[], Any] = tuple
    settled: bool = False  # Whether they are held at a chosen value, and so count as met.
    n_rows: int | None = None  # Where some rows have no residual, how many have one.

    @property
    def values(self) -> Array:
        return self.residuals @ self.basis * (not self.settled)


Part = RowMoments


@dataclass(frozen=True)
class Moments:
    parts: list[RowMoments]

    @classmethod
    def of(cls, basis: Array, residuals: Array, n_included: int = 0, slopes: Callable[[], Any] = tuple) -> "Moments":
        return cls([RowMoments(basis, residuals, n_included, slopes)])

    @property
    def included(self) -> Mask:
        return np.concatenate([np.arange(part.basis.shape[1]) < part.n_included for part in self.parts])

    @property
    def values(self) -> Array:
        return np.concatenate([part.values for part in self.parts])

    @property
    def fit_exactly(self) -> bool:
        return all(np.abs(part.residuals).max() < EXACT_FIT for part in self.parts)

    def covariance(self, kind: str, clusters: Indices, centred: bool = False) -> Array:
        parts, n = self.parts, len(clusters)
        if kind == "unadjusted":
            # Each residual is scaled by its own count, which keeps the matrix positive semidefinite.
            scaled = [(part.basis, part.residuals / np.sqrt(part.n_rows or n)) for part in parts]
            return np.block([[a.T @ b * (u @ v) for b, v in scaled] for a, u in scaled])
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

    def varies(self, kind: str, clusters: Indices) -> bool:
        """Whether every combination of the moments has some variance."""
        values = np.linalg.eigvalsh(self.covariance(kind, clusters))
        return bool(not self.fit_exactly and values[0] > 1e-13 * values[-1])

    def cluster_sums(self, clusters: Indices) -> Array:
        columns = []
        for part in self.parts:
            summing = sparse.csr_array((part.residuals, (clusters, np.arange(len(clusters)))))
            columns += [summing @ column for column in part.basis.T]
        return np.column_stack(columns)
