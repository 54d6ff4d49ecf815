"""GMM's steps, weights and inference, which several estimators share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_choice, require_count_or, require_flag
from mpecdemand.common.options import Checked
from mpecdemand.data.problem.problem import Problem
from mpecdemand.inference.covariance import KINDS, whitener
from mpecdemand.inference.moments import Moments, SurveyPart

MOST_ROUNDS = 200
SETTLED = 1e-7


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
        require_choice("se", self.se, [*KINDS, "jackknife"])
        require_flag("small_sample", self.small_sample)

    @property
    def kind(self) -> str:
        """Of the moments' covariance."""
        return "cluster" if self.se == "jackknife" else self.se

    def require_clusters(self, problem: Problem) -> None:
        if self.kind == "cluster" and problem.clusters.max() < 1 + (self.se == "jackknife"):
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
        require_choice("weighting", self.weighting, KINDS)


@dataclass(frozen=True)
class Weighting:
    """`root` is a root of the weight matrix. If it is an inverse covariance, `kind` says which, after `steps` steps."""

    root: Array | None = None
    kind: str | None = None
    steps: int = 1
    after_2sls: bool = True  # Whether the first of those steps had 2SLS weights for the same instruments.


class Rounds:
    """Counts rounds up to a number, or for "iterate" until the estimates settle."""

    def __init__(self, limit: int | str, units: Array) -> None:
        self.limit, self.units, self.count, self.exhausted = limit, units, 1, False
        self._last: Array | None = None

    def each(self, estimates: Callable[[], Array]) -> Iterator[int]:
        """Every round's number, the first included."""
        yield self.count
        while self.another(estimates()):
            yield self.count

    def another(self, values: Array) -> bool:
        if self.limit == "iterate":
            settled = (
                self._last is not None
                and (np.abs(values - self._last) <= SETTLED * (self.units + np.abs(values))).all()
            )
            self._last, self.exhausted = values, not settled and self.count == MOST_ROUNDS
            going_on = not settled and not self.exhausted
        else:
            going_on = self.count < int(self.limit)
        self.count += going_on
        return going_on


def first_kind(problem: Problem, given: str | None) -> str:
    """Of the first step's weights."""
    return given or ("start" if problem.spec.surveys else "2sls")


def efficient_weights(problem: Problem, moments: Moments, kind: str) -> Array:
    if moments.fit_exactly:  # Rounding errors have no covariance worth weighting by.
        return plain_weights(moments)
    covariance = moments.covariance(kind, problem.clusters, centred=True)
    sizes = moments.sizes(covariance)
    return whitener(covariance / np.outer(sizes, sizes), kind, moments.included) / sizes


def plain_weights(moments: Moments) -> Array:
    """2SLS for each block of rows, and the inverse covariance for each survey."""
    roots = [
        np.linalg.inv(np.linalg.cholesky(part.covariance)) if isinstance(part, SurveyPart) else np.eye(len(part.values))
        for part in moments.parts
    ]
    return block_diag(*roots)


def describe_weights(problem: Problem, options: GmmOptions, count: int) -> str:
    if count == 1:
        return "one step (2SLS weights)"
    within = f"robust within {problem.spec.cluster or problem.spec.market}"
    kind = {"robust": "robust to heteroskedasticity", "unadjusted": "homoskedastic", "cluster": within}[
        options.weighting
    ]
    if options.steps == "continuous":
        return f"continuously updated, {kind}"
    return f"{'iterated, ' if options.steps == 'iterate' else ''}{count} steps, centred moments, {kind}"
