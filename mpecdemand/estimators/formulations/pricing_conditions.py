"""The firms' first-order conditions as a sparse function of the margins, the mean utilities and the parameters.

This is the supply side of a true MPEC. Nothing here inverts the shares, or solves for the margins.
"""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth import Entries, Evaluation, Smooth
from mpecdemand.common.threads import map_blocks
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.responses import View, marginal_utility
from mpecdemand.estimators.formulations.algebraic import single_markets
from mpecdemand.kernel.generic import choose, utilities_of
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Chosen, Trace
from mpecdemand.solver.components.greybox import joined
from mpecdemand.supply.games.factory import conduct_of


class PricingConditions(Smooth):
    """One condition for each row, which is zero where its price is optimal, divided by its observed share.

    x holds the parameters, then delta if `delta` is None, and then the margins. Otherwise `delta` is data, as it is
    where there are no tastes to estimate. A market's conditions depend only on its own rows of x, so each market is
    traced by itself, with those rows as further parameters of its tape.
    """

    def __init__(self, problem: Problem, effect: Effect, delta: Array | None, names: list[str]) -> None:
        n_rows, n_parameters = len(problem.table), len(problem.parameters)
        theta = range(problem.theta.start, problem.theta.stop)
        self.parameters = [*effect.linear_indices, *theta, *problem.indices_of("kappa")]
        self.firsts = [n_parameters] if delta is not None else [n_parameters, n_parameters + n_rows]
        by_row = range(n_parameters, self.firsts[-1] + n_rows)
        super().__init__(n_rows, inputs=[*self.parameters, *by_row], names=names)
        self.problem = problem
        self.effect = effect
        self.delta = delta
        self.conduct = conduct_of(problem)
        self.markets = single_markets(problem)
        self._prices = problem.table.numbers(problem.spec.price)

    def sparsity(self) -> tuple[Entries, Entries]:
        jacobians, hessians = [], []
        for t, market in enumerate(self.markets):
            rows, columns = market.rows[0], self._columns(t)
            jacobians.append((np.repeat(rows, len(columns)), np.tile(columns, len(rows))))
            left, right = (columns[side] for side in np.tril_indices(len(columns)))
            hessians.append((np.maximum(left, right), np.minimum(left, right)))
        return joined(*jacobians), joined(*hessians)

    def value(self, at: Evaluation) -> Array:
        values = np.empty(self.size)
        for market, piece in zip(self.markets, self._each(at, False, lambda r, t: r.value.ravel()), strict=True):
            values[market.rows[0]] = piece
        return values

    def jacobian(self, at: Evaluation) -> Array:
        return np.concatenate(self._each(at, True, lambda residuals, t: residuals.tangent[:, 0, :, 0].T.ravel()))

    def sparse_hessian(self, at: Evaluation, weights: Array) -> Array:
        def lower_triangle(residuals: Traced, t: int) -> Array:
            hessian = residuals.tape.run_backward(residuals, weights[self.markets[t].rows][..., None])
            return hessian[np.tril_indices(len(hessian))]

        return np.concatenate(self._each(at, True, lower_triangle))

    def _columns(self, t: int) -> Array:
        """Return the elements of x that market t depends on, in the order of its tape."""
        return np.concatenate([self.parameters, *(first + self.markets[t].rows[0] for first in self.firsts)]).astype(
            int
        )

    def _each(self, at: Evaluation, differentiate: bool, use: Any) -> list[Array]:
        def in_market(t: int) -> Array:
            residuals = self._trace(at.x[self._columns(t)], t, differentiate)
            result = use(residuals, t)
            residuals.tape.steps.clear()  # The tape and its steps refer to each other.
            return result

        return map_blocks(in_market, range(len(self.markets)))

    def _trace(self, values: Array, t: int, differentiate: bool) -> Traced:
        market, tastes = self.markets[t], self.problem.tastes
        n_beta, n_products = len(self.effect.linear_indices), market.rows.size
        beta, theta, rest = np.split(values, [n_beta, n_beta + tastes.n_theta])
        trace = Trace(tastes, beta, theta, differentiate, rest)
        kappa = [trace.pick(np.full((1, 1, 1), p)) for p in range(n_beta + tastes.n_theta, len(self.parameters))]
        products = np.arange(n_products)[None, :, None]
        margins = trace.pick(len(values) - n_products + products)
        delta = (
            trace.pick(len(self.parameters) + products) if self.delta is None else self.delta[market.rows][..., None]
        )
        coefficients = trace.coefficients(market)
        utilities = utilities_of(market, tastes, delta, coefficients, trace.taste)
        scales = [] if market.nests is None else [trace.scale(market)]
        chosen = Chosen.of(market, coefficients, choose(market, utilities, scales))
        view = View(
            market,
            shares=self.problem.shares[market.rows][..., None],
            prices=self._prices[market.rows][..., None],
            marginal=marginal_utility(market, self.effect, trace.beta, coefficients, tastes, trace.taste),
            probabilities=chosen.probabilities,
            deflated=self.effect.deflates,
            weights=trace.weights(market),
            nests=chosen.nests,
        )
        return self.conduct.at(kappa).conditions(view).residuals(margins)
