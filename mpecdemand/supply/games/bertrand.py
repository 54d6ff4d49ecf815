"""Bertrand competition: each firm sets its products' prices, and takes its rivals' prices as given.

The setter of price j maximises the sum over k of W[j, k] * margin[k] * q[k], where W holds the ownership weights.
Its first-order condition, divided by the product's sales so that a vanishing product does not look optimal, is

    retained[j] + (the sum over k of W[j, k] * margin[k] * dq[k] / dp[j]) / q[j] = 0.
"""

from dataclasses import dataclass
from typing import Any

from mpecdemand.common.arrays import Array
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.fast_view import FastView
from mpecdemand.demand.responses import PairWeights, View
from mpecdemand.kernel.explicit import Piece
from mpecdemand.kernel.markets import Markets
from mpecdemand.supply.conditions import LinearConditions
from mpecdemand.supply.conduct import Conduct
from mpecdemand.supply.games.bertrand_derivatives import BertrandDerivatives
from mpecdemand.supply.games.bertrand_explicit import LogitConditions
from mpecdemand.supply.games.bertrand_incentives import BertrandIncentives


@dataclass(frozen=True)
class BertrandConditions(LinearConditions):
    """The conditions above, in which A[j, k] = W[j, k] * (dq[k] / dp[j]) / q[j]."""

    weights: PairWeights

    def matrix(self) -> Any:
        return self.view.jacobian.mT * (self.weights.matrix() / self.view.quantities)

    def times(self, margins: Any) -> Any:
        return self.view.price_effects(self.weights, margins) / self.view.quantities

    def transposed_times(self, multipliers: Any) -> Any:
        return self.view.transposed_price_effects(self.weights, multipliers / self.view.quantities)


class Bertrand(Conduct):
    """Firms set prices at the same time. Do not subclass this to change the conditions: the fast code assumes them."""

    title = "Bertrand"

    def conditions(self, view: View, retained: Array | float = 1.0) -> BertrandConditions:
        return BertrandConditions(view, retained, self.ownership.pair_weights(view.block))

    def profit_hessian(self, view: View, price_jacobian: Array) -> Array:
        # A marginal profit is the residual times the sales, and the residual is zero.
        return view.quantities * price_jacobian

    def incentives(self, view: FastView, retained: Array | None = None) -> BertrandIncentives:
        return BertrandIncentives(self, view, retained)

    def derivatives(self, markets: Markets, effect: Effect) -> BertrandDerivatives:
        return BertrandDerivatives(self, markets, effect)

    def explicit_conditions(self, effect: Effect, markets: Markets) -> list[Piece]:
        if markets.blocks[0].nests is not None or markets.tastes.pairs:
            return super().explicit_conditions(effect, markets)
        return [LogitConditions(self.ownership, block, markets.tastes, effect) for block in markets.blocks]
