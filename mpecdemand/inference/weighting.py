"""GMM's steps, weights and inference, which several estimators share."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_choice, require_count, require_flag
from mpecdemand.common.options import Checked
from mpecdemand.problem.problem import Problem
from mpecdemand.regression.covariance import KINDS, Sensitivity, moment_covariance, whitener

MOST_ROUNDS = 200
SETTLED = 1e-7
EXACT_FIT = 1e-7


@dataclass(frozen=True, kw_only=True)
class ErrorOptions(Checked):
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


def efficient_weights(problem: Problem, basis: Array, residuals: Array, kind: str) -> Array:
    if np.abs(residuals).max() < EXACT_FIT:  # Rounding errors have no covariance worth weighting by.
        return np.eye(basis.shape[1])
    return whitener(moment_covariance(basis, residuals, kind, problem.clusters, centred=True), kind)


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
        basis: Array,
        residuals: Array,
        slopes: Array,
        directions: Array,
        weights: Array | None = None,
        efficient: bool = True,
    ) -> "Inference":
        """`slopes` is the derivative of basis'residuals in the parameters; `weights` is a root of the weight matrix."""
        transform = np.eye(basis.shape[1]) if weights is None else weights
        sensitivity = Sensitivity.of(transform @ slopes, directions)
        spread = transform @ moment_covariance(basis, residuals, options.se, problem.clusters) @ transform.T
        cov, moments = sensitivity.covariance(spread), transform @ (residuals @ basis)
        statistic, df = float(moments @ moments), len(moments) - sensitivity.span.shape[1]
        if weights is None or not efficient:
            statistic, df = sensitivity.overidentification(moments, spread)
        if options.small_sample:
            spare = len(residuals) - sensitivity.span.shape[1] - problem.effects.count
            cov *= len(residuals) / spare if spare > 0 else np.nan
        statistics = {"j_statistic": statistic, "j_df": df} if df > 0 and np.isfinite(statistic) else {}
        return cls(cov, basis @ -(sensitivity.response @ transform).T, sensitivity.unidentified, statistics)
