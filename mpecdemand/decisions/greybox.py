"""One market's shares and consumer surplus as functions of a firm's prices, through the kernel."""

from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.decisions.dense_box import DenseBox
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


class ShareBox(DenseBox):
    """A grey box whose inputs are the prices that are `moving`, and whose outputs are every share and any surplus."""

    def __init__(self, drawn: MarketDraw, moving: Mask, with_surplus: bool) -> None:
        super().__init__(0, int(moving.sum()), len(moving) + with_surplus)
        self.drawn = drawn
        self.moving = moving
        self.with_surplus = with_surplus
        self._latest: DemandAtPrices | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave the cached demand out of a copy."""
        return vars(self) | {"_latest": None}

    def evaluate_outputs(self) -> Array:
        """Return the shares, and then any surplus."""
        here = self._at_inputs()
        return np.append(here.shares, [here.surplus] if self.with_surplus else [])

    def jacobian(self) -> Array:
        """Return the derivative of each output (row) in each moving price."""
        here = self._at_inputs()
        jacobian = here.share_jacobian()
        if self.with_surplus:
            jacobian = np.vstack([jacobian, here.surplus_gradient()])
        return jacobian[:, self.moving]

    def hessian(self) -> Array:
        """Return the Hessian of the outputs, weighted by the solver's multipliers, in the moving prices."""
        here = self._at_inputs()
        hessian = here.share_hessian(self.weights[: len(self.moving)], self.moving)
        if self.with_surplus and self.weights[-1]:
            hessian += self.weights[-1] * here.surplus_hessian(self.moving)
        return hessian

    def _at_inputs(self) -> DemandAtPrices:
        """Return demand at the solver's prices. It asks for values and derivatives in turn, so the latest is kept."""
        prices = self.drawn.demand.prices.copy()
        prices[self.moving] = self.theta
        if self._latest is None or not np.array_equal(self._latest.demand.prices, prices):
            self._latest = DemandAtPrices(self.drawn, prices)
        return self._latest
