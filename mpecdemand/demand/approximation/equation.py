"""FRAC's estimating equation for a problem: log(S_j / S_0) = the sum of coefficient * regressor over terms, plus xi.

Its parameters are moments of tastes, and go by name: `beta[x]`, `variance[x]`, `covariance[x,y]`, `pi[x,d]`,
`third_moment[x]`, `fourth_moment[x]` and `rho`. Most terms have one of them as their coefficient. The rest have a
product or a ratio of several, and make the equation nonlinear.
"""

import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.data.problem.parameters import Parameter
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.expansion import Expansion

# The indices of two random coefficients, the later one first: an element of their covariance's lower triangle.
Pair = tuple[int, int]

# The parameters by name. They may be real numbers, complex ones (for derivatives) or Pyomo variables.
Values = Mapping[str, Any]

# A covariance of two demographics is rounding error if it is below this fraction of their largest product, since it
# is computed as a difference of such products. It is some thousands of times the machine's precision. Leaving its term
# out keeps the equation linear, and so in closed form.
NEGLIGIBLE_COVARIANCE = 1e-12


@dataclass(frozen=True)
class Term:
    """One regressor of the equation, with the rule for its coefficient.

    Attributes
    ----------
    name
        The parameter that is the coefficient. Where there is a formula, one of the parameters in it.
    regressor
        (rows,), in the problem's market order.
    formula
        A function from the parameters to the coefficient, unless that is the parameter `name` itself.
    """

    name: str
    regressor: Array
    formula: Callable[[Values], Any] | None = None

    @property
    def is_linear(self) -> bool:
        """Whether the coefficient is a parameter itself."""
        return self.formula is None

    def coefficient(self, values: Values) -> Any:
        """Return the coefficient at these values of the parameters."""
        return values[self.name] if self.formula is None else self.formula(values)


def stack(terms: list[Term]) -> Array:
    """Return the terms' regressors side by side, as (rows, terms)."""
    return np.array([term.regressor for term in terms]).T


def family_of(name: str) -> str:
    """Return the part of a parameter's name before its index: "variance" for "variance[x]"."""
    return name.partition("[")[0]


def moment_name(problem: Problem, m: int, n: int) -> str:
    """Return the name of the covariance of random coefficients m and n, where m >= n. The earlier is named first."""
    columns = problem.taste_model.columns
    return f"variance[{columns[m].name}]" if m == n else f"covariance[{columns[n].name},{columns[m].name}]"


def all_pairs(problem: Problem) -> list[Pair]:
    """Return the elements of the tastes' covariance that the problem leaves free: the diagonal, and then any others."""
    count = problem.taste_model.n_nodes
    pairs = [(m, m) for m in range(count)]
    if problem.spec.covariance == "full":
        pairs += [(m, n) for m in range(count) for n in range(m)]
    return pairs


def taste_parameters(problem: Problem) -> list[tuple[Parameter, int, int]]:
    """Return each mu, sigma and pi in order, with the indices of its characteristic and of its consumer variable.

    The consumer variables are the integration nodes, and then the demographics.
    """
    tastes = problem.tastes
    parameters = problem.parameters[problem.n_beta : problem.n_beta + tastes.n_tastes]
    return list(zip(parameters, tastes.characteristic.tolist(), tastes.variable.tolist(), strict=True))


def within_market_covariance(problem: Problem, a: Array, b: Array) -> Array:
    """Return the covariance of two variables over each market's consumers, as (markets,)."""
    means = problem.population.market_means
    return means(a * b) - means(a) * means(b)


