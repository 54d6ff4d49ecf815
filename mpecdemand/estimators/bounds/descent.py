"""Improving FRAC's start by Newton steps on the cubes that are violated.

An interior-point method needs dozens of large factorisations to learn which of thousands of cubes bind. These steps
learn it in the few parameters alone, so IPOPT starts with the right cubes and their multipliers.
"""

from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.linear_algebra import regress
from mpecdemand.common.smooth import Smooth, WarmStart
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.bounds.inequalities import Inequalities
from mpecdemand.solver.search.scouts import Minimum, Scout

MOST_STEPS = 100
SETTLED, HASTY, LONGEST_STEP, TOUCHING = 1e-8, 1e-5, 2.0, 1e-6  # In utility.


class Descent(Scout):
    """A point is the parameters followed by the effects. Those whose limits are equal stay where they are.

    `means` is the model's own function for the cubes' means, and `substitutes` gives the inversion to use in it.
    """

    def __init__(
        self,
        inequalities: Inequalities,
        means: Smooth,
        problem: Problem,
        limits: tuple[Array, Array],
        substitutes: dict[Smooth, Smooth],
        hasty: bool,
    ) -> None:
        self.inequalities = inequalities
        self.means = means
        self.units = problem.units
        self.n_beta = problem.n_beta
        self.lower, self.upper = limits
        self.substitutes = substitutes
        self.hasty = hasty

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        inequalities, count = self.inequalities, len(self.units)
        point = np.nan_to_num(start[: count + inequalities.effects.shape[1]])
        warm_start = WarmStart(self.substitutes)
        try:
            if (unknown := np.flatnonzero(np.isnan(start[: self.n_beta]))).size:
                at = warm_start.evaluate(self.means, point[:count])
                columns, on_effects = inequalities.without_effects(
                    np.column_stack([at.value, -at.jacobian[:, unknown]]), inequalities.weights
                )
                point[unknown] = regress(columns[:, 1:], columns[:, 0])
                point[count:] = on_effects[:, 0] - on_effects[:, 1:] @ point[unknown]
            point, settled = self.run(point, warm_start)
            criterion = float(inequalities.weights @ self.violations(point, warm_start) ** 2)
            return Minimum(criterion, point) if settled else None
        except (NumericalError, np.linalg.LinAlgError):
            return None

    def violations(self, point: Array, warm_start: WarmStart) -> Array:
        parameters, effects = np.split(point, [len(self.units)])
        means = warm_start.evaluate(self.means, parameters).value
        return self.inequalities.violations(means - self.inequalities.effects @ effects)

    def run(self, point: Array, warm_start: WarmStart) -> tuple[Array, bool]:
        """Where the steps end, and whether they settled there."""
        count = len(self.units)
        point = np.append(point[:count].clip(self.lower, self.upper), point[count:])
        weights, violations = self.inequalities.weights, self.violations(point, warm_start)
        for _ in range(MOST_STEPS):
            step, criterion = self._step(point, violations, warm_start), weights @ violations**2
            if np.abs(step / np.append(self.units, np.ones(len(step) - len(self.units)))).max() < (
                HASTY if self.hasty else SETTLED
            ):
                return point + step, True
            for _ in range(40):
                try:
                    trial = self.violations(point + step, warm_start)
                    if weights @ trial**2 <= criterion * (1 + 1e-12):
                        break
                except NumericalError:
                    pass
                step /= 2
            else:
                return point, True
            point, violations = point + step, trial
        return point, False

    def _step(self, point: Array, violations: Array, warm_start: WarmStart) -> Array:
        inequalities, units, n_beta = self.inequalities, self.units, self.n_beta
        values, weights = point[: len(units)], inequalities.weights * (violations != 0)
        if not weights.any():
            return np.zeros_like(point)
        at = warm_start.evaluate(self.means, values)
        slopes = at.jacobian * units
        columns, on_effects = inequalities.without_effects(np.column_stack([violations, slopes]), weights)
        gradient, hessian = columns[:, 0] @ columns[:, 1:], columns[:, 1:].T @ columns[:, 1:]
        hessian += at.hessian(weights / weights.max() * violations) * np.outer(units, units)
        room_below, room_above = (self.lower - values) / units, (self.upper - values) / units
        step, free = np.zeros(len(units)), room_below < room_above
        for _ in range(free.sum()):  # Each round but the last blocks a parameter.
            if not free.any():
                break
            roots, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
            inverse = np.where(np.abs(roots) > 1e-13 * np.abs(roots).max(), 1, 0) / np.maximum(np.abs(roots), 1e-300)
            step[free] = -vectors @ ((gradient + hessian[:, ~free] @ step[~free])[free] @ vectors * inverse)
            reachable = step.clip(room_below, room_above)
            if not (blocked := free & (reachable != step)).any():
                break
            # Landing on sigma = 0 would end the search there, so bounds are approached by degrees.
            step[blocked] = (reachable * np.where(np.abs(reachable) < TOUCHING, 1, 0.9))[blocked]
            free &= ~blocked
        whole = np.append(step * units, on_effects[:, 0] + on_effects[:, 1:] @ step)
        return whole / max(1.0, np.abs(step[n_beta:]).max(initial=0) / LONGEST_STEP)
