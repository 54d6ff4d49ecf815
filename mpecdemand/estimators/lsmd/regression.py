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

MOST_STEPS = 100
RANDOM_STARTS = 6
SAME_VALUE = 1e-9


@dataclass(frozen=True)
class FactorFit:
    """A local minimum, and the derivatives of its coefficients in the dependent variable."""

    regressors: Array
    coefficients: Array
    spectrum: Spectrum

    @cached_property
    def bent(self) -> Array:
        return self.spectrum.hessian_times(self.regressors)

    @cached_property
    def hessian(self) -> Array:
        return inner(self.regressors, self.bent)

    @cached_property
    def sensitivity(self) -> Array:
        """The gradient of each coefficient, as a stack of matrices."""
        return np.tensordot(np.linalg.inv(self.hessian), self.bent, axes=1)

    def curvature(self, weights: Array, directions: Array) -> Array:
        """The Hessian of weights'coefficients along the directions."""
        moved = directions - np.tensordot(inner(directions, self.sensitivity), self.regressors, axes=1)
        return self.spectrum.third(np.tensordot(np.linalg.solve(self.hessian, weights), self.regressors, axes=1), moved)


class FactorRegression:
    """`regressors` is a stack of orthonormal matrices. `fit` follows one branch of minima as the data move."""

    def __init__(self, regressors: Array, rank: int) -> None:
        self.regressors, self.rank = regressors, rank

    def fit(self, y: Array, anchor: Array) -> FactorFit:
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
        """Newton's method with a line search. None if it finds no strict minimum."""
        fit, size = self._at(y, start), max(float(np.linalg.norm(y)), 1e-100)
        if not len(start):
            return fit
        for _ in range(MOST_STEPS):
            try:
                values, vectors = np.linalg.eigh(fit.hessian)
            except NumericalError:
                return None
            downhill = inner(self.regressors, fit.spectrum.residual[None])[:, 0]
            step = vectors @ (downhill @ vectors / np.maximum(np.abs(values), 1e-10))
            length = float(np.linalg.norm(step))
            if length <= 1e-9 * size:
                return self._at(y, fit.coefficients + step) if values[0] > 1e-10 else None
            if np.linalg.norm(fit.coefficients) > 1e3 * size:
                return None
            step *= min(1.0, (size + np.linalg.norm(fit.coefficients)) / length)
            for _ in range(30):
                trial = self._at(y, fit.coefficients + step)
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
            ridge = inner(projected, projected) + 1e-6 * np.eye(len(plain))
            starts.append(np.linalg.solve(ridge, inner(projected, y[None])[:, 0] + 1e-6 * plain))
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
