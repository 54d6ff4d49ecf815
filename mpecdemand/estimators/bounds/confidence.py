"""A confidence set that needs no point identification, by the moment selection of Andrews and Shi (section 4.3).

A point is accepted if its criterion is under a critical value simulated there. Each parameter's interval is the range
of the accepted points along its profile.
"""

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
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.output.results.intervals import require_level
from mpecdemand.output.results.results import Results

DRAWS, LEAST_CLUSTERS = 400, 10
FIRST_STEP, GROWTH, PRECISION = 0.1, 3.0, 0.02
FAR = {True: 1e3, False: 30.0}  # In utility, for a linear parameter and for a taste.


class _Test:
    def __init__(self, fit: Results, level: float) -> None:
        problem, options, iota = fit.problem, fit.options, fit.statistics["iota"]
        self.problem, self.level, laplace = problem, level, Laplace.of(problem)
        self.cubes = build_cubes(problem, options["continuous"], options["discrete"], options["r_max"])
        self.dummies, self.gaps = effect_dummies(problem)[0], laplace.gaps(iota)
        self.inequalities = Inequalities.of(self.cubes, self.dummies, laplace, iota)
        utilities = MeanUtilities(problem.markets, laplace.shares, hasty=True, first=problem.n_beta)
        self.xi = Residual(utilities, problem.x, range(problem.n_beta))
        self.means, self.warm_start = WeightedSums(self.inequalities.means, self.xi), WarmStart()
        self.count = int(problem.clusters.max()) + 1
        multipliers = np.random.default_rng(options["seed"]).standard_normal((self.count, DRAWS))
        self.multipliers = multipliers - multipliers.mean(axis=0)

    def excess(self, point: Array) -> float:
        """Above zero where the point is rejected. Roots make it nearly linear along a profile."""
        problem, inequalities, count = self.problem, self.inequalities, self.count
        parameters, effects = np.split(point, [len(problem.parameters)])
        xi = self.warm_start.evaluate(self.xi, parameters).value - self.dummies @ effects
        statistic, simulated = inequalities.weights @ inequalities.violations(inequalities.means @ xi) ** 2, 0.0
        threshold, shift = np.sqrt(0.3 * np.log(count)), np.sqrt(0.4 * np.log(count) / np.log(np.log(count)))
        for slack in (xi + self.gaps[0], self.gaps[1] - xi):
            sums = inequalities.means @ sparse.csr_array((slack, problem.clusters, np.arange(len(xi) + 1)))
            means = sums.sum(axis=1)
            errors = np.sqrt(np.maximum(sums.multiply(sums).sum(axis=1) - means**2 / count, 0))
            # An inequality that clearly holds is moved away from binding.
            draws = sums @ self.multipliers + (shift * errors * (means > threshold * errors))[:, None]
            simulated = simulated + inequalities.weights @ np.minimum(draws, 0) ** 2
        return float(np.sqrt(statistic) - np.sqrt(np.quantile(simulated, self.level)))

    def profile(self, start: Array, p: int, number: float, limits: tuple[Array, Array]) -> tuple[float, Array]:
        """The excess, and the point, where the criterion is least with parameter p at a number."""
        lower, upper = (ends.copy() for ends in limits)
        lower[p] = upper[p] = number
        descent = Descent(self.inequalities, self.means, self.problem, (lower, upper), {}, True)
        try:
            point = descent.run(start, self.warm_start)[0]
            return self.excess(point), point
        except NumericalError:
            return np.inf, start

    def end(self, start: Array, excess: float, p: int, side: int, limits: tuple[Array, Array]) -> float:
        unit, limit, linear = self.problem.units[p], limits[side > 0][p], p < self.problem.n_beta
        inside, step = (start[p], excess, start), FIRST_STEP * unit
        while inside[0] != limit:
            if step > FAR[linear] * unit * GROWTH:
                return float(limit)
            number = float(np.clip(start[p] + side * step, limits[0][p], limits[1][p]))
            outside, step = (number, *self.profile(inside[2], p, number, limits)), step * GROWTH
            if outside[1] > 0:
                break
            inside = outside
        else:
            return float(limit)
        for _ in range(12):
            fraction = np.clip(inside[1] / (inside[1] - outside[1]), 0.1, 0.9)
            number = inside[0] + fraction * (outside[0] - inside[0])
            if abs(outside[0] - inside[0]) <= 2 * PRECISION * abs(outside[0] - start[p]):
                break
            trial = number, *self.profile(inside[2], p, number, limits)
            inside, outside = (inside, trial) if trial[1] > 0 else (trial, outside)
            if abs(trial[1]) <= PRECISION * abs(excess):
                break
        return float(number)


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
    if not isinstance(fit, Results) or fit.method != "bounds" or not fit.converged:
        raise InputError("confidence_set needs a converged fit from bounds. For mpec, use robust_interval.")
    if (count := int(fit.problem.clusters.max()) + 1) < LEAST_CLUSTERS:
        raise InputError(f"The critical values need at least {LEAST_CLUSTERS} markets or clusters, not {count}.")
    names, table = list(fit.params.index), fit.limits.table
    limits = table["lower"].to_numpy()[: len(names)], table["upper"].to_numpy()[: len(names)]
    if unused := [name for name in fit.tables.get("restrictions", table[:0]).index if name not in names]:
        warn(f"The set takes from {listing(unused)} only limits on single parameters, so it may be wider than needed.")
    ends = pd.DataFrame(np.nan, names, ["lower", "upper"])
    with block_threads():
        test = _Test(fit, level)
        start = np.append(fit.params, fit.tables["effects"]["effect"] if "effects" in fit.tables else [])
        start = Descent(test.inequalities, test.means, fit.problem, limits, {}, True).run(start, test.warm_start)[0]
        if (excess := test.excess(start)) > 0:
            warn("The set is empty: even the estimate is rejected. The data do not fit the model or its instruments.")
            return ends
        for p in range(len(names)):
            ends.iloc[p] = [test.end(start, excess, p, side, limits) for side in (-1, 1)]
    if len(open_ended := ends.index[np.isinf(ends).any(axis=1)]):
        warn(f"The set is unbounded in {listing(open_ended)}: too few products sell well to pin them down.")
    return ends
