"""One market of a pricing model under one draw: its variables, and the rows or the box that tie them to the prices."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Var

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import NumericalError
from mpecdemand.decisions.algebra import MarketAlgebra
from mpecdemand.decisions.decision import MarketFigures
from mpecdemand.decisions.demand_at_prices import DemandAtPrices, SharesInPrices
from mpecdemand.decisions.setting import MarketDraw
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import objects
from mpecdemand.solver.components.greybox import SmoothBox
from mpecdemand.solver.components.variables import set_values, values_of
from mpecdemand.supply.equilibria import Sellers

SHARES_DOC = "Demand at those prices, `s = s(p)`."
SHARES_AND_SURPLUS_DOC = "Demand at those prices, `s = s(p)`, and its consumer surplus."


class PricedMarket:
    """The Pyomo `block` of one drawn market. Its arrays have an entry for each of that market's products.

    Attributes
    ----------
    own, responding
        Mark the deciding firm's products, and the rivals' whose prices respond to the firm's.
    prices
        The firm's and the responding rivals' variables, and otherwise the observed prices.
    taxes, shares
        Pyomo variables.
    """

    def __init__(self, block: Any, drawn: MarketDraw, own: Mask, own_prices: list[Any], taxes: list[Any]) -> None:
        self.block = block
        self.drawn = drawn
        self.own = own
        self.responding = np.zeros(len(own), dtype=bool)
        self.prices = drawn.demand.prices.astype(object)
        self.prices[own] = objects(own_prices)
        self.taxes = objects(taxes)
        self.surplus: Any = None
        self.algebra: MarketAlgebra | None = None

    def declare_variables(self, rivals_respond: bool, floor: float | None, with_surplus: bool, unit: float) -> None:
        """Add the shares, any responding rivals' prices above `floor`, and any surplus. `unit` is a typical margin."""
        block, demand = self.block, self.drawn.demand
        scaling = block.model().scaling_factor
        self.responding = ~self.own & rivals_respond
        block.share = Var(range(len(self.own)), doc="Every product's share, `s`.")
        block.rival_price = Var(np.flatnonzero(self.responding).tolist(), bounds=(floor, None), doc="Rivals' prices.")
        self.shares = objects(block.share.values())
        self.prices[self.responding] = objects(block.rival_price.values())
        scaling.update((price, 1 / unit) for price in block.rival_price.values())
        # A share's unit lies between its observed value and the largest, since a tiny share may grow many times over.
        scaling.update(zip(self.shares, (1 / np.sqrt(demand.shares * demand.shares.max())).tolist(), strict=True))
        if with_surplus:
            block.surplus = self.surplus = Var(doc="The consumer surplus, in the units of price.")
            scaling[self.surplus] = 1 / (unit * demand.quantities.sum())

    def declare_demand_as_box(self) -> None:
        """Add `block.box`, a grey box from the firm's prices to the shares and any surplus."""
        shares = SharesInPrices(self.drawn, self.own, self.surplus is not None)
        # An evaluator of this market's prices alone keeps its derivatives small, however many markets there are.
        box = SmoothBox(Evaluator(list(self.prices[self.own])), outputs=shares)
        box.attach(self.block, self._outputs, self._demand_doc)

    def declare_demand_as_rows(self) -> None:
        """Add `block.outputs`, which writes out the shares and any surplus in the prices."""
        self.algebra = MarketAlgebra(self.block, self.drawn, self.prices, self.own | self.responding)
        expressions = self.algebra.shares()
        if self.surplus is not None:
            expressions.append(self.algebra.surplus())
        self.block.outputs = Constraint(range(len(expressions)), doc=self._demand_doc)
        for r, (variable, expression) in enumerate(zip(self._outputs, expressions, strict=True)):
            self.block.outputs[r] = variable == expression

    def declare_conditions(self) -> None:
        """Add `block.conditions`, the first-order condition of each responding rival's product."""
        assert self.algebra is not None
        rows = self.algebra.conditions(self.margins(), self.shares, self.responding) if self.responding.any() else []
        self.block.conditions = Constraint(
            range(len(rows)), rule=lambda _, r: rows[r] == 0, doc="Each responding rival's first-order condition."
        )

    def margins(self) -> np.ndarray:
        """Return price - cost - tax, as Pyomo expressions."""
        return self.prices - self.drawn.costs - self.taxes

    def sales(self) -> np.ndarray:
        """Return the units sold for each potential consumer, as Pyomo expressions."""
        return self.shares / self.prices if self.drawn.demand.is_of_expenditure else self.shares

    def settle(self) -> None:
        """Give the rivals their equilibrium prices, and every other variable its value at the prices."""
        if self.responding.any():
            self._let_rivals_respond()
        self.settle_shares()
        if self.algebra is not None:
            try:
                self.algebra.settle()
            except (ValueError, ArithmeticError):
                raise NumericalError("Demand has no finite value at these prices.") from None

    def settle_shares(self) -> None:
        """Give only the shares and the surplus their values, with the rivals' prices as they are."""
        with np.errstate(all="ignore"):
            here = DemandAtPrices(self.drawn, self._current_prices())
            set_values(self.shares, here.shares)
            if self.surplus is not None:
                set_values([self.surplus], [here.surplus])

    def figures(self) -> MarketFigures:
        """Return the prices that the model holds, with the shares and profits that the kernel gives for them."""
        prices = self._current_prices()
        here = DemandAtPrices(self.drawn, prices)
        return MarketFigures(prices, here.shares, self._sellers().margins(here.demand) * here.demand.quantities)

    def rivals_at_maxima(self) -> bool:
        """Say whether each responding rival meets its second-order condition at the model's prices."""
        if not self.responding.any():
            return True
        here = DemandAtPrices(self.drawn, self._current_prices())
        stacked = here.choices.block
        margins = stacked.gather(self._sellers().margins(here.demand))
        return bool(self.drawn.conduct.incentives(here.view).is_maximum(margins, self.responding[stacked.rows]).all())

    @property
    def _outputs(self) -> list[Any]:
        return list(self.shares) if self.surplus is None else [*self.shares, self.surplus]

    @property
    def _demand_doc(self) -> str:
        return SHARES_DOC if self.surplus is None else SHARES_AND_SURPLUS_DOC

    def _current_prices(self) -> Array:
        """Return the prices as numbers. A rival's that has no value yet is the observed one."""
        prices = self.drawn.demand.prices.copy()
        prices[self.own] = values_of(self.prices[self.own])
        rivals = values_of(self.prices[self.responding])
        prices[self.responding] = np.where(np.isnan(rivals), prices[self.responding], rivals)
        return prices

    def _sellers(self) -> Sellers:
        return Sellers(self.drawn.costs + values_of(self.taxes), np.ones(len(self.own)), self.responding)

    def _let_rivals_respond(self) -> None:
        """Set the rivals' prices to their equilibrium, sought from the observed ones, or to those if none is found."""
        prices = self._current_prices()
        prices[self.responding] = self.drawn.demand.prices[self.responding]
        after, failed = self.drawn.conduct.equilibrium(DemandAtPrices(self.drawn, prices).demand, self._sellers())
        set_values(self.prices[self.responding], (prices if failed else after.prices)[self.responding])
