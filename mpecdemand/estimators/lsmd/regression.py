"""Least squares with interactive fixed effects. It has local minima, so the global one is sought from many starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.estimators.lsmd.spectrum import Spectrum, inner
from mpecdemand.solver.search.scouts import Minimum, Scout
from mpecdemand.solver.search.tally import Tally

# Newton's method converges quadratically near a minimum, so a descent that needs this many steps is drifting away.
MOST_STEPS = 100
# Thirty halvings shorten a step a billion times, which is about the size of `CONVERGED_STEP`.
MOST_HALVINGS = 30
# A descent has converged when its step is below this fraction of the size of y. That last step is still taken, which
# squares the error and so leaves only rounding.
CONVERGED_STEP = 1e-9
# The regressors are orthonormal, so the Hessian's eigenvalues are at most one. One below this counts as flat.
LEAST_CURVATURE = 1e-10
# Least squares on orthonormal regressors gives coefficients no larger than y. Coefficients this many times larger are
# being cancelled by a factor, and grow without end.
RUNAWAY = 1e3
# The number of random starts, in pairs on either side of least squares. Each costs a descent in every search.
RANDOM_STARTS = 6
# A start with leading components removed is pulled this gently toward least squares, in case that removes a regressor.
RIDGE = 1e-6
# Sums of squares within this fraction are one minimum, so that rounding error never moves a fit to another branch.
SAME_VALUE = 1e-9


@dataclass(frozen=True)
class FactorFit:
    """A local minimum of the regression, and the derivatives of its coefficients in the dependent variable.

    The derivatives follow from the first-order conditions by the implicit function theorem.
    """

    regressors: Array
    coefficients: Array
    spectrum: Spectrum

    @cached_property
    def gradient_responses(self) -> Array:
        """How the regression's residual matrix responds to a move along each regressor."""
        return self.spectrum.hessian_times(self.regressors)

    @cached_property
    def hessian(self) -> Array:
        """The Hessian in the coefficients of half the sum of squares, with the factors concentrated out."""
        return inner(self.regressors, self.gradient_responses)

    @cached_property
    def sensitivity(self) -> Array:
        """The gradient of each coefficient, as a stack of matrices."""
        return np.tensordot(np.linalg.inv(self.hessian), self.gradient_responses, axes=1)

    def curvature(self, weights: Array, directions: Array) -> Array:
        """Return the Hessian of a weighted sum of the coefficients, along a stack of directions in y."""
        moved = directions - np.tensordot(inner(directions, self.sensitivity), self.regressors, axes=1)
        return self.spectrum.third(np.tensordot(np.linalg.solve(self.hessian, weights), self.regressors, axes=1), moved)


class FactorRegression:
    """The regression of a matrix y on `regressors`, a stack of orthonormal matrices, and on `rank` factors."""

    def __init__(self, regressors: Array, rank: int) -> None:
        self.regressors, self.rank = regressors, rank

    def fit(self, y: Array, anchor: Array) -> FactorFit:
        """Follow the branch of minima that passes near the coefficients `anchor`, or search afresh if it has ended."""
        if (fit := self.descend(y, anchor)) is not None:
            return fit
        return self.search(y)

    def search(self, y: Array) -> FactorFit:
        """Return the lowest minimum that any of the starts leads to."""
        scout = _FactorScout(self, y)
        tally = Tally(floor=0.0, are_apart=_are_different_branches)
        for start in self._starts(y):
            tally.add(scout.descend(start))
        if not tally.minima:
            raise NumericalError(
                "The factor regression has no minimum: a coefficient and a factor grow without end. This happens when "
                "a regressor such as the intercept is nearly a factor itself. Absorb product effects, or drop it."
            )
        return cast(_FactorMinimum, tally.minima[0]).fit

    def _at(self, y: Array, coefficients: Array) -> FactorFit:
        residual = y - np.tensordot(coefficients, self.regressors, axes=1)
        return FactorFit(self.regressors, coefficients, Spectrum(residual, self.rank))

    def descend(self, y: Array, start: Array) -> FactorFit | None:
        """Run Newton's method with a line search, and return the strict minimum that it finds, or None."""
        fit, size = self._at(y, start), max(float(np.linalg.norm(y)), 1e-100)
        if not len(start):
            return fit
        for _ in range(MOST_STEPS):
            try:
                values, vectors = np.linalg.eigh(fit.hessian)
            except NumericalError:
                return None
            downhill = inner(self.regressors, fit.spectrum.residual[None])[:, 0]
            step = vectors @ (downhill @ vectors / np.maximum(np.abs(values), LEAST_CURVATURE))
            length = float(np.linalg.norm(step))
            if length <= CONVERGED_STEP * size:
                return self._at(y, fit.coefficients + step) if values[0] > LEAST_CURVATURE else None
            if np.linalg.norm(fit.coefficients) > RUNAWAY * size:
                return None
            step *= min(1.0, (size + np.linalg.norm(fit.coefficients)) / length)
            for _ in range(MOST_HALVINGS):
                trial = self._at(y, fit.coefficients + step)
                # The allowance is for rounding error, which would otherwise refuse the last, tiny steps.
                if trial.spectrum.value <= fit.spectrum.value * (1 + 1e-12) + 1e-26 * size**2:
                    break
                step /= 2
            fit = trial
        return None

    def _starts(self, y: Array) -> list[Array]:
        regressors = self.regressors
        plain = inner(regressors, y[None])[:, 0]
        if not self.rank or not len(regressors):
            return [plain]
        starts = [plain, np.zeros_like(plain)]
        # Regressors that share the factors mislead plain least squares, so also start with leading components gone.
        spare = min(2 * self.rank + 2, min(y.shape) // 2)
        for matrix in (y, y - np.tensordot(plain, regressors, axes=1), *regressors[:3]):
            projected = Spectrum(matrix, spare).projected(regressors)
            ridge = inner(projected, projected) + RIDGE * np.eye(len(plain))
            starts.append(np.linalg.solve(ridge, inner(projected, y[None])[:, 0] + RIDGE * plain))
        generator, spread = np.random.default_rng(0), np.linalg.norm(y) / np.sqrt(len(plain))
        offsets = spread * generator.standard_normal((RANDOM_STARTS // 2, len(plain)))
        return [*starts, *(plain + offsets), *(plain - offsets)]


@dataclass(frozen=True, kw_only=True)
class _FactorMinimum(Minimum):
    """A minimum that keeps its fit, so that the lowest need not be decomposed again."""

    fit: FactorFit


@dataclass(frozen=True)
class _FactorScout(Scout):
    """Descends the sum of squares of one regression of the matrix `y`, over its coefficients."""

    regression: FactorRegression
    y: Array

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        fit = self.regression.descend(self.y, start)
        return None if fit is None else _FactorMinimum(fit.spectrum.value, fit.coefficients, fit=fit)


def _are_different_branches(first: Minimum, second: Minimum) -> bool:
    """Say whether two minima differ. Newton's method is far more exact than the tally's own tolerance supposes."""
    return abs(first.objective - second.objective) > SAME_VALUE / 10 * min(first.objective, second.objective)
