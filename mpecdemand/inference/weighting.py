"""GMM's options, steps and weight matrices, which several estimators share.

A weight matrix W is always held as a root A, with W = A'A, so that the objective g'Wg is the sum of squares |Ag|^2.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_choice, require_count_or, require_flag
from mpecdemand.common.linear_algebra import inverse_cholesky
from mpecdemand.common.options import Checked
from mpecdemand.data.problem.problem import Problem
from mpecdemand.inference.covariance import whitener
from mpecdemand.inference.kinds import CLUSTERED, ERROR_KINDS, WEIGHT_KINDS, CovarianceKind, covariance_kind
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.parts import SurveyPart

# An iteration has settled when no estimate moves by more than this fraction of its size plus its natural unit. It is a
# judgement: finer than the digits that a summary prints, and coarse enough for the error of each round's solve to pass.
SETTLED = 1e-7

# An iteration that has not settled after this many rounds is reported as not converged. That is enough for a gap of
# one to fall to `SETTLED` if each round leaves 92% of it. A slower iteration is hard to tell from one that cycles.
MOST_ROUNDS = 200


@dataclass(frozen=True, kw_only=True)
class ErrorOptions(Checked):
    """Options for standard errors.

    Parameters
    ----------
    se
        "robust" to heteroskedasticity, "unadjusted", "cluster" by the problem's `cluster`, or "jackknife" for few
        clusters. It also serves every test and interval.
    small_sample
        Whether to multiply the covariance by N / (N - k), where k counts parameters and absorbed effects.
    """

    se: str = "robust"
    small_sample: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("se", self.se, ERROR_KINDS)
        require_flag("small_sample", self.small_sample)

    @property
    def error_kind(self) -> CovarianceKind:
        """The kind of covariance that `se` names."""
        return covariance_kind(self.se)

    @property
    def kind(self) -> str:
        """The name of the moments' covariance behind the errors: `se` itself, or "cluster" for the jackknife."""
        return CLUSTERED.name if self.error_kind.clustered else self.se

    def require_clusters(self, problem: Problem) -> None:
        """Raise an `InputError` if the problem has too few clusters for these errors to be computed at all."""
        if self.error_kind.clustered and problem.clusters.max() + 1 < self.error_kind.fewest_clusters:
            raise InputError(
                "Clustered errors need at least two clusters, and the jackknife three. Give cluster a finer column, or "
                "use robust."
            )


@dataclass(frozen=True, kw_only=True)
class GmmOptions(ErrorOptions):
    """Options for GMM's weights.

    Parameters
    ----------
    steps
        The number of GMM steps, the first with 2SLS weights, or "iterate" to go on until the estimates settle.
        `mpec` also takes "continuous", for continuously updated weights.
    weighting
        What the weights after the first step allow for: "robust", "unadjusted" or "cluster".
    """

    steps: int | str = 2
    weighting: str = "robust"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count_or("steps", self.steps, "iterate", "continuous")
        require_choice("weighting", self.weighting, WEIGHT_KINDS)


@dataclass(frozen=True)
class Weighting:
    """The weights that gave some estimates, and how they were found, which the J test and the jackknife must know.

    Attributes
    ----------
    root
        A root of the weight matrix, with a column for each moment. None stands for the identity, which is 2SLS.
    kind
        If the weights are the inverse of the moments' covariance at consistent estimates, the name of its kind.
    steps
        The number of GMM steps that were taken.
    after_2sls
        Whether the first of those steps had 2SLS weights for the same instruments.
    """

    root: Array | None = None
    kind: str | None = None
    steps: int = 1
    after_2sls: bool = True

    @property
    def efficient_for(self) -> CovarianceKind | None:
        """The kind of covariance under which these weights are efficient, if there is one."""
        return None if self.kind is None else covariance_kind(self.kind)

    def root_for(self, n_moments: int) -> Array:
        """Return the root as a matrix, even where it is the identity."""
        return np.eye(n_moments) if self.root is None else self.root


class Rounds:
    """A counter for the rounds of an iteration, such as GMM's steps, which says when to stop.

    `limit` is a number of rounds, or "iterate" to go on until the estimates settle. `units` holds a natural size for
    each estimate, against which a move is judged where the estimate is near zero.

    Attributes
    ----------
    count
        The number of the current round, from 1.
    exhausted
        Whether "iterate" gave up, after `MOST_ROUNDS`, with the estimates still moving.
    """

    def __init__(self, limit: int | str, units: Array) -> None:
        self.limit = limit
        self.units = units
        self.count = 1
        self.exhausted = False
        self._previous: Array | None = None

    def each(self, estimates: Callable[[], Array]) -> Iterator[int]:
        """Yield the number of every round, the first included. `estimates` is called after each for its result."""
        yield self.count
        while self.another(estimates()):
            yield self.count

    def another(self, values: Array) -> bool:
        """Take the estimates of the round just ended, and return whether another is due. If so, it is counted."""
        if self.limit == "iterate":
            settled = self._has_settled(values)
            self._previous = values
            self.exhausted = not settled and self.count == MOST_ROUNDS
            due = not settled and not self.exhausted
        else:
            due = self.count < int(self.limit)
        if due:
            self.count += 1
        return due

    def _has_settled(self, values: Array) -> bool:
        """Return whether these estimates are those of the previous round, to within `SETTLED`."""
        if self._previous is None:
            return False
        return bool((np.abs(values - self._previous) <= SETTLED * (self.units + np.abs(values))).all())


def first_kind(problem: Problem, given: str | None) -> str:
    """Return the first step's weights, "2sls" or "start": those `given` as `first_weights`, or else the default.

    2SLS weights say nothing of how a survey should count beside the products table. So with surveys the default is the
    inverse covariance at the starting values.
    """
    return given or ("start" if problem.spec.surveys else "2sls")


def efficient_weights(problem: Problem, moments: Moments, kind: str | CovarianceKind) -> Array:
    """Return a root, (moments, moments), of the inverse of the moments' centred covariance of this kind."""
    if moments.fit_exactly:  # Rounding errors have no covariance worth weighting by.
        return plain_weights(moments)
    covariance = moments.covariance(kind, problem.clusters, centred=True)
    # Without scaling, a block in small units would look singular beside one in large units.
    sizes = moments.sizes(covariance)
    return whitener(covariance / np.outer(sizes, sizes), kind, moments.included) / sizes


def plain_weights(moments: Moments) -> Array:
    """Return a root of block-diagonal weights: 2SLS for each block of rows, and each survey's inverse covariance."""
    roots = [
        inverse_cholesky(part.covariance) if isinstance(part, SurveyPart) else np.eye(part.size)
        for part in moments.parts
    ]
    return block_diag(*roots)


def describe_weights(problem: Problem, options: GmmOptions, count: int) -> str:
    """Return the summary's line about the weights of a fit that took `count` steps."""
    if count == 1:
        return "one step (2SLS weights)"
    allowance = covariance_kind(options.weighting).describe_weights(problem.spec.cluster or problem.spec.market)
    if options.steps == "continuous":
        return f"continuously updated, {allowance}"
    steps = f"iterated, {count} steps" if options.steps == "iterate" else f"{count} steps"
    return f"{steps}, centred moments, {allowance}"
