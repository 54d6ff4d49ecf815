"""A confidence set that needs no point identification, by the moment selection of Andrews and Shi.

Section 4.3 of Gandhi, Lu and Shi points to it. A point is accepted if its criterion is under a critical value that is
simulated there. That value is not smooth in the parameters, so each end of an interval is found by a walk along the
parameter's profile, and not by the solver.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing, warn
from mpecdemand.common.smooth import WarmStart
from mpecdemand.common.smooth_algebra import WeightedSums
from mpecdemand.common.threads import block_threads
from mpecdemand.estimators.bounds.cubes import build_cubes
from mpecdemand.estimators.bounds.descent import Descent
from mpecdemand.estimators.bounds.inequalities import Inequalities, effect_dummies
from mpecdemand.estimators.bounds.laplace import Laplace
from mpecdemand.estimators.shocks.residuals import Residual
from mpecdemand.inference.profile_walk import Probe, interpolate_edge, walk_out
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.output.results.intervals import require_level
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.results import Results

# The simulated criteria behind each critical value. With these, a 95% quantile's true level has a standard error of
# about one point. Every probe's work grows in proportion.
DRAWS = 400
# The simulation takes sums over clusters to be normal, and the shift below divides by log log n. Both need some n.
LEAST_CLUSTERS = 10
# Andrews and Shi's tuning, for n clusters. An inequality clearly holds if its mean is over sqrt(0.3 log n) standard
# errors, and its simulated mean is then shifted up by sqrt(0.4 log n / log log n) standard errors.
SELECTION_THRESHOLD = 0.3
SELECTION_SHIFT = 0.4
# A walk starts this far from the estimate, in utility, and each step goes `GROWTH` times as far as the last. Faster
# growth takes fewer steps, and leaves a wider bracket.
FIRST_STEP = 0.1
GROWTH = 3.0
# A walk that is still accepted past these distances, in utility, has no end short of the parameter's limit. The
# distance is shorter for a taste, since the shares are slow to invert at large spreads.
FAR_FOR_LINEAR = 1e3
FAR_FOR_TASTES = 30.0
# An end is found to this fraction of its distance from the estimate. The critical value is itself only simulated, so
# more probes would buy little.
PRECISION = 0.02


class _SelectionTest:
    """The test of one point, which is the parameters followed by the fixed effects, and the profiles of that test.

    It is rebuilt from the fit's problem and options, so it knows of no edits to the model but `limits`, the least and
    the greatest value of each parameter.
    """

    def __init__(self, fit: Results, level: float, limits: tuple[Array, Array]) -> None:
        problem = fit.problem
        options = fit.options
        iota = fit.statistics["iota"]
        laplace = Laplace.of(problem)
        cubes = build_cubes(problem, options["continuous"], options["discrete"], options["r_max"])
        self.problem = problem
        self.level = level
        self.limits = limits
        self.dummies, _ = effect_dummies(problem)
        self.up, self.down = laplace.gaps(iota)
        self.inequalities = Inequalities.of(cubes, self.dummies, laplace, iota)
        utilities = MeanUtilities(problem.markets, laplace.shares, hasty=True, first=problem.n_beta)
        self.xi = Residual(utilities, problem.x, range(problem.n_beta))
        self.means = WeightedSums(self.inequalities.means, self.xi)
        self.warm_start = WarmStart()
        self.n_clusters = int(problem.clusters.max()) + 1
        # Every point uses the same draws. Centring them has the effect of centring the clusters' sums.
        multipliers = np.random.default_rng(options["seed"]).standard_normal((self.n_clusters, DRAWS))
        self.multipliers = multipliers - multipliers.mean(axis=0)

    def excess(self, point: Array) -> float:
        """Return the root of the criterion less the root of its critical value, which is positive for a rejection.

        The square roots make this nearly linear along a profile.
        """
        inequalities = self.inequalities
        parameters, effects = np.split(point, [len(self.problem.parameters)])
        xi = self.warm_start.evaluate(self.xi, parameters).value - self.dummies @ effects
        criterion = inequalities.weights @ inequalities.violations(inequalities.means @ xi) ** 2
        simulated = self._simulated_criteria(xi + self.up) + self._simulated_criteria(self.down - xi)
        return float(np.sqrt(criterion) - np.sqrt(np.quantile(simulated, self.level)))

    def _simulated_criteria(self, margins: Array) -> Array:
        """Return draws, (DRAWS,), of one side's part of the criterion, as it would be if the point were true.

        `margins`, (rows,), should have a mean of at least zero in every cube.
        """
        n = self.n_clusters
        by_cluster = sparse.csr_array((margins, self.problem.clusters, np.arange(len(margins) + 1)))
        sums = self.inequalities.means @ by_cluster  # (cubes, clusters): each cluster's part of each cube's mean.
        means = sums.sum(axis=1)
        errors = np.sqrt(np.maximum(sums.multiply(sums).sum(axis=1) - means**2 / n, 0))
        clearly_holds = means > np.sqrt(SELECTION_THRESHOLD * np.log(n)) * errors
        shifts = np.sqrt(SELECTION_SHIFT * np.log(n) / np.log(np.log(n))) * errors * clearly_holds
        draws = sums @ self.multipliers + shifts[:, None]
        return self.inequalities.weights @ np.minimum(draws, 0) ** 2

    def least_point(self, start: Array, limits: tuple[Array, Array]) -> Array:
        """Return the point at which a descent of the criterion from `start` ends, within limits on the parameters."""
        descent = Descent(self.inequalities, self.means, self.problem, limits, substitutes={}, hasty=True)
        point, _ = descent.run(start, self.warm_start)
        return point

    def probe(self, index: int, number: float, start: Array) -> Probe:
        """Return the verdict at the criterion's least point with one parameter held at a number."""
        lower, upper = (limits.copy() for limits in self.limits)
        lower[index] = upper[index] = number
        try:
            point = self.least_point(start, (lower, upper))
            return Probe(number, self.excess(point), point)
        except NumericalError:
            return Probe(number, np.nan, start)

    def interval(self, index: int, origin: Probe) -> list[float]:
        """Return one parameter's least and greatest accepted values. An end is its limit if nothing is rejected."""
        profile = partial(self.probe, index)
        ends = []
        for side, limits in zip((-1, 1), self.limits, strict=True):
            limit = float(limits[index])
            bracket = walk_out(profile, origin, self._steps(index, origin.value, side, limit))
            ends.append(limit if bracket.outside is None else interpolate_edge(profile, bracket, origin, PRECISION))
        return ends

    def _steps(self, index: int, estimate: float, side: int, limit: float) -> Iterator[float]:
        """Yield values ever farther to one side of the estimate, until one is far away or is the parameter's limit."""
        far = FAR_FOR_LINEAR if index < self.problem.n_beta else FAR_FOR_TASTES
        lower, upper = self.limits
        number = estimate
        distance = FIRST_STEP
        while number != limit and distance <= far * GROWTH:
            number = float(np.clip(estimate + side * distance * self.problem.units[index], lower[index], upper[index]))
            yield number
            distance *= GROWTH


