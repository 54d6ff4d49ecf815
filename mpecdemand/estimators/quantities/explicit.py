"""Any formula of a `View` as a function of the mean utilities as variables, for the full formulation."""

import numpy as np

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.demand.effects import Effect
from mpecdemand.estimators.quantities.traced import NO_MARKUPS, Formula, Targets
from mpecdemand.kernel.blocks import Block, blocks_of
from mpecdemand.kernel.explicit import LocalPoint, Piece, TracedMarket, TracedPiece, one_by_one
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.tastes import Tastes
from mpecdemand.supply.explicit_conditions import view_in_delta


def quantity_pieces(
    effect: Effect, formula: Formula, chosen: Indices, targets: Targets, markets: Markets
) -> list[Piece]:
    """Return each `chosen` market's part of the sums that `TracedQuantity` takes through the share inversion."""
    singles = one_by_one(blocks_of(markets.blocks, chosen))
    return [_TracedFormula(single, markets.tastes, effect, formula, targets) for single in singles]


class _TracedFormula(TracedPiece):
    """One market's entries of a formula."""

    def __init__(self, block: Block, tastes: Tastes, effect: Effect, formula: Formula, targets: Targets) -> None:
        super().__init__(block, tastes, targets(block).reshape(1, -1))
        self.effect = effect
        self.formula = formula

    def entries(self, market: TracedMarket, point: LocalPoint) -> Traced:
        try:
            return self.formula(view_in_delta(market, self.effect))
        except np.linalg.LinAlgError:
            raise NumericalError(NO_MARKUPS) from None
