"""The data of a pricing model, which its declaration and its search both read."""

from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.decisions.decision import Decision, MarketFigures
from mpecdemand.decisions.priced_market import PricedMarket
from mpecdemand.decisions.setting import Setting
from mpecdemand.demand import welfare

# Where utility needs a positive price, as under log(prices), prices stay above this fraction of their mean. It is far
# below any price that a firm would set, and only keeps the solver's trial points defined.
LEAST_PRICE = 1e-6
# The search scales margins, so it takes one that is tiny or negative as this fraction of the typical margin.
LEAST_MARGIN = 0.1


class PriceDecision(Decision):
    """A decision on prices. `Pricing` declares the program, and fills in `markets`, one for each drawn market.

    `floor` is the least price at which utility is defined, if there is one. `has_surplus` says whether consumer surplus
    can be put in money.
    """

    def __init__(self, setting: Setting, rivals_respond: bool, formulation: str) -> None:
        super().__init__(setting)
        self.rivals_respond = rivals_respond
        self.formulation = formulation
        self.markets: list[PricedMarket] = []
        drawn_markets = setting.market_draws
        # The typical margin, which is the unit of every price and tax.
        self.unit = float(np.mean([np.abs(drawn.demand.prices - drawn.costs).mean() for drawn in drawn_markets])) or 1.0
        self.has_surplus = all(welfare.has_money_metric(drawn.demand) for drawn in drawn_markets)
        self.floor: float | None = None
        if drawn_markets[0].demand.price_effect.needs_positive_values:
            self.floor = LEAST_PRICE * float(setting.products["price"].abs().mean())

    def figures(self) -> list[MarketFigures]:
        return [market.figures() for market in self.markets]

    def settle_shares(self) -> None:
        """Give the shares their values at the model's prices, without letting the rivals respond."""
        for market in self.markets:
            market.settle_shares()

    @property
    def observed_prices(self) -> Array:
        """The firm's prices in the data. A price with no other value starts there."""
        return self.setting.products["price"].to_numpy()[self.setting.own]

    @cached_property
    def costs_and_margins(self) -> tuple[Array, Array]:
        """The firm's observed prices in two parts, of which the second is positive. Starts are multiples of that."""
        setting = self.setting
        costs = np.zeros(len(setting.own))
        for drawn in setting.market_draws:
            costs[drawn.rows] += drawn.costs / setting.n_draws
        observed = self.observed_prices
        margins = np.maximum(observed - costs[setting.own], LEAST_MARGIN * self.unit)
        return observed - margins, margins
