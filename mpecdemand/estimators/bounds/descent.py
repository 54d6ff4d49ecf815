"""Improving FRAC's start by Newton steps on the cubes that are violated.

An interior-point method needs dozens of large factorisations to learn which of thousands of cubes bind. These steps
learn it in the few parameters alone, so IPOPT starts with the right cubes and their multipliers.
"""

from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.linear_algebra import ZERO_EIGENVALUE, regress
from mpecdemand.common.smooth import Smooth, WarmStart
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.bounds.inequalities import TINY, Inequalities
from mpecdemand.solver.search.scouts import Minimum, Scout
from mpecdemand.solver.search.trust_step import stop_short_of_bounds

# Newton's method converges fast once it has the right cubes, so a descent that takes more steps than this has failed.
MOST_STEPS = 100
# A descent has settled when its step is below this, in utility, which leaves IPOPT nothing to do.
SETTLED_STEP = 1e-8
# A hasty descent inverts the shares loosely and gives only a lead, so it stops at this larger step.
HASTY_SETTLED_STEP = 1e-5
# No taste moves by more than this in one step, in utility. The shares are far from linear in tastes over longer ones.
LONGEST_TASTE_STEP = 2.0
# Within this many units of a bound, a step goes all the way. The trust region's distance is far larger, but this
# descent's end is used as the minimum itself, and not only as a lead.
TOUCHING = 1e-6
# These halvings shrink a step by 1e-12. If the criterion rises even then, the point is a minimum to within rounding.
MOST_HALVINGS = 40
# A step may raise the criterion by this fraction, which is rounding error. The last steps gain less than that.
ROUNDING = 1e-12


class Descent(Scout):
    """Newton's method on the bounds criterion, which is a sum of squares over whichever cubes are violated.

    A point is the parameters followed by the fixed effects.

    Parameters
    ----------
    means
        Each cube's mean of xi, as a function of the parameters.
    limits
        The least and the greatest value of each parameter. One whose limits are equal stays where it is.
    substitutes
        The inversion of the shares for `descend` to use in place of the one inside `means`.
    hasty
        Whether to stop at a looser tolerance.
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
        self.n_parameters = len(problem.units)
        self.lower, self.upper = limits
        self.substitutes = substitutes
        self.tolerance = HASTY_SETTLED_STEP if hasty else SETTLED_STEP

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        warm_start = WarmStart(self.substitutes)
        try:
            point, settled = self.run(self._completed(start, warm_start), warm_start)
            criterion = self._criterion(self._violations(point, warm_start))
        except (NumericalError, np.linalg.LinAlgError):
            return None
        return Minimum(criterion, point) if settled else None

    def run(self, point: Array, warm_start: WarmStart) -> tuple[Array, bool]:
        """Return the point at which the steps from this one end, and whether they settled there."""
        parameters, effects = np.split(point, [self.n_parameters])
        point = np.append(parameters.clip(self.lower, self.upper), effects)
        units = np.append(self.units, np.ones(len(effects)))  # The effects are in utility already.
        violations = self._violations(point, warm_start)
        for _ in range(MOST_STEPS):
            step = self._step(point, violations, warm_start)
            if np.abs(step / units).max() < self.tolerance:
                return point + step, True
            moved = self._line_search(point, step, self._criterion(violations), warm_start)
            if moved is None:
                return point, True
            point, violations = moved
        return point, False

    def _completed(self, start: Array, warm_start: WarmStart) -> Array:
        """Return the start as a point, with any beta that is NaN fitted, along with the effects, by least squares."""
        inequalities = self.inequalities
        point = np.nan_to_num(start[: self.n_parameters + inequalities.effects.shape[1]])
        missing = np.flatnonzero(np.isnan(start[: self.n_beta]))
        if missing.size:
            at = warm_start.evaluate(self.means, point[: self.n_parameters])
            columns = np.column_stack([at.value, -at.jacobian[:, missing]])
            net, on_effects = inequalities.without_effects(columns, inequalities.weights)
            point[missing] = regress(net[:, 1:], net[:, 0])
            point[self.n_parameters :] = on_effects[:, 0] - on_effects[:, 1:] @ point[missing]
        return point

    def _violations(self, point: Array, warm_start: WarmStart) -> Array:
        """Return each cube's signed violation at a point."""
        parameters, effects = np.split(point, [self.n_parameters])
        means = warm_start.evaluate(self.means, parameters).value
        return self.inequalities.violations(means - self.inequalities.effects @ effects)

    def _criterion(self, violations: Array) -> float:
        return float(self.inequalities.weights @ violations**2)

    def _line_search(
        self, point: Array, step: Array, criterion: float, warm_start: WarmStart
    ) -> tuple[Array, Array] | None:
        """Halve a step until the criterion does not rise. Returns the new point and its violations, or None."""
        for halvings in range(MOST_HALVINGS):
            trial = point + step / 2**halvings
            try:
                violations = self._violations(trial, warm_start)
            except NumericalError:
                continue  # The shares cannot be inverted there, so the step is too long.
            if self._criterion(violations) <= criterion * (1 + ROUNDING):
                return trial, violations
        return None

    def _step(self, point: Array, violations: Array, warm_start: WarmStart) -> Array:
        """Return Newton's step in the parameters and the effects, for the cubes that are violated at this point.

        The effects are linear and may be many, so they are concentrated out, and then follow the parameters' step.
        """
        units = self.units
        parameters = point[: self.n_parameters]
        weights = self.inequalities.weights * (violations != 0)
        if not weights.any():
            return np.zeros_like(point)
        at = warm_start.evaluate(self.means, parameters)
        net, on_effects = self.inequalities.without_effects(np.column_stack([violations, at.jacobian * units]), weights)
        residuals, jacobian = net[:, 0], net[:, 1:]
        # `without_effects` scales the weights to a largest of one, so the second-order term must do so too.
        hessian = jacobian.T @ jacobian + at.hessian(weights / weights.max() * violations) * np.outer(units, units)
        below = (self.lower - parameters) / units
        above = (self.upper - parameters) / units
        step = _bounded_newton_step(residuals @ jacobian, hessian, below, above)
        whole = np.append(step * units, on_effects[:, 0] + on_effects[:, 1:] @ step)
        return whole / max(1.0, np.abs(step[self.n_beta :]).max(initial=0) / LONGEST_TASTE_STEP)


def _bounded_newton_step(gradient: Array, hessian: Array, below: Array, above: Array) -> Array:
    """Return Newton's step s with below <= s <= above.

    The trust region's `bounded_step` keeps within a radius too. That would hold back the linear parameters, which can
    go any distance at once, and would drift along a flat set of minima.
    """
    return stop_short_of_bounds(
        lambda g, h, _: _newton_step(g, h), gradient, hessian, below, above, below < above, TOUCHING
    )


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Return Newton's step with each eigenvalue made positive, so that it goes downhill, and none along a flat line."""
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    sizes = np.abs(eigenvalues)
    inverses = (sizes > ZERO_EIGENVALUE * sizes.max()) / np.maximum(sizes, TINY)
    return -eigenvectors @ (gradient @ eigenvectors * inverses)
