"""The scout for a sum of squares: Gauss-Newton steps in a trust region, and Newton's once those slow down."""

from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.modeling.least_squares import LeastSquares
from mpecdemand.estimators.solving.search.scouts import Minimum, Scout

MOST_STEPS, MOST_REFUSALS = 80, 8
SETTLED = 2e-7  # Of the criterion.
SLOW = 0.2  # A step that removes less of the criterion than this leaves a residual that bends it.
TOUCHING, JOINING = 0.02, 0.1  # In utility.


class TrustRegion(Scout):
    """It moves in units of utility. Linear parameters without limits are solved for at every point."""

    enough = 0.0  # Stop after a sure Newton step that gains less than this fraction, where a solver takes over.

    def __init__(self, criterion: LeastSquares, problem: Problem, lower: Array, upper: Array) -> None:
        self.criterion, self.problem, self._limits = criterion, problem, (lower, upper)
        self._solved = [p for p in criterion.linear if lower[p] == -np.inf and upper[p] == np.inf]
        self._moving = [p for p in criterion.places if lower[p] < upper[p] and p not in self._solved]
        self._units = problem.units[self._moving]
        self._lower, self._upper = lower[self._moving] / self._units, upper[self._moving] / self._units
        self._absurd = np.array([problem.parameters[p].absurd for p in self._moving])

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        if not self.enough:  # A search's answers must not depend on what came before.
            self.criterion.forget()
        try:
            return self._descend(self._fill(start), known)
        except (NumericalError, np.linalg.LinAlgError):
            return None

    def spreads(self, point: Array) -> Array:
        self._begin(self._fill(point))
        _, lengths, vectors = np.linalg.svd(
            np.vstack([self._slopes(), np.zeros((len(self._moving),) * 2)]), full_matrices=False
        )
        return np.linalg.norm(vectors.T / np.maximum(lengths, 1e-12), axis=1)

    def rise_from_doubling(self, point: Array, p: int) -> float:
        return float((point[p] / self.problem.units[p] / self.spreads(point)[self._moving.index(p)]) ** 2)

    def _fill(self, start: Array) -> Array:
        """The parameters within their limits. Linear ones that are NaN take a Gauss-Newton step from zero."""
        count = len(self.problem.parameters)
        values = np.nan_to_num(start[:count]).clip(*self._limits)
        if unknown := [p for p in self._moving if np.isnan(start[p])]:
            values[unknown + self._solved] += self.criterion.fit(values, unknown + self._solved)
        return values.clip(*self._limits)

    def _columns(self, places: list[int]) -> list[int]:
        return [self.criterion.places.index(p) for p in places]

    def _begin(self, values: Array) -> Array:
        self._values, residuals = values, self.criterion.residuals(values)
        self._linear = self.criterion.slopes()[:, self._columns(self._solved)]
        sizes = np.linalg.norm(self._linear, axis=0)
        self._inverse = np.linalg.pinv(self._linear / sizes) / sizes[:, None]
        return self._project(residuals)

    def _project(self, columns: Array) -> Array:
        return columns - self._linear @ (self._inverse @ columns)

    def _at(self, x: Array) -> Array:
        values = self._values.copy()
        values[self._moving] = (x * self._units).clip(*(ends[self._moving] for ends in self._limits))
        return values

    def _slopes(self) -> Array:
        return self._project(self.criterion.slopes()[:, self._columns(self._moving)] * self._units)

    def _found(self, x: Array, ran_off: bool = False) -> Minimum:
        values = self._at(x)
        residuals = self.criterion.residuals(values)
        values[self._solved] -= self._inverse @ residuals
        return Minimum(float(np.sum(self._project(residuals) ** 2)), values, ran_off)

    def _descend(self, values: Array, known: Sequence[Minimum]) -> Minimum | None:
        residuals, x = self._begin(values), values[self._moving] / self._units
        radius, newton, own = (
            max(1.0, float(np.linalg.norm(x[np.isfinite(self._absurd)]))),
            False,
            self._columns(self._moving),
        )
        if self.enough and self._is_large(residuals):
            radius, newton = 1.0, True
        for _ in range(MOST_STEPS):
            slopes, height = self._slopes(), residuals @ residuals
            gradient, hessian = residuals @ slopes, slopes.T @ slopes
            if newton:
                hessian += self.criterion.curvature(residuals)[np.ix_(own, own)] * np.outer(self._units, self._units)
            for _ in range(MOST_REFUSALS):
                step = self._step(x, gradient, hessian, radius)
                promised, length = -(2 * gradient + hessian @ step) @ step, float(np.linalg.norm(step))
                if promised <= SETTLED * height + 1e-14 and length < 0.9 * radius:
                    break
                if length < 0.9 * radius and (joined := self._joins(x, step, height - promised, known)):
                    return joined
                try:
                    trial = self._project(self.criterion.residuals(self._at(x + step)))
                    gained = height - trial @ trial
                except NumericalError:
                    gained = -np.inf
                ratio = gained / max(promised, 1e-300)
                radius = max(radius, 2 * length) if ratio > 0.7 else radius if ratio > 0.25 else length / 3
                if gained > 0:
                    x, residuals = x + step, trial
                    if newton and gained < self.enough * height and length < 0.9 * radius and 0.7 < ratio < 1.3:
                        return self._found(x)
                    break
            else:
                if newton:
                    return self._found(x) if promised <= 100 * SETTLED * height else None
                gained = 0.0
                self.criterion.residuals(self._at(x))
            if promised <= SETTLED * height + 1e-14 and length < 0.9 * radius:
                if newton:
                    return self._found(x)
                gained = 0.0
                self.criterion.residuals(self._at(x))
            if (np.abs(x) > self._absurd).any():
                return self._found(x, ran_off=True)
            newton = gained < SLOW * height
        return None

    def _is_large(self, residuals: Array) -> bool:
        """Whether most of the criterion would be left even after a whole Gauss-Newton step."""
        slopes = self._slopes()
        return bool(np.sum((slopes @ np.linalg.lstsq(slopes, residuals)[0]) ** 2) < SLOW * residuals @ residuals)

    def _joins(self, x: Array, step: Array, promised: float, known: Sequence[Minimum]) -> Minimum | None:
        for minimum in known:
            there = minimum.point[self._moving] / self._units
            gap, level = x + step - there, minimum.objective
            near = (np.abs(gap) <= JOINING * (0.3 + np.abs(there))).all()
            if near and np.linalg.norm(gap) <= 0.5 * np.linalg.norm(x - there) and promised >= 0.98 * level:
                return minimum
        return None

    def _step(self, x: Array, gradient: Array, hessian: Array, radius: float) -> Array:
        """A bound is approached by degrees, because sigma = 0 is stationary and would end the descent there."""
        below, above = self._lower - x, self._upper - x
        step, free = np.zeros(len(x)), ~(((below >= 0) & (gradient > 1e-9)) | ((above <= 0) & (gradient < -1e-9)))
        for _ in range(free.sum()):
            pull = (gradient + hessian[:, ~free] @ step[~free])[free]
            step[free] = _within_radius(
                hessian[np.ix_(free, free)], pull, radius, (1.0 * (above > -below) - (above < -below))[free]
            )
            reachable = step.clip(below, above)
            if not (blocked := free & (reachable != step)).any():
                break
            step[blocked] = (reachable * np.where(np.abs(reachable) < TOUCHING, 1, 0.9))[blocked]
            if not (free := free & ~blocked).any():
                break
        if (2 * gradient + hessian @ step) @ step < 0 or not gradient.any():
            return step
        # Bounds spoiled that step, so fall back on steepest descent.
        way = (-gradient * radius / np.linalg.norm(gradient)).clip(below, above)
        return way * min(1.0, -(gradient @ way) / max(way @ hessian @ way, 1e-300))


def _within_radius(hessian: Array, gradient: Array, radius: float, inward: Array) -> Array:
    """The step that minimises the quadratic within the radius. At a saddle it leaves by the side that has room."""
    roots, vectors = np.linalg.eigh(hessian)
    pulls, tiny = -gradient @ vectors, 1e-12 * max(np.abs(roots).max(), 1e-30)
    shift = max(0.0, -roots[0]) + tiny
    parts = pulls / (roots + shift)
    if roots[0] < -1e3 * tiny and (spare := radius**2 - parts @ parts) > 0:
        parts[0] += np.sqrt(spare) * (1 if inward @ vectors[:, 0] >= 0 else -1)
    for _ in range(30):
        if (length := np.linalg.norm(parts)) <= 1.02 * radius:
            break
        shift += (length / radius - 1) * length**2 / np.sum(parts**2 / (roots + shift))
        parts = pulls / (roots + shift)
    return vectors @ parts
