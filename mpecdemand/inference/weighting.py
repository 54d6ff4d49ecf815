"""GMM's steps, weights and inference, which several estimators share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_choice, require_count, require_flag
from mpecdemand.common.options import Checked
from mpecdemand.inference.moments import Moments
from mpecdemand.problem.problem import Problem
from mpecdemand.regression.covariance import KINDS, Sensitivity, whitener

MOST_ROUNDS = 200
SETTLED = 1e-7


@dataclass(frozen=True, kw_only=True)
class ErrorOptions(Checked):
    """Options for standard errors.

    Attributes
    ----------
    se
        "robust" to heteroskedasticity, "unadjusted", or "cluster", by the problem's `cluster`.
    small_sample
        Whether to multiply the covariance by N / (N - k), where k counts parameters and absorbed effects.
    """

    se: str = "robust"
    small_sample: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("se", self.se, KINDS)
        require_flag("small_sample", self.small_sample)

    def require_clusters(self, problem: Problem) -> None:
        if self.se == "cluster" and problem.clusters.max() == 0:
            raise InputError("Clustered errors need at least two clusters. Give cluster a finer column, or use robust.")


@dataclass(frozen=True, kw_only=True)
class GmmOptions(ErrorOptions):
    """Options for GMM's weights.

    Attributes
    ----------
    steps
        The number of GMM steps, the first with 2SLS weights, or "iterate" to go on until the estimates settle.
    weighting
        What the weights after the first step allow for: "robust", "unadjusted" or "cluster".
    """

    steps: int | str = 2
    weighting: str = "robust"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_rounds("steps", self.steps)
        require_choice("weighting", self.weighting, KINDS)


def require_rounds(option: str, rounds: object) -> None:
    if isinstance(rounds, str):
        require_choice(option, rounds, ["iterate"])
    else:
        require_count(option, rounds)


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


def efficient_weights(problem: Problem, moments: Moments, kind: str) -> Array:
    if moments.fit_exactly:  # Rounding errors have no covariance worth weighting by.
        return np.eye(len(moments.values))
    return whitener(moments.covariance(kind, problem.clusters, centred=True), kind)


def describe_weights(problem: Problem, options: GmmOptions, count: int) -> str:
    if count == 1:
        return "one step (2SLS weights)"
    within = f"robust within {problem.spec.cluster or problem.spec.market}"
    kind = {"robust": "robust to heteroskedasticity", "unadjusted": "homoskedastic", "cluster": within}[
        options.weighting
    ]
    return f"{'iterated, ' if options.steps == 'iterate' else ''}{count} steps, centred moments, {kind}"


@dataclass(frozen=True)
class Inference:
    cov: Array
    influence: Array
    unidentified: np.ndarray
    statistics: dict[str, float]

    @classmethod
    def of(
        cls,
        problem: Problem,
        options: ErrorOptions,
        stacked: Moments,
        slopes: Array,
        directions: Array,
        weights: Array | None = None,
        efficient: bool = True,
    ) -> "Inference":
        """`slopes` is the derivative of the moments in the parameters; `weights` is a root of the weight matrix."""
        transform, n = np.eye(len(slopes)) if weights is None else weights, len(problem.table)
        sensitivity = Sensitivity.of(transform @ slopes, directions)
        spread = transform @ stacked.covariance(options.se, problem.clusters) @ transform.T
        cov, moments = sensitivity.covariance(spread), transform @ stacked.values
        statistic, df = float(moments @ moments), len(moments) - sensitivity.span.shape[1]
        if weights is None or not efficient:
            statistic, df = sensitivity.overidentification(moments, spread)
        if options.small_sample:
            spare = n - sensitivity.span.shape[1] - problem.effects.count
            cov *= n / spare if spare > 0 else np.nan
        statistics = {"j_statistic": statistic, "j_df": df} if df > 0 and np.isfinite(statistic) else {}
        basis = stacked.parts[0].basis
        influence = basis @ -(sensitivity.response @ transform).T[: basis.shape[1]]
        return cls(cov, influence, sensitivity.unidentified, statistics)
