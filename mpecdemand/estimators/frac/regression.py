"""FRAC's instrumental-variables regression on one set of shares."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import dependent_columns, lengths
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Equation, stack
from mpecdemand.estimators.frac.fitting import Fit, Fitter
from mpecdemand.estimators.frac.instruments import flexible_basis, three_stage_basis
from mpecdemand.estimators.frac.options import FracOptions
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import efficient_weights

FAMILIES = ("beta", "variance", "covariance", "pi", "third_moment", "fourth_moment", "rho")


@dataclass(frozen=True)
class Estimate:
    raw: Fit
    admissible: Fit
    y: Array  # The dependent variable, with effects absorbed.


class Regression:
    """The instruments and weights are settled once, so that corrections can refit other dependent variables."""

    def __init__(self, problem: Problem, shares: Array, options: FracOptions) -> None:
        self.problem, self.shares = problem, shares
        equation, pairs = Equation(problem, shares), options.pairs(problem)
        known = options.known_rho(equation.rho_names)
        rho = known if len(known) == len(equation.rho_names) else None
        terms = equation.mean_terms() + equation.variance_terms(pairs, rho) + equation.demographic_terms(pairs, rho)
        terms += equation.third_moment_terms() if options.third_moments else []
        terms += equation.fourth_order_terms(options.kurtosis) if options.fourth_order else []
        terms.sort(key=lambda term: FAMILIES.index(term.name.partition("[")[0]))
        self.fitter = fitter = Fitter(problem, terms, stack(terms), pairs, known)
        problem.require_instruments(len(fitter.names) - len(known))
        self.x, self.log_odds = problem.effects.absorb(fitter.regressors), equation.log_odds
        self.basis = problem.instruments.basis
        self.weights: Array | None = None
        self._require_rank()
        if options.optimal_instruments:
            self.basis = flexible_basis(problem, self.x, options.optimal_instruments, options.seed)
        if options.weighting != "2sls":
            first = self.estimate(self.log_odds)
            residuals = self.residuals(first.y, first.raw)
            if options.weighting == "cragg":
                self.weights = efficient_weights(
                    problem, Moments.of(self.basis, residuals, problem.instruments.n_included), options.cragg_kind
                )
            else:
                free = [name not in known for name in fitter.names]
                self.basis = three_stage_basis(
                    problem, self.basis, self.x @ fitter.slopes(first.raw.values)[:, free], residuals
                )

    def _require_rank(self) -> None:
        fitter = self.fitter
        free = [k for k, term in enumerate(fitter.terms) if term.formula is None and term.name not in fitter.known]
        names = [fitter.terms[k].name for k in free]
        for k, partners in dependent_columns(self.moments(self.x)[:, free], lengths(fitter.regressors)[free]).items():
            why = "Demographics need means that differ between markets. " if names[k].startswith("pi") else ""
            raise InputError(
                f"FRAC cannot identify {names[k]}: given the instruments, its regressor is "
                f"{'collinear with ' + listing(names[j] for j in partners) if partners else 'absorbed'}. "
                f"{why}Remove the term, or add instruments."
            )

    def moments(self, columns: Array) -> Array:
        moments = self.basis.T @ columns
        return moments if self.weights is None else self.weights @ moments

    def estimate(self, dependent: Array) -> Estimate:
        y = self.problem.effects.absorb(dependent)
        moments, targets = self.moments(self.x), self.moments(y)
        raw = self.fitter.unrestricted(moments, targets)
        return Estimate(raw, self.fitter.admissible(moments, targets, raw), y)

    def residuals(self, y: Array, fit: Fit) -> Array:
        return y - self.x @ self.fitter.coefficients(fit.values)

    def values(self, fit: Fit) -> Array:
        return np.array([fit.values[name] for name in self.fitter.names])

    def moving(self, fit: Fit) -> Array:
        """Which parameters were estimated freely."""
        return np.array([fit.flags.get(name, "held semidefinite") == "held semidefinite" for name in self.fitter.names])
