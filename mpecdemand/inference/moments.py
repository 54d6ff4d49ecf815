"""Sample moments, stacked, with their joint covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.linear_algebra import CHUNK_ROWS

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


@dataclass(frozen=True)
class SurveyPart:
    """Moments from another sample, and so independent of all the rest. `slopes` gives theirs in the parameters."""

    values: Array
    covariance: Array
    slopes: Callable[[], Any]


Part = RowMoments | SurveyPart


@dataclass(frozen=True)
class Moments:
    parts: Sequence[Part]

    @classmethod
    def of(cls, basis: Array, residuals: Array, n_included: int = 0, slopes: Callable[[], Any] = tuple) -> "Moments":
        return cls([RowMoments(basis, residuals, n_included, slopes)])

    @property
    def included(self) -> Mask:
        return np.concatenate([np.arange(len(part.values)) < getattr(part, "n_included", 0) for part in self.parts])

    @property
    def rows(self) -> list[RowMoments]:
        return [part for part in self.parts if isinstance(part, RowMoments)]

    @property
    def surveys(self) -> list[SurveyPart]:
        return [part for part in self.parts if isinstance(part, SurveyPart)]

    @property
    def on_rows(self) -> Mask:
        return np.concatenate([np.full(len(part.values), isinstance(part, RowMoments)) for part in self.parts])

    def sizes(self, covariance: Array) -> Array:
        """A standard deviation for each moment. A block of rows shares one, since some of its own may be zero."""
        own = np.split(np.diag(covariance), np.cumsum([len(part.values) for part in self.parts])[:-1])
        pooled = [
            v if isinstance(p, SurveyPart) else np.full(len(v), v.sum() / max(len(v), 1))
            for p, v in zip(self.parts, own, strict=True)
        ]
        return np.sqrt(np.concatenate(pooled)).clip(1e-150)

    @property
    def values(self) -> Array:
        return np.concatenate([part.values for part in self.parts])

    @property
    def fit_exactly(self) -> bool:
        return all(np.abs(part.residuals).max() < EXACT_FIT for part in self.rows)

    def covariance(self, kind: str, clusters: Indices, centred: bool = False) -> Array:
        if self.surveys:
            own, covariance = self.on_rows, np.zeros((len(self.on_rows),) * 2)
            covariance[np.ix_(own, own)] = Moments(self.rows).covariance(kind, clusters, centred)
            covariance[np.ix_(~own, ~own)] = block_diag(*(part.covariance for part in self.surveys))
            return covariance
        parts, n = self.rows, len(clusters)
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
        for part in self.rows:
            summing = sparse.csr_array((part.residuals, (clusters, np.arange(len(clusters)))))
            columns += [summing @ column for column in part.basis.T]
        return np.column_stack(columns) if columns else np.empty((clusters.max() + 1, 0))
