"""What follows from the moments' covariance: efficient weights, the estimates' covariance, and Hansen's J."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.common.linear_algebra import Eigensystem, lengths
from mpecdemand.inference.kinds import CovarianceKind, covariance_kind

# A unit vector of moments involves only exogenous regressors if its other entries are all below this. A computed
# eigenvector errs by about 1e-16 over its eigenvalue's relative distance from the rest, so this leaves room for
# eigenvalues as close as 1e-11. A real involvement of the other instruments would be far larger.
NEGLIGIBLE_ENTRY = 1e-5

# A combination of parameters is not identified if its singular value in the Jacobian, whose columns have unit length,
# is at most this. Its standard error would be ten million times that of a parameter estimated alone. It is a judgement:
# a larger cut-off would hide weak identification, which a large error reports better, and a smaller one would take the
# Jacobian's numerical error for information.
UNIDENTIFIED = 1e-7

# Before that test, a column shorter than this fraction of the longest is scaled as if it were that long. Otherwise a
# column of rounding errors would be blown up to unit length, and pass. With `UNIDENTIFIED`, it means that a parameter
# is lost once it moves the moments by 1e-10 of what the most influential one does, each in its natural unit.
SHORTEST_COLUMN = 1e-3

# The longest column is itself taken to be at least this long, in case every column is rounding error.
SHORTEST_REFERENCE = 1e-3

# A parameter is named as not identified if more than this fraction of its freedom lies along combinations that are not.
# It is a judgement, well above the error in the singular vectors and well below a real part in the combination.
LOST_FRACTION = 1e-3


def whitener(covariance: Array, kind: str | CovarianceKind, included: Mask) -> Array:
    """Return the symmetric A with A'A the inverse of `covariance`, so that GMM's objective is a plain sum of squares.

    `included` marks the moments of exogenous regressors. A dummy for one row or cluster fits it exactly, which leaves a
    combination of those moments with no variance. The dummy's coefficient absorbs that combination, so any weight will
    do for it, and it gets an average one. Any other singularity raises an `InputError`, which `kind` helps to word.
    """
    system = Eigensystem.of(covariance)
    if not system.singular:
        return system.power(-0.5)
    only_included = np.abs(system.null_space[~included]).max(initial=0) < NEGLIGIBLE_ENTRY
    if only_included and system.positive.any():
        return system.with_zeros_replaced(system.eigenvalues[system.positive].mean()).power(-0.5)
    kind = covariance_kind(kind)
    raise InputError(
        f"The covariance of the {len(covariance)} moments is singular: {kind.name} weighting {kind.requirement}. "
        "Use steps=1, another weighting, or fewer instruments."
    )


@dataclass(frozen=True)
class Sensitivity:
    """How estimates that minimise a sum of squared moments respond to those moments, to first order.

    With G the Jacobian of the weighted moments and D the moves that the restrictions allow, a change dg in those
    moments moves the estimates by -D (GD)^+ dg, where ^+ is the pseudo-inverse. Without restrictions that is the usual
    -(G'G)^-1 G' dg.

    Attributes
    ----------
    response
        D (GD)^+, as (parameters, moments).
    span
        An orthonormal basis, (moments, rank), for the changes in the moments that the parameters can make.
    unidentified
        The indices of the parameters that can move without moving the moments.
    """

    response: Array
    span: Array
    unidentified: Indices

    @classmethod
    def of(cls, jacobian: Array, directions: Array) -> "Sensitivity":
        """Return the sensitivity for the weighted moments' `jacobian`, (moments, parameters).

        The columns of `directions`, (parameters, directions), span the moves that the restrictions allow. Each should
        be of a natural size, one that moves utility by about one, since their effects on the moments are compared.
        """
        along = jacobian @ directions
        sizes = lengths(along)
        sizes = np.maximum(sizes, SHORTEST_COLUMN * sizes.max(initial=SHORTEST_REFERENCE))
        scaled_directions = directions / sizes
        left, singular_values, right = np.linalg.svd(along / sizes)
        rank = int((singular_values > UNIDENTIFIED).sum())
        response = scaled_directions @ (right[:rank].T / singular_values[:rank]) @ left[:, :rank].T

        freedom = np.linalg.norm(scaled_directions, axis=1)
        undetermined = np.linalg.norm(scaled_directions @ right[rank:].T, axis=1)
        return cls(response, left[:, :rank], np.flatnonzero(undetermined > LOST_FRACTION * freedom))

    @property
    def rank(self) -> int:
        """The number of independent combinations of the parameters that the moments determine."""
        return self.span.shape[1]

    def covariance(self, moment_covariance: Array) -> Array:
        """Return the sandwich covariance of the estimates, given the covariance of the weighted moments."""
        return self.response @ moment_covariance @ self.response.T

    def overidentification(self, moments: Array, covariance: Array) -> tuple[float, int]:
        """Return Hansen's J and its degrees of freedom, given the weighted moments g and their covariance S.

        With U a basis for the combinations of moments that the parameters cannot move, J = g'U (U'SU)^-1 U'g. This is
        the least value of the efficient objective in the model made linear at the estimates, so it is chi-squared
        whatever the weights were. It is NaN if there are no such combinations, or if U'SU is singular.
        """
        unmoved = np.linalg.svd(self.span)[0][:, self.rank :]
        degrees_of_freedom = unmoved.shape[1]
        gaps = unmoved.T @ moments
        gap_covariance = unmoved.T @ covariance @ unmoved
        if not degrees_of_freedom or Eigensystem.of(gap_covariance).singular:
            return np.nan, degrees_of_freedom
        return float(gaps @ np.linalg.solve(gap_covariance, gaps)), degrees_of_freedom
