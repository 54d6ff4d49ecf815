"""The fraction of consumers who like higher prices, when the price coefficient is normal."""

from typing import Any

import numpy as np
from pyomo.core import exp, quicksum, sqrt
from scipy.special import ndtr

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.smooth import Evaluation, HessianSweep, Smooth
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.cells import name_key
from mpecdemand.demand.effects import Effect
from mpecdemand.kernel.tape import Tape, Traced
from mpecdemand.solver.components.expressions import linear_sum

# Pyomo has no error function, so the normal density is integrated from 0 to z by Gauss-Legendre quadrature. With this
# many nodes, that is good to 1e-10 for |z| < 12.
LEGENDRE_NODES = 32


class PositivePriceFraction(Smooth):
    """The sum over kinds of consumers of their weight times Phi(mean / standard deviation) of the price coefficient.

    The coefficient's parameters are at `indices`. Each kind's mean is its row of `means` times them, and the standard
    deviation is the length of those that `is_spread` marks.
    """

    def __init__(self, problem: Problem, effect: Effect) -> None:
        tastes, consumers = problem.tastes, problem.population.consumers
        in_theta = np.flatnonzero(np.isin(tastes.characteristic, effect.random_indices))
        spreads = tastes.variable[in_theta] < problem.taste_model.n_nodes
        columns = [problem.linear_columns[k] for k in effect.linear_indices]
        columns += [problem.taste_model.columns[k] for k in effect.random_indices]
        plain = all(name_key(column.name) == name_key(problem.spec.price) for column in columns)
        paired = any(p in in_theta for p, _ in tastes.pairs)
        if not plain or paired or not spreads.any() or tastes.signs[effect.random_indices].any():
            raise InputError(
                "This fraction is a smooth function only for a normal coefficient on the plain price. Put the price in "
                "random, with no other term that uses it. A lognormal coefficient never changes sign."
            )
        self.indices = [*effect.linear_indices, *(problem.n_beta + in_theta).tolist()]
        super().__init__(1, inputs=self.indices)
        ones = np.ones((len(effect.linear_indices), len(consumers.weights)))
        by_consumer = np.vstack([ones, consumers.variables[tastes.variable[in_theta]] * ~spreads[:, None]]).T
        self.means, kind_of_consumer = np.unique(by_consumer, axis=0, return_inverse=True)
        self.is_spread = np.append(np.zeros(len(ones)), spreads)
        self.weights = np.bincount(kind_of_consumer.ravel(), consumers.weights) / consumers.weights.sum()

    def value(self, at: Evaluation) -> Array:
        return self._trace(at).value.ravel()

    def jacobian(self, at: Evaluation) -> Array:
        jacobian = np.zeros((1, len(at.x)))
        jacobian[0, self.indices] = self._trace(at).tangent.ravel()
        return jacobian

    def backward(self, at: Evaluation, weights: Array, sweep: HessianSweep) -> None:
        result = self._trace(at)
        sweep.add_block(self.indices, result.tape.run_backward(result, weights.reshape(1, 1, 1)))

    def written_out(self, parameters: list[Any]) -> Any:
        """Return the fraction as a Pyomo expression in the parameters' variables."""
        variables = [parameters[p] for p in self.indices]
        deviation = sqrt(quicksum(v**2 for v, is_spread in zip(variables, self.is_spread, strict=True) if is_spread))
        kinds = zip(self.weights.tolist(), self.means, strict=True)
        return quicksum(weight * _normal_cdf(linear_sum(mean, variables) / deviation) for weight, mean in kinds)

    def _trace(self, at: Evaluation) -> Traced:
        count = len(self.indices)
        inputs = Traced(Tape(count), at.x[self.indices][None, :, None], np.eye(count)[:, None, :, None])
        z = (self.means[None] @ inputs) * ((inputs * inputs * self.is_spread[:, None]).sum(axis=-2)) ** -0.5
        density = np.exp(-(z.value**2) / 2) / np.sqrt(2 * np.pi)
        return self.weights[None, None] @ z.apply(ndtr(z.value), density, -z.value * density)


def _normal_cdf(z: Any) -> Any:
    nodes, weights = np.polynomial.legendre.leggauss(LEGENDRE_NODES)
    terms = zip(((nodes + 1) ** 2 / -8).tolist(), (weights / np.sqrt(8 * np.pi)).tolist(), strict=True)
    return 0.5 + z * quicksum(weight * exp(rate * z**2) for rate, weight in terms)