def confidence_set(fit: Results, level: float = 0.95) -> pd.DataFrame:
    """For each parameter of a `bounds` fit, an interval that is valid even if the model is only partly identified.

    The intervals are the sides of one joint set, so each alone covers more often than `level`. An end may be infinite,
    and all are NaN if the data reject the model.

    Parameters
    ----------
    fit
        A converged fit from `bounds`. Rows may be correlated within its problem's clusters.
    level
        The coverage.
    """
    require_level(level)
    if not isinstance(fit, Results) or not traits_of(fit.method).uses_inequalities or not fit.converged:
        raise InputError("confidence_set needs a converged fit from bounds. For mpec, use robust_interval.")
    n_clusters = int(fit.problem.clusters.max()) + 1
    if n_clusters < LEAST_CLUSTERS:
        raise InputError(f"The critical values need at least {LEAST_CLUSTERS} markets or clusters, not {n_clusters}.")
    limits = _limits_on_parameters(fit)
    effects = fit.tables["effects"]["effect"] if "effects" in fit.tables else []
    ends = pd.DataFrame(np.nan, list(fit.params.index), ["lower", "upper"])
    with block_threads():
        test = _SelectionTest(fit, level, limits)
        best = test.least_point(np.append(fit.params, effects), limits)
        excess = test.excess(best)
        if excess > 0:
            warn("The set is empty: even the estimate is rejected. The data do not fit the model or its instruments.")
            return ends
        for index in range(len(ends)):
            ends.iloc[index] = test.interval(index, Probe(best[index], excess, best))
    open_ended = ends.index[np.isinf(ends).any(axis=1)]
    if len(open_ended):
        warn(f"The set is unbounded in {listing(open_ended)}: too few products sell well to pin them down.")
    return ends


def _limits_on_parameters(fit: Results) -> tuple[Array, Array]:
    """Return each parameter's least and greatest allowed value, and warn of restrictions that say more than that."""
    names = list(fit.params.index)
    restrictions = fit.tables["restrictions"].index if "restrictions" in fit.tables else []
    if unused := [name for name in restrictions if name not in names]:
        warn(f"The set takes from {listing(unused)} only limits on single parameters, so it may be wider than needed.")
    table = fit.limits.table.iloc[: len(names)]
    return table["lower"].to_numpy(), table["upper"].to_numpy()
