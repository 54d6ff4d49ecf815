"""One market's shares and consumer surplus as functions of a firm's prices, through the kernel."""

from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth
from mpecdemand.decisions.setting import MarketDraw
from mpecdemand.demand import welfare
from mpecdemand.demand.fast_view import FastView


class DemandAtPrices:
    """One market's demand at some prices, with its derivatives in them. Arrays are in the order of its rows."""

    def __init__(self, drawn: MarketDraw, prices: Array) -> None:
        try:
            self.demand = drawn.demand.with_prices(prices)
        except InputError as error:
            # A solver's trial price may be one at which a term is not finite. This tells it to shorten its step.
            raise NumericalError(str(error)) from None
        self.choices = self.demand.choices()
        self._columns = np.argsort(self.choices.block.rows[0])  # Each row's column of the kernel's block.
        self.shares = self.choices.shares[0, self._columns]

    @cached_property
    def view(self) -> FastView:
        """The responses to these prices, in the order of the kernel's block."""
        return self.demand.view(self.choices)

    @property
    def surplus(self) -> float:
        """The consumer surplus, in the units of price."""
        return float(welfare.surplus_of(self.demand, self.choices)[0])

    def share_jacobian(self) -> Array:
        """Return the derivative of each share (row) in each price."""
        return self.view.share_jacobian[0][np.ix_(self._columns, self._columns)]

    def surplus_gradient(self) -> Array:
        """Return the derivative of the surplus in each price, which by Roy's identity is minus the quantity."""
        return -self.view.quantities[0, self._columns, 0]

    def surplus_hessian(self, moving: Mask) -> Array:
        """Return the Hessian of the surplus in the prices that are `moving`."""
        columns = self._columns[moving]
        return -self.view.jacobian[0][np.ix_(columns, columns)]

    def share_hessian(self, weights: Array, moving: Mask) -> Array:
        """Return the Hessian of weights'shares in the prices that are `moving`."""
        columns = self._columns[moving]
        stacked_weights = weights[self.choices.block.rows]
        hessian = self.choices.delta_hessian(stacked_weights, self.view.marginal, columns[None])[0][:, columns]
        if self.demand.price_effect.is_curved:
            in_utilities, _ = self.choices.utility_gradient(stacked_weights)
            hessian += np.diag((in_utilities * self.view.utility_curvature()).sum(axis=2)[0, columns])
        return hessian


class _AtPrices(Evaluation):
    """An evaluation that keeps the demand behind its value, from which the derivatives follow."""

    here: DemandAtPrices


class SharesInPrices(Smooth):
    """One market's shares, and then any consumer surplus, as a function of the prices that are `moving`.

    x holds those prices, in the order of the market's rows. The other prices stay as observed.
    """

    # A solver returns to its last point to check it, and then the choice probabilities need not be computed again.
    uses_earlier_evaluation = True

    def __init__(self, drawn: MarketDraw, moving: Mask, with_surplus: bool) -> None:
        super().__init__(len(moving) + with_surplus, inputs=range(int(moving.sum())))
        self.drawn = drawn
        self.moving = moving
        self.with_surplus = with_surplus

    def evaluate(self, point: EvaluationPoint) -> Evaluation:
        latest = point.near(self)
        if latest is not None and np.array_equal(latest.x, point.x):
            return latest
        prices = self.drawn.demand.prices.copy()
        prices[self.moving] = point.x
        at = _AtPrices(self, point.x)
        at.here = DemandAtPrices(self.drawn, prices)
        at.value = self.value(at)
        return at

    def value(self, at: Any) -> Array:
        return np.append(at.here.shares, [at.here.surplus] if self.with_surplus else [])

    def jacobian(self, at: Any) -> Array:
        jacobian = at.here.share_jacobian()
        if self.with_surplus:
            jacobian = np.vstack([jacobian, at.here.surplus_gradient()])
        return jacobian[:, self.moving]

    def backward(self, at: Any, weights: Array, sweep: HessianSweep) -> None:
        sweep.hessian += at.here.share_hessian(weights[: len(self.moving)], self.moving)
        if self.with_surplus and weights[-1]:
            sweep.hessian += weights[-1] * at.here.surplus_hessian(self.moving)
