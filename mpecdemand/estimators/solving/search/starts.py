"""Starting points: random ones, and probes around a minimum. Linear parameters are left NaN, to be fitted."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.open_model import OpenModel

SIZES = (3, 10, 1, 5)  # In utility, taken in turn.
PROBES = (2.0, 8.0)
LOGARITHMIC = 0.25  # A lognormal taste's parameters are this much smaller.
ZERO, NUDGE = 1e-3, 0.05


class Starts:
    def __init__(self, model: OpenModel[Any], current: Array) -> None:
        self.problem, (self.lower, self.upper) = model.estimator.problem, model.limits
        self.current, self._seed = current, model.estimator.options.seed
        self._linear = [p for p in model.estimator.linear_places if self.lower[p] < self.upper[p]]
        parameters = enumerate(self.problem.parameters)
        self.tastes = [p for p, q in parameters if q.family not in ("beta", "gamma") and self.lower[p] < self.upper[p]]
        # Where demographics alone make demand slope down, a draw around zero would leave the supply side's domain.
        price, columns = self.problem.spec.price, self.problem.taste_model.columns
        alone = self.problem.supply and not any(column.uses(price) for column in self.problem.linear_columns)
        priced = [column.name for column in columns if alone and column.uses(price)]
        own = [(p, self.problem.parameters[p]) for p in self.problem.places("pi")]
        self._steepness = [p for p, q in own if q.index[0] in priced and not q.logarithmic]

    def random(self, number: int) -> Array:
        """Tastes move utility by about 1, 3, 5 or 10 each, or by less when there are many."""
        generator, point = np.random.default_rng([self._seed, number]), self._blank(self.current)
        size = SIZES[(number - 1) % len(SIZES)] / max(1.0, np.sqrt(len(self.tastes) / 4))
        for p in self.tastes:
            parameter, low, high = self.problem.parameters[p], self.lower[p], self.upper[p]
            draw = (
                generator.standard_normal()
                * parameter.unit
                * (min(1, size * LOGARITHMIC) if parameter.logarithmic else size)
            )
            if parameter.family == "mu":
                draw += self.current[p]
            elif p in self._steepness:
                draw = self.current[p] * np.exp(0.3 * generator.standard_normal())
            elif parameter.family in ("kappa", "phi"):
                draw = generator.uniform(max(low, -parameter.unit), max(low, min(high, parameter.unit)))
            elif parameter.family == "rho":
                draw = generator.uniform(max(low, min(0, high - 0.9)), min(high, max(0.9, low)))
            # Fold a draw back inside its bounds; clipping would pile starts on sigma = 0.
            draw = abs(draw - low) + low if draw < low else draw
            point[p] = draw if draw <= high else high - generator.random() * min(high - low, parameter.unit)
        return point

    def zero_spreads(self, point: Array) -> list[int]:
        parameters = self.problem.parameters
        return [p for p in self.tastes if parameters[p].is_spread and abs(point[p]) < ZERO * parameters[p].unit]

    def probes(self, point: Array) -> list[Array]:
        """Each sigma that stopped at zero, moved out along its own axis."""
        probes = []
        for p in self.zero_spreads(point):
            parameter = self.problem.parameters[p]
            for size in PROBES:
                probes.append(probe := self._blank(point))
                probe[p] = min(size * parameter.unit * (LOGARITHMIC if parameter.logarithmic else 1), self.upper[p])
        return probes

    def collapses(self, point: Array) -> list[Array]:
        """Each sigma that is not at zero, moved next to it."""
        collapses, at_zero = [], self.zero_spreads(point)
        for p in self.tastes:
            if self.problem.parameters[p].is_spread and p not in at_zero and self.lower[p] <= 0:
                collapses.append(collapse := self._blank(point))
                collapse[p] = NUDGE * self.problem.parameters[p].unit
        return collapses

    def flips(self, point: Array) -> list[Array]:
        """At a zero on the Cholesky diagonal the column below can change sign at no cost, and may then lead down."""
        parameters, flips = self.problem.parameters, []
        for p in self.zero_spreads(point):
            column = [
                q
                for q in self.tastes
                if parameters[q].family == "sigma" and parameters[q].index[1:] == parameters[p].index
            ]
            if self.lower[p] == 0 and any(abs(point[q]) > ZERO * parameters[q].unit for q in column):
                flips.append(flip := point.copy())
                flip[column] = np.clip(-point[column], self.lower[column], self.upper[column])
                flip[p] = min(NUDGE * parameters[p].unit, self.upper[p])
        return flips

    def mirrors(self, point: Array) -> list[Array]:
        """Each sigma with its other sign, where that is allowed. With few draws the two differ."""
        mirrors = []
        for p in self.tastes:
            if self.problem.parameters[p].is_spread and self.lower[p] <= -point[p] <= self.upper[p] and point[p]:
                mirrors.append(mirror := self._blank(point))
                mirror[p] *= -1
        return mirrors

    def _blank(self, point: Array) -> Array:
        blank = np.append(point, self.current[len(point) :])
        blank[self._linear] = np.nan
        return blank
