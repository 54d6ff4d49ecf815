"""FRAC's estimating equation for a problem: log odds = the sum of terms, plus xi."""

import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.expansion import Expansion

Pair = tuple[int, int]
Values = Mapping[str, Any]


@dataclass(frozen=True)
class Term:
    """A regressor whose coefficient is the parameter `name`, unless `formula` makes it from several parameters."""

    name: str
    regressor: Array
    formula: Callable[[Values], Any] | None = None

    def coefficient(self, values: Values) -> Any:
        return values[self.name] if self.formula is None else self.formula(values)


def moment_name(problem: Problem, m: int, n: int) -> str:
    """The name of the covariance of two random coefficients, the earlier one first."""
    columns = problem.taste_model.columns
    return f"variance[{columns[m].name}]" if m == n else f"covariance[{columns[n].name},{columns[m].name}]"


def all_pairs(problem: Problem) -> list[Pair]:
    """The free elements of the tastes' covariance, as (later, earlier)."""
    count = problem.taste_model.n_nodes
    crossed = [(m, n) for m in range(count) for n in range(m)] if problem.spec.covariance == "full" else []
    return [*((m, m) for m in range(count)), *crossed]


class Equation:
    def __init__(self, problem: Problem, shares: Array) -> None:
        self.problem, self.shares = problem, shares
        self.expansion = Expansion(shares, problem.table.markets.codes)
        self.log_odds = self.expansion.log_odds

    def mean_terms(self) -> list[Term]:
        """The terms that are exact when consumers within a market are alike."""
        problem, x = self.problem, self.problem.random_x
        terms = [Term(p.name, column) for p, column in zip(problem.parameters, problem.x.T, strict=False)]
        population, tastes = problem.population, problem.tastes
        for parameter, k, v in zip(
            problem.parameters[problem.n_beta :], tastes.characteristic, tastes.variable, strict=False
        ):
            if parameter.family == "mu":
                terms.append(Term(f"beta[{parameter.index[0]}]", x[:, k]))
            elif parameter.family == "pi":
                means = population.market_means(population.demographics[v - population.n_nodes])
                terms.append(Term(parameter.name, x[:, k] * means[problem.table.markets.codes]))
        return terms + self._nest_terms()

    def _nest_terms(self) -> list[Term]:
        nests = self.problem.nests
        if nests is None:
            return []
        regressors, inner = np.zeros((len(self.problem.rho_labels), len(self.shares))), self.shares
        for codes, rho_index in zip(nests.codes, nests.rho_index, strict=True):
            outer = np.bincount(codes, self.shares)[codes]
            regressors[rho_index, np.arange(len(codes))], inner = np.log(inner / outer), outer
        return [Term(name, regressor) for name, regressor in zip(self.rho_names, regressors, strict=True)]

    @property
    def rho_names(self) -> list[str]:
        return [parameter.name for parameter in self.problem.parameters if parameter.family == "rho"]

    def variance_terms(self, pairs: Collection[Pair], rho: Values | None = None) -> list[Term]:
        """Given `rho` the terms are linear in the parameters; without it, a nested logit adds nonlinear ones."""
        x, nests, terms = self.problem.random_x, self.problem.nests, []
        for m, n in pairs:
            name, times = moment_name(self.problem, m, n), 1 if m == n else 2
            regressor = times * self.expansion.second_order(x[:, m], x[:, n])
            if nests is not None:
                extra = times * self.expansion.nested_second_order(x[:, m], x[:, n], nests.codes[0])
                for r, label in enumerate(self.rho_names):
                    own = extra * (nests.rho_index[0] == r)
                    if rho is None:
                        terms.append(Term(name, own, _nested(name, label)))
                    else:
                        regressor += own * rho[label] / (1 - rho[label])
            terms.append(Term(name, regressor))
        return terms

    def demographic_terms(self, free: Collection[Pair], rho: Values | None) -> list[Term]:
        """The covariances of tastes that demographics cause within a market. A free parameter stands for its mean."""
        problem, population, tastes, terms = self.problem, self.problem.population, self.problem.tastes, []
        entries = zip(problem.parameters[problem.n_beta :], tastes.characteristic, tastes.variable, strict=False)
        slopes = [
            (p.name, k, population.demographics[v - population.n_nodes]) for p, k, v in entries if p.family == "pi"
        ]
        for (first, m, a), (second, n, b) in itertools.combinations_with_replacement(slopes, 2):
            pair, means = (max(m, n), min(m, n)), population.market_means
            within = means(a * b) - means(a) * means(b)
            within -= within.mean() * (pair in free)
            factor = within[problem.table.markets.codes] * (2 if m == n and first != second else 1)
            for term in self.variance_terms([pair], rho) if np.abs(within).max() > 1e-12 * np.abs(a * b).max() else []:
                terms.append(Term(first, term.regressor * factor, partial(_explained, term, first, second)))
        return terms

    def third_moment_terms(self) -> list[Term]:
        return [Term(f"third_moment[{name}]", self.expansion.third_order(x)) for name, x in self._random_columns()]

    def fourth_order_terms(self, kurtosis: float | None) -> list[Term]:
        """With a `kurtosis`, each fourth moment is that multiple of the squared variance."""
        terms, columns = [], self._random_columns()
        for name, x in columns:
            variance, fourth = f"variance[{name}]", self.expansion.fourth_order(x)
            if kurtosis is None:
                terms.append(Term(f"fourth_moment[{name}]", fourth))
            squared = self.expansion.variance_product(x) + (kurtosis or 0) * fourth
            terms.append(Term(variance, squared, _product(variance, variance)))
        for (first, a), (second, b) in itertools.combinations(columns, 2):
            product = _product(f"variance[{first}]", f"variance[{second}]")
            terms.append(Term(f"variance[{first}]", self.expansion.variance_product(a, b), product))
        return terms

    def _random_columns(self) -> list[tuple[str, Array]]:
        tastes = self.problem.taste_model
        return [(tastes.columns[k].name, self.problem.random_x[:, k]) for k in range(tastes.n_nodes)]


def stack(terms: list[Term]) -> Array:
    return np.array([term.regressor for term in terms]).T


def _explained(term: Term, first: str, second: str, values: Values) -> Any:
    return term.coefficient({**values, term.name: values[first] * values[second]})


def _nested(moment: str, rho: str) -> Callable[[Values], Any]:
    return lambda values: values[moment] * values[rho] / (1 - values[rho])


def _product(first: str, second: str) -> Callable[[Values], Any]:
    return lambda values: values[first] * values[second]
