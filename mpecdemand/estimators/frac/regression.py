"""FRAC's instrumental-variables regression on one set of shares: Algorithm 1 of the paper."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import dependent_columns, lengths
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Equation, Pair, Term, family_of
from mpecdemand.estimators.frac.fitting import FracFit, FracFitter
from mpecdemand.estimators.frac.instruments import flexible_basis, three_stage_basis
from mpecdemand.estimators.frac.options import FracOptions
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import efficient_weights

# The order in which the parameters are reported.
FAMILIES = ("beta", "variance", "covariance", "pi", "third_moment", "fourth_moment", "rho")


@dataclass(frozen=True)
class FracEstimate:
    """The regression's result for one dependent variable.

    Attributes
    ----------
    raw
        The unrestricted fit, whose variances may be negative.
    admissible
        The fit with a proper covariance of tastes. It is `raw` itself if that has one.
    y
        The dependent variable, (rows,), with the effects absorbed.
    """

    raw: FracFit
    admissible: FracFit
    y: Array

    @property
    def was_restricted(self) -> bool:
        """Whether the unrestricted covariance was not a proper one."""
        return self.admissible is not self.raw


@dataclass(frozen=True)
class FracRegression:
    """FRAC's regressors, instruments and weights, which stay the same as corrections refit other dependent variables.

    Attributes
    ----------
    shares
        The shares that the regressors were made from, (rows,).
    log_odds
        The plain dependent variable, log(S_j / S_0).
    fitter
        The equation's terms and parameters.
    x
        The regressors, (rows, terms), with the effects absorbed.
    basis
        The orthonormal instruments, (rows, moments).
    weights
        A root of the weight matrix, (moments, moments), or None for 2SLS with those instruments.
    """

    problem: Problem
    shares: Array
    log_odds: Array
    fitter: FracFitter
    x: Array
    basis: Array
    weights: Array | None = None

    @classmethod
    def of(cls, problem: Problem, shares: Array, options: FracOptions) -> "FracRegression":
        """Return the regression that the options ask for. It raises an `InputError` if that is not identified."""
        equation = Equation(problem, shares)
        pairs = options.pairs(problem)
        known = options.known_rho(equation.rho_names)
        fitter = FracFitter(problem, _choose_terms(equation, pairs, known, options), pairs, known)
        problem.require_instruments(len(fitter.names) - len(known))
        x = problem.effects.absorb(fitter.regressors)

        regression = cls(problem, shares, equation.log_odds, fitter, x, problem.instruments.basis)
        regression._require_rank()
        if options.optimal_instruments:
            basis = flexible_basis(problem, x, options.optimal_instruments, options.seed)
            regression = replace(regression, basis=basis)
        return regression if options.weighting == "2sls" else regression._reweighted(options)

    def _reweighted(self, options: FracOptions) -> "FracRegression":
        """Return the regression with Cragg's weights or the instruments of 3SLS, from this one's residuals."""
        first = self.estimate(self.log_odds)
        residuals = self.residuals(first.y, first.raw)
        if options.weighting == "cragg":
            moments = Moments.of(self.basis, residuals, self.problem.instruments.n_included)
            return replace(self, weights=efficient_weights(self.problem, moments, options.cragg_kind))
        free = [name not in self.fitter.known for name in self.fitter.names]
        regressors = self.linearised(first.raw)[:, free]
        return replace(self, basis=three_stage_basis(self.problem, self.basis, regressors, residuals))

    def _require_rank(self) -> None:
        """Raise an `InputError` that names the first parameter which the instruments cannot tell from the others."""
        fitter = self.fitter
        free = [k for k, term in enumerate(fitter.terms) if term.is_linear and term.name not in fitter.known]
        dependent = dependent_columns(self.x_moments[:, free], lengths(fitter.regressors)[free])
        if not dependent:
            return
        names = [fitter.terms[k].name for k in free]
        first = min(dependent)
        partners = [names[j] for j in dependent[first]]
        fault = f"collinear with {listing(partners)}" if partners else "absorbed"
        hint = "Demographics need means that differ between markets. " if family_of(names[first]) == "pi" else ""
        raise InputError(
            f"FRAC cannot identify {names[first]}: given the instruments, its regressor is {fault}. "
            f"{hint}Remove the term, or add instruments."
        )

    def moments(self, columns: Array) -> Array:
        """Return the weighted instruments' products with a vector or with each of some columns, as (moments, ...)."""
        moments = self.basis.T @ columns
        return moments if self.weights is None else self.weights @ moments

    @cached_property
    def x_moments(self) -> Array:
        """The regressors' weighted moments, (moments, terms)."""
        return self.moments(self.x)

    def estimate(self, dependent: Array) -> FracEstimate:
        """Return the fits to a dependent variable, (rows,), from which this absorbs the effects."""
        y = self.problem.effects.absorb(dependent)
        y_moments = self.moments(y)
        raw = self.fitter.unrestricted(self.x_moments, y_moments)
        return FracEstimate(raw, self.fitter.admissible(self.x_moments, y_moments, raw), y)

    def residuals(self, y: Array, fit: FracFit) -> Array:
        """Return the approximate xi, (rows,), for a dependent variable with the effects absorbed."""
        return y - self.x @ self.fitter.coefficients(fit.values)

    def objective(self, residuals: Array) -> float:
        """Return the criterion that the regression minimises: the sum of the residuals' squared weighted moments."""
        return float(np.sum(self.moments(residuals) ** 2))

    def linearised(self, fit: FracFit) -> Array:
        """Return the regressors of the equation made linear at a fit, as (rows, parameters).

        They are minus the Jacobian of the approximate xi. If every term is linear, they are `x`.
        """
        return self.x @ self.fitter.jacobian(fit.values)


def _choose_terms(
    equation: Equation, pairs: list[Pair], known_rho: Mapping[str, float], options: FracOptions
) -> list[Term]:
    """Return the terms of the expansion to the order that the options ask for, sorted by their parameters' families."""
    rho = known_rho if len(known_rho) == len(equation.rho_names) else None
    terms = equation.mean_terms() + equation.variance_terms(pairs, rho) + equation.demographic_terms(pairs, rho)
    if options.third_moments:
        terms += equation.third_moment_terms()
    if options.fourth_order:
        terms += equation.fourth_order_terms(options.kurtosis)
    return sorted(terms, key=lambda term: FAMILIES.index(family_of(term.name)))
