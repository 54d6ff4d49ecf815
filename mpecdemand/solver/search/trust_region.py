"""The scout for a sum of squares: Gauss-Newton steps in a trust region, and Newton's once those slow down.

It works in the unknowns' own units, so that a step of one matters about equally in each. Unknowns that enter the
residuals linearly, and have no limits, are solved for at every point and never stepped in.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.linear_algebra import regress
from mpecdemand.common.smooth import Evaluation, Smooth, WarmStart
from mpecdemand.solver.search.scouts import Minimum, Scout
from mpecdemand.solver.search.trust_step import bounded_step

# A descent that will settle takes a few dozen steps at most, and one start must not hold up the search.
MOST_STEPS = 80
# Each refusal cuts the radius to a third of the step, so after this many the step is a few thousandths of the first.
MOST_REFUSALS = 8

# The usual rule for the radius, by the ratio of the actual gain to the one that the quadratic model promised. It grows
# after a good step, stays after a fair one, and shrinks after a poor one. The method is not sensitive to these numbers.
GOOD_RATIO = 0.7
POOR_RATIO = 0.25
GROWTH = 2.0
SHRINKAGE = 3.0
# A step shorter than this fraction of the radius was set by the quadratic model, and not by the trust region.
INTERIOR = 0.9

# The descent has settled when a step promises less than this fraction of the criterion. The inversion's hasty tolerance
# leaves noise not far below that, and the solver supplies the remaining digits.
SETTLED = 2e-7
# The same where the criterion is zero.
SETTLED_AT_ZERO = 1e-14
# If every step is refused, the noise has been reached. The point is a minimum if the promise was nearly this small.
NEARLY_SETTLED = 100 * SETTLED
# Gauss-Newton converges fast only while the residuals can be made small. A step that removes less of the criterion than
# this shows that they cannot, so their own curvature is brought in. The switch is that of Fletcher and Xu's hybrid.
SLOW = 0.2

# A descent is bound for a known minimum if its step lands within JOINING * (JOINING_FLOOR + its size) units of it in
# each unknown, at least halves the distance to it, and promises no less than JOINING_LEVEL of its objective.
JOINING = 0.1
JOINING_FLOOR = 0.3
JOINING_LEVEL = 0.98

# Fits the NaN elements of a start, given a warm start to evaluate with.
Completion = Callable[[Array, WarmStart], Array]


@dataclass(frozen=True)
class Region:
    """The limits of the unknowns, each one's unit, and the size in units at which it has run off."""

    lower: Array
    upper: Array
    units: Array
    absurd: Array


