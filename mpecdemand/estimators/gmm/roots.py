"""The two roots of a covariance restriction, and the choice between them.

The demand shock is linear in the price coefficient, and the margins are about inversely proportional to it. So the
condition that the two shocks are uncorrelated is a quadratic in that coefficient, and both of its roots may have demand
sloping down. The steeper one is the truth whenever prices rise with both demand and cost shocks (MacKay and Miller), as
they do in the usual models of competition. At the flatter one, the implied shocks would have to lower prices.
"""

from contextlib import suppress

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.smooth import WarmStart
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.reporting.report import CRITICAL, Report
from mpecdemand.estimators.starting.joint_start import JointStart
from mpecdemand.estimators.starting.steepness import Levers
from mpecdemand.estimators.starting.taste_starts import TasteStarts
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.search.scouts import Minimum

# The hump between the roots is at their geometric mean. So from one root, a start this many times steeper or flatter is
# past the hump if the other root is within a factor of 9, or of 900.
FACTORS = (3.0, 30.0, 1 / 3, 1 / 30)
# Two minima are different roots if their steepness differs by this fraction. A descent is far more precise than that.
DISTINCT = 0.01


def has_two_roots(program: DemandProgram) -> bool:
    """Say whether the problem has a covariance restriction."""
    supply = program.problem.supply
    return supply is not None and bool(supply.covariance_instruments.names)


def steepness_ratio(model: OpenModel[DemandProgram], first: Minimum, second: Minimum) -> float:
    """Return how many times steeper demand is at the first minimum than at the second, or one if they are alike."""
    levers = Levers.of(model.program.shocks, np.less(*model.limits))
    steepness = [levers.steepness(minimum.point) for minimum in (first, second)]
    if min(steepness) <= 0 or abs(steepness[0] / steepness[1] - 1) <= DISTINCT:
        return 1.0
    return steepness[0] / steepness[1]


class RootStarts(TasteStarts):
    """The usual starts, and beside any minimum some with much steeper and much flatter demand."""

    def __init__(self, model: OpenModel[DemandProgram], centre: Array, seed: int) -> None:
        super().__init__(model, centre, seed)
        program, criterion = model.program, model.program.stage.criterion
        assert criterion is not None
        self._levers = Levers.of(program.shocks, self.lower < self.upper)
        self._start = JointStart(program.shocks, criterion, criterion, self.lower, self.upper, list(self._levers.means))
        self._substitutes = dict(program.evaluator.warm_start.substitutes)
        self.has_counterparts = bool(self._levers.means)
        # Where the instruments identify demand without the restriction, their moments reject the false root.
        lacks_instruments = len(program.problem.instruments.names) < program.problem.theta.stop
        self.counterparts_tie = self.has_counterparts and lacks_instruments

    def counterparts(self, point: Array) -> list[Array]:
        count, warm_start = len(self.parameters), WarmStart(self._substitutes)
        starts = []
        for factor in FACTORS if self.has_counterparts else ():
            with suppress(NumericalError):  # Flat demand may put costs outside their domain.
                values = self._start.from_tastes(self._levers.scaled(point[:count], factor), warm_start)
                starts.append(np.append(values, self.centre[count:]))
        return starts


def name_other_root(report: Report) -> None:
    """Say which root the fit is at, if the search found another that fits about as well."""
    tally, model = report.outcome.tally, report.model
    if tally is None or not report.converged or not has_two_roots(report.program) or len(tally.basins) < 2:
        return
    answer, *others = tally.minima
    ceiling = answer.objective + CRITICAL * report.program.chi_squared_unit()[0]
    rivals = [m for m in others if m.objective < ceiling and steepness_ratio(model, answer, m) != 1]
    if not rivals:
        return
    other = min(rivals, key=lambda minimum: steepness_ratio(model, answer, minimum))
    report.named_minima.append(other)
    p = next(iter(Levers.of(report.program.shocks, np.less(*model.limits)).means))
    where = f"The covariance restriction has another root, at {report.names[p]} = {other.point[p]:.4g}."
    reason = "steeper demand is the right root if prices rise with both demand and cost shocks"
    if steepness_ratio(model, answer, other) > 1:
        report.notes.append(f"{where} This fit is at the steeper one, since {reason}. tables['minima'] has both.")
    else:
        report.warn(
            f"{where} This fit is at the flatter one, but {reason}. Bound {report.names[p]} to choose that one."
        )
