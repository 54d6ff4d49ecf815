"""The costs at which the observed prices meet the firms' first-order conditions, and whether they are maxima."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError, listing
from mpecdemand.demand.system import Demand
from mpecdemand.demand.welfare import slope_warning
from mpecdemand.kernel.choices import Choices
from mpecdemand.supply.costs import CostCurves
from mpecdemand.supply.scenarios.rules import Rules

NO_MAXIMUM = "the observed prices are no profit maximum at the implied costs"


@dataclass(frozen=True)
class Baseline:
    """The observed market, explained as an equilibrium under some rules."""

    demand: Demand
    rules: Rules
    costs: Array  # The implied marginal costs, without taxes. They are NaN in the markets that were not asked for.
    no_maximum: Indices  # The codes of the markets where, at those costs, some firm is not at a maximum.

    @classmethod
    def of(cls, demand: Demand, rules: Rules, markets: Indices | None = None) -> "Baseline":
        """Find the implied costs in the markets with these codes, or in all. Raise if there are none in some market."""
        table = demand.table
        received = rules.received(demand.prices)
        margins = np.full(len(table), np.nan)

        def in_block(choices: Choices) -> Indices:
            block = choices.block
            incentives = rules.conduct.incentives(demand.view(choices), rules.retained)
            block_margins = incentives.margins()
            block.scatter(block_margins, margins)
            slopes = cost_slopes(demand, received - margins) if has_cost_curves(demand) else None
            block_slopes = None if slopes is None else block.gather(slopes)
            return block.markets[~incentives.is_maximum(block_margins, block.present, block_slopes)]

        blocks = demand.blocks if markets is None else demand.blocks_of(markets)
        no_maximum = np.sort(np.concatenate(demand.map(in_block, blocks)))
        flat = ~np.isfinite(margins)
        if markets is not None:
            flat &= np.isin(table.markets.codes, markets)
        if flat.any():
            named = listing(table.markets.values[flat].unique())
            raise NumericalError(f"No costs rationalise the prices of market {named}: demand there is flat.")
        return cls(demand, rules, received - margins, no_maximum)

    @property
    def margins(self) -> Array:
        """What the seller keeps of each sale, after taxes and marginal cost."""
        return self.rules.received(self.demand.prices) - self.costs

    @property
    def profits(self) -> Array:
        """Each product's margin times its sales, for each potential consumer."""
        return self.margins * self.demand.quantities

    def cautions(self, about_maxima: bool = True) -> list[str]:
        """List the reasons to doubt these costs. A caller that reports `no_maximum` itself may leave that one out."""
        markets = self.demand.table.markets
        negative = self.costs < 0
        notes = []
        if negative.any():
            notes.append(
                f"{negative.sum():,} of {np.isfinite(self.costs).sum():,} implied marginal costs are negative, in "
                f"market {listing(markets.values[negative].unique(), 3)}. Demand there is too inelastic for "
                f"{self.rules.conduct.title} pricing."
            )
        if about_maxima and len(self.no_maximum):
            notes.append(
                f"In market {listing(markets.levels[self.no_maximum])}, {NO_MAXIMUM}, so those costs describe no "
                "equilibrium. Demand there is too convex or slopes upward: try another distribution of the price "
                "coefficient."
            )
        if note := slope_warning(self.demand):
            notes.append(note)
        return notes


def has_cost_curves(demand: Demand) -> bool:
    """Whether the problem has a cost function in which marginal cost depends on sales."""
    supply = demand.problem.supply
    return supply is not None and bool(supply.sales_indices)


def cost_slopes(demand: Demand, costs: Array) -> Array:
    """Return the derivative of each marginal cost in its own share, on the cost curves that pass through `costs`."""
    supply = demand.problem.supply
    assert supply is not None
    curves = CostCurves.of(supply, demand.gamma, demand.table, demand.problem.sizes, np.zeros(len(costs)))
    return curves.through(costs, demand.shares).at(demand.shares)[1]