class Equation:
    """The terms that a problem's equation can have at some `shares`, (rows,), from which an estimator chooses."""

    def __init__(self, problem: Problem, shares: Array) -> None:
        self.problem = problem
        self.shares = shares
        self.expansion = Expansion(shares, problem.table.markets.codes)
        self.log_odds = self.expansion.log_odds

    @property
    def rho_names(self) -> list[str]:
        """The names of the nesting parameters."""
        return [parameter.name for parameter in self.problem.parameters if parameter.family == "rho"]

    def mean_terms(self) -> list[Term]:
        """Return the terms that are exact when the consumers of a market are alike: those of the (nested) logit.

        They come in the order of the problem's parameters, without its sigmas. A lognormal coefficient has its mean,
        as a beta, in place of mu. A pi multiplies its characteristic by the market's mean of its demographic.
        """
        problem = self.problem
        betas = problem.parameters[: problem.n_beta]
        terms = [Term(beta.name, column) for beta, column in zip(betas, problem.x.T, strict=True)]
        for parameter, k, v in taste_parameters(problem):
            if parameter.family == "mu":
                terms.append(Term(f"beta[{parameter.index[0]}]", problem.random_x[:, k]))
            elif parameter.family == "pi":
                means = problem.population.market_means(self._demographic(v))
                terms.append(Term(parameter.name, problem.random_x[:, k] * means[problem.table.markets.codes]))
        return terms + self._nest_terms()

    def _nest_terms(self) -> list[Term]:
        """Return a term for each rho: the log of a product's share of its nest, or of an inner nest's of the outer."""
        nests = self.problem.nests
        if nests is None:
            return []
        rows = np.arange(len(self.shares))
        regressors = np.zeros((len(self.problem.rho_labels), len(rows)))
        inner_shares = self.shares
        for codes, rho_index in zip(nests.codes, nests.rho_index, strict=True):
            nest_shares = np.bincount(codes, self.shares)[codes]
            regressors[rho_index, rows] = np.log(inner_shares / nest_shares)
            inner_shares = nest_shares
        return [Term(name, regressor) for name, regressor in zip(self.rho_names, regressors, strict=True)]

    def variance_terms(self, pairs: Collection[Pair], rho: Values | None = None) -> list[Term]:
        """Return the second-order terms, the paper's K, for these elements of the tastes' covariance.

        With nests each regressor gains a part in proportion to rho / (1 - rho). Given every `rho`, by name, that part
        is added in and the terms stay linear. Otherwise it is a nonlinear term of its own, for each rho.
        """
        x = self.problem.random_x
        terms = []
        for m, n in pairs:
            name = moment_name(self.problem, m, n)
            occurrences = 1 if m == n else 2  # In the symmetric matrix.
            regressor = occurrences * self.expansion.second_order(x[:, m], x[:, n])
            for rho_name, nested in self._nested_parts(x[:, m], x[:, n]).items():
                if rho is None:
                    terms.append(Term(name, occurrences * nested, partial(_times_nesting, name, rho_name)))
                else:
                    regressor += occurrences * nested * rho[rho_name] / (1 - rho[rho_name])
            terms.append(Term(name, regressor))
        return terms

    def _nested_parts(self, a: Array, b: Array) -> dict[str, Array]:
        """Return, for each rho, what nesting adds to a second-order regressor on the rows that this rho governs."""
        nests = self.problem.nests
        if nests is None:
            return {}
        addition = self.expansion.nested_second_order(a, b, nests.codes[0])
        return {name: addition * (nests.rho_index[0] == r) for r, name in enumerate(self.rho_names)}

    def demographic_terms(self, free: Collection[Pair], rho: Values | None) -> list[Term]:
        """Return the second-order terms for the spread in tastes that demographics cause within a market.

        Demographics a and b add pi[m,a] * pi[n,b] * cov(a, b) to the covariance of coefficients m and n, where cov is
        the market's own. If that element is among the `free` ones, its parameter already stands for the average over
        markets, and the term holds only each market's deviation from it. `rho` is as in `variance_terms`.
        """
        problem = self.problem
        pis = [(p.name, k, self._demographic(v)) for p, k, v in taste_parameters(problem) if p.family == "pi"]
        terms = []
        for (first, m, a), (second, n, b) in itertools.combinations_with_replacement(pis, 2):
            pair = (max(m, n), min(m, n))
            covariance = within_market_covariance(problem, a, b)
            if pair in free:
                covariance -= covariance.mean()
            if np.abs(covariance).max() <= NEGLIGIBLE_COVARIANCE * np.abs(a * b).max():
                continue
            # Two demographics on one characteristic enter its variance twice, once in each order.
            occurrences = 2 if m == n and first != second else 1
            factor = occurrences * covariance[problem.table.markets.codes]
            for term in self.variance_terms([pair], rho):
                terms.append(Term(first, term.regressor * factor, partial(_with_product, term, first, second)))
        return terms

    def third_moment_terms(self) -> list[Term]:
        """Return the third-order terms for independent tastes, one for each random coefficient."""
        return [Term(f"third_moment[{name}]", self.expansion.third_order(x)) for name, x in self._random_columns()]

    def fourth_order_terms(self, kurtosis: float | None) -> list[Term]:
        """Return the fourth-order terms for independent tastes: fourth moments, and products of two variances.

        With a `kurtosis`, each fourth moment is that multiple of the squared variance, and is not a parameter.
        """
        columns = self._random_columns()
        terms = []
        for name, x in columns:
            variance = f"variance[{name}]"
            of_fourth_moment = self.expansion.fourth_order(x)
            of_squared_variance = self.expansion.variance_product(x)
            if kurtosis is None:
                terms.append(Term(f"fourth_moment[{name}]", of_fourth_moment))
            else:
                of_squared_variance += kurtosis * of_fourth_moment
            terms.append(Term(variance, of_squared_variance, partial(_product, variance, variance)))
        for (first, a), (second, b) in itertools.combinations(columns, 2):
            product = partial(_product, f"variance[{first}]", f"variance[{second}]")
            terms.append(Term(f"variance[{first}]", self.expansion.variance_product(a, b), product))
        return terms

    def _random_columns(self) -> list[tuple[str, Array]]:
        """Return the name and the values of each characteristic whose coefficient has an unobserved part."""
        tastes = self.problem.taste_model
        return [(tastes.columns[k].name, self.problem.random_x[:, k]) for k in range(tastes.n_nodes)]

    def _demographic(self, variable: int) -> Array:
        """Return the values of the demographic that has this index among the consumer variables."""
        population = self.problem.population
        return population.demographics[variable - population.n_nodes]


def _product(first: str, second: str, values: Values) -> Any:
    """Return the product of two parameters."""
    return values[first] * values[second]


def _times_nesting(moment: str, rho: str, values: Values) -> Any:
    """Return a variance or covariance times rho / (1 - rho)."""
    return values[moment] * values[rho] / (1 - values[rho])


def _with_product(term: Term, first: str, second: str, values: Values) -> Any:
    """Return a second-order term's coefficient, with the product of two parameters in place of its covariance."""
    return term.coefficient({**values, term.name: values[first] * values[second]})