@dataclass(frozen=True)
class TrustRegion(Scout):
    """Minimises the sum of squares of `criterion` within a region.

    Attributes
    ----------
    substitutes
        Functions that stand in for parts of the criterion, such as a quicker inversion of the shares.
    guide
        The residuals to which a start's NaN elements are fitted, by one Gauss-Newton step from zero. By default they
        are the criterion's.
    completion
        Prepares a start in some other way, before that.
    """

    criterion: Smooth
    region: Region
    substitutes: Mapping[Smooth, Smooth] = field(default_factory=dict)
    guide: Smooth | None = None
    completion: Completion | None = None

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        return self._run(start, known, WarmStart(self.substitutes), hand_over=0.0)

    def lead(self, start: Array, warm_start: WarmStart, hand_over: float) -> Minimum | None:
        """Descend ahead of a solver, until a sure Newton step gains under `hand_over` of the criterion."""
        return self._run(start, (), warm_start, hand_over)

    def spreads(self, point: Array, warm_start: WarmStart) -> Array:
        """Return how far each unknown can move, in its unit, for a rise of one in the criterion, with the others free.

        The result is zero for an unknown that is fixed or solved for.
        """
        descent = _Descent(self, point[: len(self.region.units)].clip(self.region.lower, self.region.upper), warm_start)
        count = len(descent.moving)
        jacobian = np.vstack([descent.jacobian(descent.first), np.zeros((count, count))])
        _, singular_values, vectors = np.linalg.svd(jacobian, full_matrices=False)
        spreads = np.zeros(len(self.region.units))
        spreads[descent.moving] = np.linalg.norm(vectors.T / np.maximum(singular_values, 1e-12), axis=1)
        return spreads

    @property
    def solved(self) -> list[int]:
        """The unknowns that are solved for at every point."""
        lower, upper = self.region.lower, self.region.upper
        linear = sorted({*self.criterion.inputs} - {*self.criterion.nonlinear_inputs})
        return [p for p in linear if lower[p] == -np.inf and upper[p] == np.inf]

    @property
    def moving(self) -> list[int]:
        """The unknowns that the steps move."""
        solved = self.solved
        return [p for p in self.criterion.inputs if self.region.lower[p] < self.region.upper[p] and p not in solved]

    def _run(self, start: Array, known: Sequence[Minimum], warm_start: WarmStart, hand_over: float) -> Minimum | None:
        try:
            return _Descent(self, self._completed(start, warm_start), warm_start, known, hand_over).run()
        except (NumericalError, np.linalg.LinAlgError):
            return None

    def _completed(self, start: Array, warm_start: WarmStart) -> Array:
        """Return the unknowns of a start, within their limits and with none missing."""
        region = self.region
        start = start[: len(region.units)]
        if self.completion is not None:
            start = self.completion(start, warm_start)
        values = np.nan_to_num(start).clip(region.lower, region.upper)
        if missing := [p for p in self.moving if np.isnan(start[p])]:
            fitted = missing + self.solved
            at = warm_start.evaluate(self.guide or self.criterion, values, trial=True)
            values[fitted] -= regress(at.jacobian[:, fitted], at.value)
        return values.clip(region.lower, region.upper)


@dataclass(frozen=True)
class _State:
    """Where a descent stands. `x` holds the moving unknowns in their units, and `residuals` are net of the solved."""

    x: Array
    at: Evaluation
    residuals: Array
    radius: float
    newton: bool

    @property
    def objective(self) -> float:
        return float(self.residuals @ self.residuals)


