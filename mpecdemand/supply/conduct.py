"""`Conduct`: how firms compete. Everything that involves their pricing asks one of these.

To add a game, write a subclass with a `title` and the two abstract methods, and list it in `games/factory.py`. Implied
costs, markups, the supply side with its exact derivatives, equilibria, pass-through, screens, calibration, the
simulator and rivals in decision models then follow from its first-order conditions. No default below assumes any
game. `tests/supply/test_conduct.py` adds Cournot competition in this way.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from mpecdemand.common.arrays import Array
from mpecdemand.data.tables.alignment import Aligner
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.fast_view import FastView
from mpecdemand.demand.responses import View
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.explicit import Piece, one_by_one
from mpecdemand.kernel.markets import Markets
from mpecdemand.supply.conditions import LinearConditions
from mpecdemand.supply.derivatives import ConditionDerivatives
from mpecdemand.supply.equilibria import Equilibrium, Sellers, find_equilibrium
from mpecdemand.supply.explicit_conditions import TracedConditions
from mpecdemand.supply.incentives import Incentives
from mpecdemand.supply.ownership import Ownership


@dataclass(frozen=True)
class Conduct(ABC):
    """A game between the firms of `ownership`, on the rows of one products table."""

    title: ClassVar[str]  # The game's name in messages, as in "no Bertrand equilibrium".

    ownership: Ownership

    # What a game must state.

    @abstractmethod
    def conditions(self, view: View, retained: Array | float = 1.0) -> LinearConditions:
        """Return the first-order conditions, with one for each product of the view's block.

        Sellers receive the fraction `retained` of each price, which is one or (markets, products, 1). The contract:

        - The code is generic. It uses only the view, arithmetic and `kernel/generic.py`, so that it runs on numbers,
          on traced arrays and on Pyomo expressions. The view's shares and prices may be any of those too.
        - The residuals are linear in the margins, and each falls as its own margin rises.
        - The residuals have no units and do not shrink with a product's sales, since fixed tolerances judge them.
        - If some prices are held, the other products' conditions stand as they are.
        """

    @abstractmethod
    def profit_hessian(self, view: View, price_jacobian: Array) -> Array:
        """Return the derivative of each marginal profit (row) in each firm's own choice variable (column).

        This is asked for only in numbers, and only where the conditions hold. `price_jacobian` is the derivative of
        the residuals in the prices, and both are (markets, products, products). A point counts as an equilibrium
        only if the part of the result that belongs to each decision maker is negative definite.
        """

    # What follows from that.

    def margins(self, view: View, retained: Array | float = 1.0) -> Any:
        """Return the margins at which the view's prices meet the conditions, as (markets, products, 1).

        This runs on numbers and on traced arrays. A Pyomo model imposes the conditions' residuals instead.
        """
        return self.conditions(view, retained).solution()

    def markups(self, view: View) -> Any:
        """Return (price - marginal cost) / price without taxes, as (markets, products, 1)."""
        return self.margins(view) / view.prices

    def equilibrium(self, demand: Demand, sellers: Sellers) -> Equilibrium:
        """Return demand at the verified equilibrium that a search from its own prices finds, and any failures."""
        return find_equilibrium(self.incentives, demand, sellers)

    # What a game with more data or parameters than ownership extends.

    def at(self, kappa: Sequence[Any] | Array) -> Self:
        """Return the game with its estimated parameters set to `kappa`, which is empty if it has none.

        Each may be a number, a traced (1, 1, 1) array, or an array that holds one Pyomo variable. By default the one
        parameter is the weight on rivals' profits.
        """
        if not len(kappa):
            return self
        (rival_weight,) = kappa
        return replace(self, ownership=replace(self.ownership, rival_weight=rival_weight))

    def moved_to(self, rows: Aligner, ownership: Ownership) -> Self:
        """Return the same game on the aligner's table, which may have changed, between the firms of `ownership`."""
        return replace(self, ownership=ownership)

    # Where a game may put fast code, which a test must hold equal to the generic code.

    def incentives(self, view: FastView, retained: Array | None = None) -> Incentives:
        """Return the conditions in numbers, with their derivatives in prices. `retained` has an entry for each row."""
        return Incentives(self, view, retained)

    def derivatives(self, markets: Markets, effect: Effect) -> ConditionDerivatives:
        """Return what differentiates the conditions in the parameters, given the `effect` of the price."""
        return ConditionDerivatives(self, markets, effect)

    def explicit_conditions(self, effect: Effect, markets: Markets) -> list[Piece]:
        """Return the residuals as functions of the margins and the mean utilities, for the full formulation."""
        return [TracedConditions(self, block, markets.tastes, effect) for block in one_by_one(markets.blocks)]
