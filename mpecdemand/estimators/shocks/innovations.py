"""The innovations of shocks that follow an AR(1) process."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Evaluation, HessianSweep, Smooth
from mpecdemand.common.smooth_algebra import written_out
from mpecdemand.data.problem.timing import TimingMoments
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.solver.components.expressions import matrix_rows, objects


class Innovation(Smooth):
    """now @ shock - the sum of phi * before @ each shock that it depends on.

    `now` and `before` are the timing moments' sparse matrices, which pick a shock or its difference in this period and
    in the last. The first argument is the shock itself. The rest are the lagged shocks, one for each index in `phi`.
    """

    def __init__(self, timing: TimingMoments, shocks: Shocks) -> None:
        problem = shocks.problem
        self.phi = [p for p in problem.indices_of("phi") if problem.parameters[p].index[0] == timing.side]
        sides = [timing.side, *(problem.parameters[p].index[-1] for p in self.phi)]
        arguments = [shocks.xi if side == "demand" else shocks.omega for side in sides]
        super().__init__(len(problem.table), arguments, self.phi)
        self.now = timing.now
        self.before = timing.before
        self._parameters = shocks.parameters

    def value(self, at: Evaluation) -> Array:
        shock, *lagged = at.arguments
        carried = sum(at.x[p] * lag.value for p, lag in zip(self.phi, lagged, strict=True))
        return self.now @ shock.value - self.before @ carried

    def jacobian(self, at: Evaluation) -> Array:
        shock, *lagged = at.arguments
        jacobian = self.now @ shock.jacobian
        for p, lag in zip(self.phi, lagged, strict=True):
            jacobian -= at.x[p] * (self.before @ lag.jacobian)
            jacobian[:, p] -= self.before @ lag.value
        return jacobian

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        shock, *lagged = at.arguments
        on_lags = self.before.T @ weights
        sweep.add(shock, self.now.T @ weights)
        for p, lag in zip(self.phi, lagged, strict=True):
            cross = on_lags @ lag.jacobian
            sweep.hessian[p] -= cross
            sweep.hessian[:, p] -= cross
            sweep.add(lag, -at.x[p] * on_lags)

    def expressions(self, symbols: Mapping[Smooth, Any]) -> np.ndarray:
        shock, *lagged = self.arguments
        rows = matrix_rows(self.now, written_out(shock, symbols))
        for p, lag in zip(self.phi, lagged, strict=True):
            phi, lags = symbols[self._parameters][p], matrix_rows(self.before, written_out(lag, symbols))
            rows = [row - phi * earlier if earlier.nargs() else row for row, earlier in zip(rows, lags, strict=True)]
        return objects(rows)
