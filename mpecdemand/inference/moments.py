"""Sample moments, stacked from their blocks, with their joint covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.linear_algebra import Eigensystem
from mpecdemand.inference.kinds import CovarianceKind, covariance_kind
from mpecdemand.inference.parts import MomentPart, RowMoments, SurveyPart

# The model fits exactly, as on data simulated without noise, when no residual is this large. Residuals then hold only
# the errors of the solver and the inversion, whose covariance says nothing about the data. It is a judgement: above
# those errors, and far below any real unobserved quality, which is measured in units of the logit error.
EXACT_FIT = 1e-7

# The least size that `Moments.sizes` gives, so that dividing by the product of two, 1e-300, does not overflow.
SMALLEST_SIZE = 1e-150


@dataclass(frozen=True)
class Moments:
    """The vector of all an estimator's moments at one value of the parameters, in the order of its `parts`."""

    parts: Sequence[MomentPart]

    @classmethod
    def of(cls, basis: Array, residuals: Array, n_included: int = 0, jacobian: Callable[[], Any] = tuple) -> "Moments":
        """Return the moments of a single equation. The arguments are those of `RowMoments`."""
        return cls([RowMoments(basis, residuals, n_included, jacobian)])

    @property
    def rows(self) -> list[RowMoments]:
        """The blocks that are sums over the rows of the products table."""
        return [part for part in self.parts if isinstance(part, RowMoments)]

    @property
    def surveys(self) -> list[SurveyPart]:
        """The blocks that come from surveys."""
        return [part for part in self.parts if isinstance(part, SurveyPart)]

    @property
    def values(self) -> Array:
        """The stacked moments, (moments,)."""
        return np.concatenate([part.values for part in self.parts])

    @property
    def on_rows(self) -> Mask:
        """Which of the stacked moments are sums over rows, and not from a survey."""
        return np.concatenate([np.full(part.size, isinstance(part, RowMoments)) for part in self.parts])

    @property
    def included(self) -> Mask:
        """Which of the stacked moments have an exogenous regressor as their instrument."""
        counts = [part.n_included if isinstance(part, RowMoments) else 0 for part in self.parts]
        return np.concatenate([np.arange(part.size) < count for part, count in zip(self.parts, counts, strict=True)])

    @property
    def fit_exactly(self) -> bool:
        """Whether every residual is zero, but for numerical error."""
        return all(np.abs(part.residuals).max() < EXACT_FIT for part in self.rows)

    def covariance(self, kind: str | CovarianceKind, clusters: Indices, centred: bool = False) -> Array:
        """Return the covariance of the stacked moments, (moments, moments).

        That of the sums over rows follows `kind`, as `CovarianceKind.covariance` describes. Each survey brings its own,
        and is uncorrelated with everything else.
        """
        of_rows = covariance_kind(kind).covariance(self.rows, clusters, centred)
        if not self.surveys:
            return of_rows
        return self.interleave(of_rows, block_diag(*(part.covariance for part in self.surveys)))

    def interleave(self, for_rows: Array, for_surveys: Array) -> Array:
        """Return the square matrix over all the moments that has these two blocks, and zeros between them."""
        on_rows = self.on_rows
        matrix = np.zeros((len(on_rows), len(on_rows)))
        matrix[np.ix_(on_rows, on_rows)] = for_rows
        matrix[np.ix_(~on_rows, ~on_rows)] = for_surveys
        return matrix

    def sizes(self, covariance: Array) -> Array:
        """Return a positive scale for each moment, by which to bring blocks in different units to a common one.

        A survey's moment has its own standard deviation. A block of rows shares the root of its mean variance, since
        one of its moments may have no variance, and rounding error must not be scaled up to look like some.
        """
        ends = np.cumsum([part.size for part in self.parts])
        variances = []
        for part, diagonal in zip(self.parts, np.split(np.diag(covariance), ends[:-1]), strict=True):
            pooled = isinstance(part, RowMoments) and part.size > 0
            variances.append(np.full(part.size, diagonal.mean()) if pooled else diagonal)
        return np.sqrt(np.concatenate(variances)).clip(SMALLEST_SIZE)

    def varies(self, kind: str | CovarianceKind, clusters: Indices) -> bool:
        """Return whether every combination of the moments has some variance, so that their covariance is invertible."""
        return not self.fit_exactly and not Eigensystem.of(self.covariance(kind, clusters)).singular
