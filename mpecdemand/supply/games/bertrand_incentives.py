"""The fast form of Bertrand's conditions at known parameters, with their derivatives in prices in closed form."""

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.demand.fast_view import FastView
from mpecdemand.kernel.factorisation import diagonal, solve_once
from mpecdemand.supply.conditions import StatesConditions
from mpecdemand.supply.incentives import Incentives


class BertrandIncentives(Incentives):
    """Gives what `Incentives` does from the conditions in `bertrand.py`, in a few matrix products.

    The marginal profit of price j is q[j] * retained[j] + the sum over k of sales_effects[j, k] * margin[k], where
    sales_effects[j, k] = W[j, k] * dq[k] / dp[j]. A residual is that divided by q[j].
    """

    def __init__(self, conduct: StatesConditions, view: FastView, retained: Array | None = None) -> None:
        super().__init__(conduct, view, retained)
        self._weights = conduct.ownership.matrix(self.block)
        self._sales_effects = self._weights * view.jacobian.mT

    def residuals(self, margins: Array) -> Array:
        through_sales = (self._sales_effects @ margins[..., None])[..., 0]
        return (self.view.quantities[..., 0] * self.retained + through_sales) / self.sales

    def margins(self) -> Array:
        matrices = self.margin_jacobian()
        diagonal(matrices)[:] -= self.block.absent
        return -solve_once(matrices, self.retained * self.block.present)

    def margin_jacobian(self) -> Array:
        return self._sales_effects / self.sales[..., None]

    def price_jacobian(self, margins: Array, cost_slopes: Array | None = None) -> Array:
        # The quotient rule, for marginal profit over sales.
        jacobian = self.profit_hessian(margins, cost_slopes)
        jacobian -= self.residuals(margins)[..., None] * self.view.jacobian
        jacobian /= self.sales[..., None]
        return jacobian

    def profit_hessian(self, margins: Array, cost_slopes: Array | None = None) -> Array:
        """Return the derivative of each marginal profit (row) in each price, whether or not the conditions hold."""
        view = self.view
        # Row j holds what a unit of each product's share is worth to the setter of price j.
        worth = self._weights * margins[:, None]
        if view.deflated:
            worth /= view.prices.mT
        hessian, gradient = self._nested_hessian(worth) if view.nests else self._logit_hessian(worth)
        if view.effect.is_curved:
            diagonal(hessian)[:] += (gradient * view.utility_curvature()).sum(axis=2)
        if view.deflated:
            # A quantity is a share over a price, and these are the terms of that division.
            hessian -= margins[..., None] / view.prices * view.jacobian + worth * view.jacobian.mT
        if cost_slopes is not None:
            hessian -= (self._sales_effects * cost_slopes[:, None]) @ view.jacobian
        return hessian + view.jacobian * self.retained[..., None] + self._sales_effects * self.retained[:, None]

    def distant_step(self, margins: Array, residuals: Array, free: Mask, cost_slopes: Array | None) -> Array:
        """Return the step of Morrow and Skerlos's (2011) fixed point, which avoids spurious roots.

        It keeps, of the whole Jacobian, only the response of each condition to its own margin through
        `price_sensitivity`.
        """
        margin_per_price = self.retained
        if cost_slopes is not None:
            # A higher price lowers sales, and with them a rising marginal cost.
            margin_per_price = margin_per_price + (-cost_slopes * diagonal(self.view.jacobian)).clip(0)
        return np.where(free, -residuals / (self.price_sensitivity * margin_per_price), 0)

    def _logit_hessian(self, worth: Array) -> tuple[Array, Array]:
        """Differentiate worth[j]'shares twice, for every j at once, with utility taken as linear in prices.

        The first result's row j is row j of that sum's Hessian in prices. The second, (markets, products, consumers),
        holds in row j the sum's gradient in each consumer's utility from product j.
        """
        probabilities = self.view.probabilities
        marginal = self.view.marginal
        expected_worth = worth @ probabilities
        masses = probabilities * self.view.weights
        gradient = masses * (diagonal(worth)[..., None] - expected_worth)
        responses = (probabilities * marginal).mT
        hessian = ((masses * expected_worth - gradient) * marginal) @ responses
        hessian -= worth * (self.view.weighted @ responses)
        diagonal(hessian)[:] += (gradient * marginal**2).sum(axis=2)
        return hessian, gradient

    def _nested_hessian(self, worth: Array) -> tuple[Array, Array]:
        """Return what `_logit_hessian` does, with nests. It takes one pass for each firm."""
        choices = self.view.choices
        hessian = np.zeros_like(worth)
        gradient = np.zeros_like(choices.probabilities)
        markets = np.arange(len(hessian))[:, None]
        for products in self.conduct.ownership.portfolios(self.block):
            to_firm = worth[markets[:, 0], products[:, 0]]
            hessian[markets, products] = choices.delta_hessian(to_firm, self.view.marginal, products)
            gradient[markets, products] = choices.utility_gradient(to_firm)[0][markets, products]
        return hessian, gradient
