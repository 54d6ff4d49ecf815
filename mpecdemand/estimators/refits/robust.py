"""Intervals that stay valid under weak instruments, by inverting Stock and Wright's S test.

The S statistic is the continuously updated GMM criterion. The accepted set is where that is under a critical value. It
may be empty, unbounded or in several pieces, so each end is found by a walk along the profile, and only then by the
solver.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, chdtri

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, silenced, warn
from mpecdemand.estimators.comparisons import expression_of
from mpecdemand.estimators.estimator import estimate
from mpecdemand.estimators.extremes import LOWER_END, UPPER_END
from mpecdemand.estimators.gmm.mpec import Mpec, continuously_updated
from mpecdemand.estimators.lookup import open_estimator
from mpecdemand.estimators.refits.level_set import FAR, LevelSet
from mpecdemand.inference.profile_walk import Probe, bisect_edge, walk_in
from mpecdemand.output.results.intervals import require_level
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.results import Results
from mpecdemand.solver.open_model import OpenModel

# The distances from the estimate that a walk tries, in utility, from 1,000 down to 0.06. A finer ladder would miss
# fewer pieces of the set, at the cost of a fit for each rung.
DISTANCES = FAR / 4.0 ** np.arange(8)
# An estimate that has run off past this many units stretches the ladder in proportion. Its first rung then lies ten
# times as far from the estimate as zero does, so that the values on the other side of zero are tried too.
RUN_OFF = 100
# The solver also seeks each end from other accepted minima of the criterion, up to this many in all, at a solve each.
MOST_MINIMA = 3
# These halvings leave 3% of the gap between two rungs, which brings the solver's start beside the edge.
BISECTIONS = 5
# If the solver fails there, these leave a thousandth of the rest, and the last accepted value is the end.
FURTHER_BISECTIONS = 10


@dataclass(frozen=True)
class _STest:
    """The S test along the profile of one expression."""

    level_set: LevelSet
    critical: float

    def probe(self, number: float, start: Array) -> Probe:
        """Return the verdict on one value of the expression, with everything else chosen to minimise S."""
        statistic, point = self.level_set.least_objective_at(number, start)
        return Probe(number, statistic - self.critical, point)

    def accepted_origin(self, solution: Array) -> Probe | None:
        """Return the solution if it is accepted, or else the nearest accepted probe, or None if there is none.

        Under weak instruments the criterion may have no minimum, or a lower one far from the solution.
        """
        target = self.level_set.target
        origin = Probe(target.estimate, self.level_set.minimum - self.critical, solution)
        if origin.accepted:
            return origin
        for distance in DISTANCES[::-1]:
            for side in (1, -1):
                probe = self.probe(target.estimate + side * distance * target.unit, solution)
                if probe.accepted:
                    return probe
        return None

    def end(self, sense: int, origin: Probe, other_starts: list[Array]) -> float:
        """Return one end of the set: walk in from far out, since it may have gaps, and let the solver find the edge."""
        unit = self.level_set.target.unit
        stretch = max(1.0, abs(origin.value) / unit / RUN_OFF)
        bracket = walk_in(self.probe, origin, origin.value - sense * DISTANCES * stretch * unit)
        if bracket.outside is None:
            return -sense * np.inf
        bracket = bisect_edge(self.probe, bracket, BISECTIONS)
        starts = [bracket.inside.point, *other_starts]
        solved = [self.level_set.end(sense, self.critical, start, warm=True) for start in starts]
        if np.isnan(solved[0]):
            bracket = bisect_edge(self.probe, bracket, FURTHER_BISECTIONS)
        farthest = np.nanmin if sense == LOWER_END else np.nanmax
        return float(farthest([bracket.inside.value, *solved]))


def robust_interval(model: Any, expression: Any, level: float = 0.95) -> pd.Series:
    """The least and greatest values of an expression that the moments do not reject, however weak the instruments.

    The statistic is the continuously updated criterion, with the covariance that `se` names. Either end may be
    infinite, and both are NaN if every value is rejected. Where the set has gaps, this spans them.

    Parameters
    ----------
    model
        A model from `mpec_model`. Its bounds and constraints all hold.
    expression
        A Pyomo expression, or text such as "beta[prices]".
    level
        The coverage.
    """
    require_level(level)
    copy, target = continuously_updated(_open_mpec(model), expression)
    if isinstance(expression, str):
        target = expression_of(copy.program, expression)
    with copy.optimising(copy.program.criterion) as updated:
        with silenced():
            fit = estimate(updated).results
        critical = _critical_value(updated, level)
        # A bare criterion need not have converged, since under weak instruments it may fall without end.
        if not fit.converged and not (updated.is_bare and updated.try_settle()):
            raise NumericalError(f"The continuously updated fit must converge first. {fit.notes[0]}")
        solution = updated.values()
        level_set = LevelSet(updated, target, critical)
        test = _STest(level_set, critical)
        origin = test.accepted_origin(solution)
        if origin is None:
            warn(
                f"The set is empty: the least S statistic, {level_set.minimum:.3g}, is above the critical value, "
                f"{critical:.3g}. The data reject the model or its instruments."
            )
            return pd.Series({"estimate": level_set.target.estimate, "lower": np.nan, "upper": np.nan})
        other_starts = _other_accepted_minima(fit, solution, critical) if level_set.minimum <= critical else []
        lower = test.end(LOWER_END, origin, other_starts)
        upper = test.end(UPPER_END, origin, other_starts)
    if np.isinf([lower, upper]).any():
        warn("The set is unbounded: the instruments are too weak to rule out any value, however large.")
    return pd.Series({"estimate": origin.value, "lower": lower, "upper": upper})


def _open_mpec(model: Any) -> OpenModel[Mpec]:
    """Return the user's model with its GMM estimator, or say which interval suits the estimator that it has."""
    program = open_estimator(model).program
    if not isinstance(program, Mpec):
        other = "confidence_set" if traits_of(program.method).uses_inequalities else "profile_interval"
        raise InputError(f"robust_interval needs a model from mpec_model. For {program.method}, use {other}.")
    return OpenModel(model, program)


def _other_accepted_minima(fit: Results, solution: Array, critical: float) -> list[Array]:
    """Return the decision variables at the next lowest minima that the fit's search found, if they are accepted."""
    if "minima" not in fit.tables:
        return []
    minima = fit.tables["minima"]
    others = minima.loc[minima["objective"] <= critical, fit.params.index].iloc[1:MOST_MINIMA]
    return [np.append(parameters, solution[len(parameters) :]) for parameters in others.to_numpy()]


def _critical_value(model: OpenModel[Mpec], level: float) -> float:
    """Return the value of S above which a point is rejected.

    S is chi-squared, with a degree of freedom for each moment. Only the free coefficients of exogenous terms are surely
    identified, so only they take one away. With G clusters S cannot exceed G, and S / G has a beta distribution if the
    clusters' moments are normal.
    """
    program = model.program
    lower, upper = model.limits
    df = program.n_moments
    if model.is_bare:
        df -= sum(lower[p] == -np.inf and upper[p] == np.inf for p in program.problem.exogenous_indices)
    if df < 1:
        raise InputError("Every regressor is exogenous, so the instruments cannot be weak. Use profile_interval.")
    if not program.options.error_kind.clustered:
        return float(chdtri(df, 1 - level))
    n_clusters = int(program.problem.clusters.max()) + 1
    return float(n_clusters * betaincinv(df / 2, (n_clusters - df) / 2, level))
