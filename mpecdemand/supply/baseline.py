"""The costs at which the observed prices meet the firms' first-order conditions, and whether they are maxima."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError, listing
from mpecdemand.demand.system import Demand
from mpecdemand.demand.welfare import slope_warning
from mpecdemand.kernel.choices import Choices
from mpecdemand.supply.bertrand import Conditions
from mpecdemand.supply.costs import CostCurves
from mpecdemand.supply.rules import Rules

NO_MAXIMUM = "the observed prices are no profit maximum at the implied costs"


@dataclass(frozen=True)
class Baseline:
    """`costs` are NaN in the markets that were not asked for. `no_maximum` lists markets by their codes."""

    demand: Demand
    rules: Rules
    costs: Array
    no_maximum: Indices

    @classmethod
    def of(cls, demand: Demand, rules: Rules, markets: Indices | None = None) -> "Baseline":
        blocks, margins = (
            demand.blocks if markets is None else demand.blocks_of(markets),
            np.full(len(demand.table), np.nan),
        )

        def in_block(choices: Choices) -> Indices:
            block, conditions = choices.block, Conditions(demand, choices, rules.ownership, rules.retained)
            block.scatter(own := conditions.margins(), margins)
            if demand.problem.supply is not None and demand.problem.supply.sales_places:
                conditions.rising = block.gather(
                    rising_costs(demand, demand.prices * rules.retained - rules.unit_tax - margins)
                )
            return block.markets[~conditions.concave(own, block.present)]

        failing, table = np.sort(np.concatenate(demand.map(in_block, blocks))), demand.table
        flat = ~np.isfinite(margins) & np.isin(table.markets.codes, np.concatenate([block.markets for block in blocks]))
        if flat.any():
            named = listing(table.markets.values[flat].unique())
            raise NumericalError(f"No costs rationalise the prices of market {named}: demand there is flat.")
        return cls(demand, rules, demand.prices * rules.retained - rules.unit_tax - margins, failing)

    @property
    def margins(self) -> Array:
        """What the seller keeps of each sale."""
        return self.demand.prices * self.rules.retained - self.rules.unit_tax - self.costs

    @property
    def profits(self) -> Array:
        return self.margins * self.demand.quantities

    def cautions(self) -> list[str]:
        markets, negative, notes = self.demand.table.markets, self.costs < 0, []
        if negative.any():
            notes.append(
                f"{negative.sum():,} of {np.isfinite(self.costs).sum():,} implied marginal costs are negative, in "
                f"market {listing(markets.values[negative].unique(), 3)}. Demand there is too inelastic for Bertrand "
                "pricing."
            )
        if len(self.no_maximum):
            notes.append(
                f"In market {listing(markets.levels[self.no_maximum])}, {NO_MAXIMUM}, so those costs describe no "
                "equilibrium. Demand there is too convex or slopes upward: try another distribution of the price "
                "coefficient."
            )
        return [*notes, *filter(None, [slope_warning(self.demand)])]


def rising_costs(demand: Demand, costs: Array) -> Array:
    """The derivative of each marginal cost in its own share, by the cost function."""
    supply, shares = demand.problem.supply, demand.shares
    if supply is None or not supply.sales_places:
        return np.zeros(len(costs))
    curves = CostCurves.of(supply, demand.gamma, demand.table, demand.problem.sizes, 0 * shares)
    return curves.through(costs, shares).at(shares)[1]
