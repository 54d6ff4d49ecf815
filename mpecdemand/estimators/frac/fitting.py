"""Minimising FRAC's criterion, |Z'y - Z'X c(theta)|^2, and keeping the tastes' covariance a proper one.

X has a column for each term of the equation, c(theta) holds the terms' coefficients, and Z the weighted instruments.
The functions here see the data only as `x_moments`, which is Z'X, (moments, terms), and `y_moments`, which is Z'y.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.linear_algebra import regress
from mpecdemand.data.problem.parameters import LARGEST_RHO, root_mean_square
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Pair, Term, family_of, moment_name, stack
from mpecdemand.demand.approximation.moments import SMALLEST_UTILITY, covariance_matrix
from mpecdemand.estimators.frac.semidefinite import least_squares_in_cone
from mpecdemand.output.results.flags import Flag

# The step h in the derivative Im f(x + ih) / h. That formula subtracts nothing, so h can be small enough for its
# error, of order h^2, to vanish in any units.
COMPLEX_STEP = 1e-30

# A starting rho is moved into this range. Interior-point methods must start clear of the bounds, 0 and 0.99, and the
# factor rho / (1 - rho) grows steeply toward the upper one. The exact ends are a judgement.
STARTING_RHO = (0.02, 0.9)

# The barrier method never reaches a bound, so a rho that ends this close to one is flagged as at it, and gets no
# standard error. Its last gap is the barrier's weight over the bound's multiplier, so this catches any multiplier above
# about 1e-4 of the objective.
RHO_AT_BOUND = 1e-6

# A taste with no variance has no higher moments either, so these are dropped together.
SPREAD_FAMILIES = ("variance", "third_moment", "fourth_moment")


@dataclass(frozen=True)
class FracFit:
    """A minimum of FRAC's criterion.

    Attributes
    ----------
    values
        Every parameter, by name.
    flags
        For each parameter that was not estimated freely, the reason.
    converged
        False if an iterative minimisation failed.
    """

    values: dict[str, float]
    flags: dict[str, Flag]
    converged: bool = True

    @property
    def negative_variances(self) -> dict[str, float]:
        """The variances that are below zero, by name."""
        return {name: value for name, value in self.values.items() if family_of(name) == "variance" and value < 0}


def coefficient_jacobian(terms: list[Term], values: Mapping[str, float], names: list[str]) -> Array:
    """Return the derivative of each term's coefficient in each named parameter, as (terms, names).

    The coefficients are rational functions, so a complex step gives their derivatives to the machine's precision.
    """
    stepped = [{**values, name: values[name] + COMPLEX_STEP * 1j} for name in names]
    return np.array([[term.coefficient(point) for point in stepped] for term in terms]).imag / COMPLEX_STEP


class FracFitter:
    """The terms and parameters of one FRAC equation, and the ways to fit them to moments.

    Attributes
    ----------
    terms
        The equation's terms. Each parameter is the coefficient of exactly one linear term.
    regressors
        The terms' regressors, (rows, terms), before any effects are absorbed.
    pairs
        The free elements of the tastes' covariance.
    known
        The parameters that the user has given, by name. They are not estimated.
    names
        Every parameter's name, the known ones included. Arrays over parameters are in this order.
    units
        For each parameter, the value at which its term typically moves utility by one.
    """

    def __init__(self, problem: Problem, terms: list[Term], pairs: list[Pair], known: Mapping[str, float]) -> None:
        self.problem = problem
        self.terms = terms
        self.regressors = stack(terms)
        self.pairs = pairs
        self.known = dict(known)
        self._linear = [k for k, term in enumerate(terms) if term.is_linear]
        self.names = [terms[k].name for k in self._linear]
        self.units = 1 / root_mean_square(self.regressors)[self._linear]

    def vector(self, fit: FracFit) -> Array:
        """Return a fit's parameters as an array, in the order of `names`."""
        return np.array([fit.values[name] for name in self.names])

    def by_name(self, vector: Array) -> dict[str, float]:
        """Return an array of all the parameters as a dictionary."""
        return dict(zip(self.names, vector.tolist(), strict=True))

    def responsive(self, fit: FracFit) -> Mask:
        """Return which parameters would respond to a small change in the data.

        Those that are fixed, dropped or at a bound would not. Those held semidefinite would, along the cone's edge.
        """
        return np.array([fit.flags.get(name) in (None, Flag.HELD_SEMIDEFINITE) for name in self.names])

    def coefficients(self, values: Mapping[str, float]) -> Array:
        """Return c(theta), the coefficient of each term, as (terms,)."""
        return np.array([term.coefficient(values) for term in self.terms])

    def jacobian(self, values: Mapping[str, float]) -> Array:
        """Return the Jacobian of c(theta), as (terms, parameters)."""
        return coefficient_jacobian(self.terms, values, self.names)

    def unrestricted(self, x_moments: Array, y_moments: Array, dropped: Collection[str] = ()) -> FracFit:
        """Return the minimum with the `dropped` parameters at zero, whatever the signs of the other variances.

        If every term is linear, that is a regression. Otherwise the regression on the linear terms starts IPOPT.
        """
        given = self.known | dict.fromkeys(dropped, 0.0)
        flags = dict.fromkeys(self.known, Flag.FIXED) | dict.fromkeys(dropped, Flag.DROPPED_AS_NEGATIVE)
        free = np.array([name not in given for name in self.names])
        linear_moments = x_moments[:, self._linear]
        vector = np.array([given.get(name, 0.0) for name in self.names])
        vector[free] = regress(linear_moments[:, free], y_moments - linear_moments @ vector)
        linear_fit = FracFit(self.by_name(vector), flags)
        if len(self._linear) == len(self.terms):
            return linear_fit
        return self._nonlinear(x_moments, y_moments, linear_fit)

    def _nonlinear(self, x_moments: Array, y_moments: Array, linear_fit: FracFit) -> FracFit:
        """Return the minimum with the nonlinear terms too, holding the parameters that `linear_fit` has flagged."""
        from mpecdemand.estimators.frac.program import solve_frac_program  # Linear FRAC does not load Pyomo.

        start = dict(linear_fit.values)
        for name in self.names:
            if family_of(name) == "rho" and name not in linear_fit.flags:
                start[name] = float(np.clip(start[name], *STARTING_RHO))
        solution = solve_frac_program(self.terms, x_moments, y_moments, start, self.units, linear_fit.flags)
        flags = linear_fit.flags | dict.fromkeys(solution.at_bound, Flag.AT_A_BOUND)
        return FracFit(solution.values, flags, solution.optimal)

    def admissible(self, x_moments: Array, y_moments: Array, raw: FracFit) -> FracFit:
        """Return a fit whose covariance of tastes is positive semidefinite. That is `raw` itself, if it qualifies."""
        if all(m == n for m, n in self.pairs):
            return self._without_negative_variances(x_moments, y_moments, raw)
        sizes = root_mean_square(self.problem.random_x)[: self.problem.taste_model.n_nodes]
        in_utility = covariance_matrix(self.problem, raw.values) * np.outer(sizes, sizes)
        if np.linalg.eigvalsh(in_utility)[0] >= 0:
            return raw
        return self._semidefinite(x_moments, y_moments, raw)

    def _without_negative_variances(self, x_moments: Array, y_moments: Array, raw: FracFit) -> FracFit:
        """Apply the rule of section 7.2: set each negative variance to zero and fit again, until none is negative."""
        fit = raw
        dropped: list[str] = []
        while fit.negative_variances:
            for variance in fit.negative_variances:
                index = variance.removeprefix("variance")
                dropped += [family + index for family in SPREAD_FAMILIES if family + index in self.names]
            fit = self.unrestricted(x_moments, y_moments, dropped)
        return fit

    def _semidefinite(self, x_moments: Array, y_moments: Array, raw: FracFit) -> FracFit:
        """Return the best fit among those whose covariance is positive semidefinite and whose rhos are in bounds."""
        free = [p for p, name in enumerate(self.names) if name not in self.known]
        names = [self.names[p] for p in free]
        units = self.units[free]

        # The search is over x, the free parameters in their units.
        def values(x: Array) -> dict[str, float]:
            return self.known | dict(zip(names, (x * units).tolist(), strict=True))

        def residuals(x: Array) -> Array:
            return x_moments @ self.coefficients(values(x)) - y_moments

        def jacobian(x: Array) -> Array:
            return x_moments @ self.jacobian(values(x))[:, free] * units

        offset, matrices = self._cone(names)
        start = self._interior_start(names, raw)
        x, settled = least_squares_in_cone(residuals, jacobian, offset, matrices * units[:, None, None], start / units)

        solution = values(x)
        flags = dict.fromkeys(self.known, Flag.FIXED)
        flags |= {moment_name(self.problem, m, n): Flag.HELD_SEMIDEFINITE for m, n in self.pairs}
        for name in names:
            if family_of(name) == "rho" and not RHO_AT_BOUND < solution[name] < LARGEST_RHO - RHO_AT_BOUND:
                flags[name] = Flag.AT_A_BOUND
        return FracFit(solution, flags, settled)

    def _cone(self, names: list[str]) -> tuple[Array, Array]:
        """Return the A and the B_p for which the restrictions say that A + sum_p theta_p B_p is semidefinite.

        That matrix begins with the covariance of tastes, in units of utility. Each rho then adds two entries to the
        diagonal, rho and `LARGEST_RHO` - rho. B has a matrix for each of the named parameters.
        """
        n_tastes = self.problem.taste_model.n_nodes
        sizes = root_mean_square(self.problem.random_x)
        rhos = [p for p, name in enumerate(names) if family_of(name) == "rho"]
        offset = np.diag([0.0] * n_tastes + [0.0, LARGEST_RHO] * len(rhos))
        matrices = np.zeros((len(names), *offset.shape))
        for m, n in self.pairs:
            p = names.index(moment_name(self.problem, m, n))
            matrices[p, m, n] = matrices[p, n, m] = sizes[m] * sizes[n]
        for k, p in zip(range(n_tastes, len(offset), 2), rhos, strict=True):
            matrices[p, k, k] = 1.0
            matrices[p, k + 1, k + 1] = -1.0
        return offset, matrices

    def _interior_start(self, names: list[str], raw: FracFit) -> Array:
        """Return the named parameters of `raw`, moved strictly inside the cone: to a positive, diagonal covariance."""
        sizes = root_mean_square(self.problem.random_x)
        start = dict(raw.values)
        for m, n in self.pairs:
            name = moment_name(self.problem, m, n)
            start[name] = max(start[name], (SMALLEST_UTILITY / sizes[m]) ** 2) if m == n else 0.0
        for name in names:
            if family_of(name) == "rho":
                start[name] = float(np.clip(start[name], *STARTING_RHO))
        return np.array([start[name] for name in names])
