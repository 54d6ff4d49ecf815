"""One market's shares and consumer surplus as functions of a firm's prices, through the kernel."""

from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.decisions.setting import MarketDraw
from mpecdemand.demand import welfare
from mpecdemand.estimators.modeling.greybox import DenseBox
from mpecdemand.kernel.factorisation import diagonal


class Response:
    """Demand at some prices. Arrays are in the order of the market's rows."""

    def __init__(self, drawn: MarketDraw, prices: Array) -> None:
        try:
            self.demand = drawn.demand.with_prices(prices)
        except InputError as error:
            raise NumericalError(str(error)) from None
        self.choices = self.demand.choices()
        self._order = np.argsort(self.choices.block.rows[0])
        self.shares = self.choices.shares[0, self._order]
        self.per_share = np.ones(len(prices)) if self.demand.price_effect.deflators is None else 1 / prices

    @cached_property
    def _marginal(self) -> Array:
        return self.demand.marginal(self.choices, self.demand.price_effect)

    @cached_property
    def slopes(self) -> Array:
        return self.choices.jacobian(self._marginal)[0][np.ix_(self._order, self._order)]

    @property
    def surplus(self) -> float:
        return float(welfare.surplus_of(self.demand, self.choices)[0])

    def curvature(self, weights: Array, on_surplus: float, moving: Mask) -> Array:
        """The Hessian of weights'shares + on_surplus * surplus, in the prices that are `moving`."""
        choices, effect, own = self.choices, self.demand.price_effect, weights[self.choices.block.rows]
        hessian = choices.delta_hessian(own, self._marginal, self._order[None, moving])[0][:, self._order[moving]]
        if effect.is_curved:
            bends = (choices.utility_gradient(own)[0] * self.demand.marginal(choices, effect, 2)).sum(axis=2)
            diagonal(hessian[None])[:] += bends[0, self._order[moving]]
        if on_surplus:  # Its gradient is minus the quantities.
            deflating = np.diag(self.shares * self.per_share**2 * (effect.deflators is not None))
            hessian -= on_surplus * (self.per_share[:, None] * self.slopes - deflating)[np.ix_(moving, moving)]
        return hessian


class ShareBox(DenseBox):
    """The inputs are the prices that are `moving`. The outputs are every share, and then any surplus."""

    def __init__(self, drawn: MarketDraw, moving: Mask, with_surplus: bool) -> None:
        super().__init__(0, int(moving.sum()), len(moving) + with_surplus)
        self.drawn, self.moving, self.with_surplus = drawn, moving, with_surplus
        self._last: Response | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": None}

    @property
    def _here(self) -> Response:
        prices = self.drawn.demand.prices.copy()
        prices[self.moving] = self.theta
        if self._last is None or not np.array_equal(self._last.demand.prices, prices):
            self._last = Response(self.drawn, prices)
        return self._last

    def evaluate_outputs(self) -> Array:
        here = self._here
        return np.append(here.shares, [here.surplus] if self.with_surplus else [])

    def jacobian(self) -> Array:
        here = self._here
        return np.vstack([here.slopes, *[-here.shares * here.per_share] * self.with_surplus])[:, self.moving]

    def hessian(self) -> Array:
        count = len(self.moving)
        return self._here.curvature(self.weights[:count], float(self.weights[count:].sum()), self.moving)
