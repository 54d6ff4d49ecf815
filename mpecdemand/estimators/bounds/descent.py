"""Improving FRAC's start by Newton steps on the cubes that are violated.

An interior-point method needs dozens of large factorisations to learn which of thousands of cubes bind. These steps
learn it in the few parameters alone, so IPOPT starts with the right cubes and their multipliers.
"""

from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.linear_algebra import regress
from mpecdemand.estimators.bounds.inequalities import Inequalities
from mpecdemand.estimators.solving.search.scouts import Minimum, Scout
from mpecdemand.kernel.implicit import MeanUtilities

MOST_STEPS = 100
SETTLED, HASTY, LONGEST_STEP, TOUCHING = 1e-8, 1e-5, 2.0, 1e-6  # In utility.


class Descent(Scout):
    """A point is the parameters followed by the effects. Those whose limits are equal stay where they are."""

    def __init__(
        self, inequalities: Inequalities, utilities: MeanUtilities, x: Array, units: Array, limits: tuple[Array, Array]
    ) -> None:
        self.inequalities, self.utilities, self.units = inequalities, utilities, units
        self.lower, self.upper = limits
        self.x, self.n_beta = inequalities.means @ x, x.shape[1]

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        inequalities, count = self.inequalities, len(self.units)
        point = np.nan_to_num(start[: count + inequalities.effects.shape[1]])
        self.utilities.forget()
        try:
            if (unknown := np.flatnonzero(np.isnan(start[: self.n_beta]))).size:
                means = inequalities.means @ self.utilities(point[self.n_beta : count]) - self.x @ point[: self.n_beta]
                columns, on_effects = inequalities.without_effects(
                    np.column_stack([means, self.x[:, unknown]]), inequalities.weights
                )
                point[unknown] = regress(columns[:, 1:], columns[:, 0])
                point[count:] = on_effects[:, 0] - on_effects[:, 1:] @ point[unknown]
            point, settled = self.run(point)
            return Minimum(float(inequalities.weights @ self.violations(point) ** 2), point) if settled else None
        except (NumericalError, np.linalg.LinAlgError):
            return None

    def violations(self, point: Array) -> Array:
        beta, theta, effects = np.split(point, [self.n_beta, len(self.units)])
        inequalities = self.inequalities
        return inequalities.violations(
            inequalities.means @ self.utilities(theta) - self.x @ beta - inequalities.effects @ effects
        )

    def run(self, point: Array) -> tuple[Array, bool]:
        """Where the steps end, and whether they settled there."""
        count = len(self.units)
        point = np.append(point[:count].clip(self.lower, self.upper), point[count:])
        weights, violations = self.inequalities.weights, self.violations(point)
        for _ in range(MOST_STEPS):
            step, criterion = self._step(point, violations), weights @ violations**2
            if np.abs(step / np.append(self.units, np.ones(len(step) - len(self.units)))).max() < (
                HASTY if self.utilities.hasty else SETTLED
            ):
                return point + step, True
            for _ in range(40):
                try:
                    trial = self.violations(point + step)
                    if weights @ trial**2 <= criterion * (1 + 1e-12):
                        break
                except NumericalError:
                    pass
                step /= 2
            else:
                return point, True
            point, violations = point + step, trial
        return point, False

    def _step(self, point: Array, violations: Array) -> Array:
        inequalities, units, n_beta = self.inequalities, self.units, self.n_beta
        values, weights = point[: len(units)], inequalities.weights * (violations != 0)
        if not weights.any():
            return np.zeros_like(point)
        slopes = np.hstack([-self.x, inequalities.means @ self.utilities.jacobian(values[n_beta:])]) * units
        columns, on_effects = inequalities.without_effects(np.column_stack([violations, slopes]), weights)
        gradient, hessian = columns[:, 0] @ columns[:, 1:], columns[:, 1:].T @ columns[:, 1:]
        if len(units) > n_beta:
            pull = inequalities.means.T @ (weights / weights.max() * violations)
            hessian[n_beta:, n_beta:] += (
                self.utilities.hessian(values[n_beta:], pull) * np.outer(units, units)[n_beta:, n_beta:]
            )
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
