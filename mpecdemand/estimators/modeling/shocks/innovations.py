"""The innovations of shocks that follow an AR(1) process."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.timing import TimingMoments
from mpecdemand.estimators.modeling.expressions import matrix_rows, objects
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.shocks.shock import Shock, Symbols


class Innovation(Shock):
    """A shock, or its difference, less phi times the same of each lagged shock that it depends on."""

    def __init__(self, timing: TimingMoments, shocks: Shocks) -> None:
        def of(side: str) -> Shock:
            return shocks.xi if side == "demand" else shocks.omega

        self._now, self._before, self._shock = timing.now, timing.before, of(timing.side)
        phi = {p: shocks.problem.parameters[p].index for p in shocks.problem.places("phi")}
        self._lagged = {p: of(index[-1]) for p, index in phi.items() if index[0] == timing.side}

    def values(self, parameters: Array) -> Array:
        carried = sum(parameters[p] * shock.values(parameters) for p, shock in self._lagged.items())
        return self._now @ self._shock.values(parameters) - self._before @ carried

    def slopes(self, parameters: Array) -> Array:
        slopes = self._now @ self._shock.slopes(parameters)
        for p, shock in self._lagged.items():
            slopes -= parameters[p] * (self._before @ shock.slopes(parameters))
            slopes[:, p] -= self._before @ shock.values(parameters)
        return slopes

    def curvature(self, parameters: Array, weights: Array) -> Array:
        half, earlier = np.zeros((len(parameters),) * 2), self._before.T @ weights
        pulls = {self._shock: self._now.T @ weights}
        for p, shock in self._lagged.items():
            half[p] -= earlier @ shock.slopes(parameters)
            pulls[shock] = pulls.get(shock, 0.0) - parameters[p] * earlier
        return half + half.T + sum(shock.curvature(parameters, pull) for shock, pull in pulls.items())

    def expressions(self, symbols: Symbols) -> np.ndarray:
        rows: Any = matrix_rows(self._now, self._shock.expressions(symbols))
        for p, shock in self._lagged.items():
            lags = matrix_rows(self._before, shock.expressions(symbols))
            rows = [
                row - symbols.parameters[p] * lag if lag.nargs() else row for row, lag in zip(rows, lags, strict=True)
            ]
        return objects(rows)