class _Descent:
    """One descent. A step takes a state and returns the next, or a `Minimum` when it is done, or None if it fails."""

    def __init__(
        self,
        scout: TrustRegion,
        start: Array,
        warm_start: WarmStart,
        known: Sequence[Minimum] = (),
        hand_over: float = 0.0,
    ) -> None:
        self.criterion = scout.criterion
        self.region = scout.region
        self.start = start
        self.warm_start = warm_start
        self.known = known
        self.hand_over = hand_over
        self.moving = scout.moving
        self.solved = scout.solved
        self.units = self.region.units[self.moving]
        self.absurd = self.region.absurd[self.moving]

        at = warm_start.evaluate(self.criterion, start, trial=True)
        # These columns of the Jacobian are the same everywhere.
        self.linear = at.jacobian[:, self.solved]
        lengths = np.linalg.norm(self.linear, axis=0)
        self.linear_inverse = np.linalg.pinv(self.linear / lengths) / lengths[:, None]
        x = start[self.moving] / self.units
        # The first step may be as long as the way back to zero.
        radius = max(1.0, float(np.linalg.norm(x[np.isfinite(self.absurd)])))
        self.first = _State(x, at, self._net(at.value), radius, newton=False)

    def run(self) -> Minimum | None:
        state = self.first
        del self.first  # Its evaluation holds arrays as large as the data, which should go when the descent moves on.
        if self.hand_over and self._has_large_residuals(state):
            state = replace(state, radius=1.0, newton=True)
        for _ in range(MOST_STEPS):
            following = self._step(state)
            if not isinstance(following, _State):
                return following
            state = following
            if (np.abs(state.x) > self.absurd).any():
                return self._minimum(state, ran_off=True)
        return None

    def jacobian(self, state: _State) -> Array:
        """Return the net residuals' derivatives in x."""
        return self._net(state.at.jacobian[:, self.moving] * self.units)

    def _step(self, state: _State) -> _State | Minimum | None:
        gradient, hessian = self._quadratic_model(state)
        below = self.region.lower[self.moving] / self.units - state.x
        above = self.region.upper[self.moving] / self.units - state.x
        radius = state.radius
        for _ in range(MOST_REFUSALS):
            step = bounded_step(gradient, hessian, radius, below, above)
            promised = float(-(2 * gradient + hessian @ step) @ step)
            length = float(np.linalg.norm(step))
            if length < INTERIOR * radius:
                if promised <= SETTLED * state.objective + SETTLED_AT_ZERO:
                    # Only the whole Hessian can tell a minimum from a saddle.
                    return self._minimum(state) if state.newton else replace(state, radius=radius, newton=True)
                if (joined := self._known_minimum_ahead(state, step, state.objective - promised)) is not None:
                    return joined
            trial = self._moved(state, step)
            gained = -np.inf if trial is None else state.objective - trial.objective
            ratio = gained / max(promised, 1e-300)
            radius = _next_radius(radius, length, ratio)
            if trial is not None and gained > 0:
                sure = state.newton and length < INTERIOR * radius and abs(ratio - 1) < 1 - GOOD_RATIO
                if sure and gained < self.hand_over * state.objective:
                    return self._minimum(trial)
                return replace(trial, radius=radius, newton=gained < SLOW * state.objective)
        if not state.newton:
            return replace(state, radius=radius, newton=True)
        return self._minimum(state) if promised <= NEARLY_SETTLED * state.objective else None

    def _quadratic_model(self, state: _State) -> tuple[Array, Array]:
        """Return half the gradient and half the Hessian of the sum of squares, in x."""
        jacobian = self.jacobian(state)
        hessian = jacobian.T @ jacobian
        if state.newton:
            curvature = state.at.hessian(state.residuals)[np.ix_(self.moving, self.moving)]
            hessian += curvature * np.outer(self.units, self.units)
        return state.residuals @ jacobian, hessian

    def _moved(self, state: _State, step: Array) -> _State | None:
        """Return the state after a step, or None if the criterion is undefined there."""
        x = state.x + step
        values = self.start.copy()
        values[self.moving] = (x * self.units).clip(self.region.lower[self.moving], self.region.upper[self.moving])
        try:
            at = self.warm_start.evaluate(self.criterion, values, trial=True)
        except NumericalError:
            return None
        return replace(state, x=x, at=at, residuals=self._net(at.value))

    def _net(self, columns: Array) -> Array:
        """Return residuals, or their derivatives, with the solved unknowns at their best values."""
        return columns - self.linear @ (self.linear_inverse @ columns)

    def _minimum(self, state: _State, ran_off: bool = False) -> Minimum:
        values = self.start.copy()
        values[self.moving] = state.at.x[self.moving]
        values[self.solved] -= self.linear_inverse @ state.at.value
        return Minimum(state.objective, values, ran_off)

    def _has_large_residuals(self, state: _State) -> bool:
        """Say whether most of the criterion would be left even after a whole Gauss-Newton step."""
        jacobian = self.jacobian(state)
        removed = jacobian @ np.linalg.lstsq(jacobian, state.residuals)[0]
        return bool(removed @ removed < SLOW * state.objective)

    def _known_minimum_ahead(self, state: _State, step: Array, promised_objective: float) -> Minimum | None:
        for minimum in self.known:
            there = minimum.point[self.moving] / self.units
            gap = state.x + step - there
            lands_near = (np.abs(gap) <= JOINING * (JOINING_FLOOR + np.abs(there))).all()
            closes_in = np.linalg.norm(gap) <= np.linalg.norm(state.x - there) / 2
            if lands_near and closes_in and promised_objective >= JOINING_LEVEL * minimum.objective:
                return minimum
        return None


def _next_radius(radius: float, length: float, ratio: float) -> float:
    if ratio > GOOD_RATIO:
        return max(radius, GROWTH * length)
    return radius if ratio > POOR_RATIO else length / SHRINKAGE
