"""The parameters that make demand steeper or flatter, whichever terms the price enters by."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.estimators.shocks.shocks import Shocks


@dataclass(frozen=True)
class Levers:
    """The free parameters that set the price coefficient.

    `means` maps each one that sets its mean to what a change of one in it adds to the mean of price * coefficient.
    Those that are `logarithmic` are inside a lognormal coefficient. `spreads` lists the ones that spread the
    coefficient over consumers, along with any estimated conduct, since that too widens the margins.
    """

    means: dict[int, float]
    logarithmic: set[int]
    spreads: list[int]

    @classmethod
    def of(cls, shocks: Shocks, free: Mask) -> "Levers":
        """Find them: the price's betas if any is free, or else its lognormal means, or else its demographics."""
        problem, effect = shocks.problem, shocks.price_effect
        prices, population, tastes = problem.table.numbers(problem.spec.price), problem.population, problem.tastes
        means = dict(zip(effect.linear_indices, prices @ effect.linear[1] / len(prices), strict=True))
        of_term = dict(zip(effect.random_indices, prices @ effect.random[1] / len(prices), strict=True))
        demographics = population.demographics @ population.weights / population.weights.sum()
        of_variable = np.append(np.zeros(population.n_nodes), demographics)
        in_tastes = {
            problem.n_beta + p: of_term[k] * of_variable[v]
            for p, (k, v) in enumerate(zip(tastes.characteristic, tastes.variable, strict=True))
            if k in of_term
        }
        for family in ("mu", "pi"):
            if not any(free[p] for p in means):
                means = {p: size for p, size in in_tastes.items() if problem.parameters[p].family == family}
        others = (*in_tastes, *problem.indices_of("kappa"))
        spreads = [p for p in others if free[p] and p not in means and problem.parameters[p].family != "mu"]
        means = {p: size for p, size in means.items() if free[p] and size}
        return cls(means, {p for p in means if problem.parameters[p].logarithmic}, spreads)

    def scaled(self, values: Array, factor: float) -> Array:
        """Return the parameters with the price coefficient's mean multiplied by a factor."""
        scaled = values.copy()
        for p in self.means:
            scaled[p] = values[p] + np.log(factor) if p in self.logarithmic else values[p] * factor
        return scaled

    def steepness(self, values: Array) -> float:
        """Return how steeply demand slopes down, in utility: about minus the mean of price * coefficient."""
        terms = (
            abs(size) * np.exp(values[p]) if p in self.logarithmic else -size * values[p]
            for p, size in self.means.items()
        )
        return float(sum(terms))
