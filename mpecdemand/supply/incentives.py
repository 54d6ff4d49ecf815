"""A game's first-order conditions at known parameters, with their derivatives in prices, in their generic form."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.demand.fast_view import FastView
from mpecdemand.kernel.factorisation import diagonal, solve_once
from mpecdemand.kernel.traced import TRACED_CELLS
from mpecdemand.supply.conditions import StatesConditions

# A price may be held where nothing sells. This keeps a division by its sales finite, and changes no other number.
LEAST_SALES = 1e-300


class Incentives:
    """The firms' incentives to change their prices, in one block of markets. `Conduct.incentives` makes one.

    Vectors are (markets, products), and matrices (markets, products, products). Where a method takes `cost_slopes`,
    those are the derivatives of the marginal costs in each product's own share, or None if costs are constant.

    This class needs nothing of a game but its conditions, which it differentiates on a tape. That takes one pass for
    each product, so a game may supply a faster subclass.
    """

    def __init__(self, conduct: StatesConditions, view: FastView, retained: Array | None = None) -> None:
        self.conduct = conduct
        self.view = view
        self.block = view.block
        self.retained = np.ones(self.block.rows.shape) if retained is None else retained[self.block.rows]
        self.sales = view.quantities[..., 0].clip(LEAST_SALES)

    def residuals(self, margins: Array) -> Array:
        """Return the residual of each first-order condition."""
        return self.conduct.conditions(self.view, self.retained[..., None]).residuals(margins[..., None])[..., 0]

    def margins(self) -> Array:
        """Return the margins that meet the conditions. They are not finite in a market where none do."""
        matrices = self.margin_jacobian()
        diagonal(matrices)[:] -= self.block.absent
        constant = self.residuals(np.zeros(self.block.rows.shape))
        return -solve_once(matrices, np.where(self.block.present, constant, 0))

    def margin_jacobian(self) -> Array:
        """Return a new array with the derivative of each residual (row) in each margin."""
        return self.conduct.conditions(self.view, self.retained[..., None]).matrix().copy()

    def price_jacobian(self, margins: Array, cost_slopes: Array | None = None) -> Array:
        """Return the derivative of each residual (row) in each price, as the margins move with prices and costs."""
        through_margins = self.view.identity * self.retained[..., None]
        if cost_slopes is not None:
            through_margins = through_margins - cost_slopes[..., None] * self.view.jacobian
        jacobian = self.margin_jacobian() @ through_margins
        n_products = margins.shape[1]
        per_pass = max(1, TRACED_CELLS // self.block.cells)
        for first in range(0, n_products, per_pass):
            columns = np.arange(first, min(first + per_pass, n_products))
            traced = self.view.traced_in_prices(columns)
            residuals = self.conduct.conditions(traced, self.retained[..., None]).residuals(margins[..., None])
            jacobian[..., columns] += np.moveaxis(residuals.tangent[..., 0], 0, -1)
            residuals.tape.steps.clear()  # The tape and its steps refer to each other.
        return jacobian

    def profit_hessian(self, margins: Array, cost_slopes: Array | None = None) -> Array:
        """Return the matrix of `Conduct.profit_hessian`."""
        return self.conduct.profit_hessian(self.view, self.price_jacobian(margins, cost_slopes))

    def is_maximum(self, margins: Array, free: Mask, cost_slopes: Array | None = None) -> Mask:
        """Return, for each market, whether every firm's profit is strictly concave in the `free` choices it makes."""
        setters = self.conduct.ownership.setters(self.block)
        own_firm = (setters[:, :, None] == setters[:, None]) & free[:, :, None] & free[:, None]
        # Scaling rows and columns alike keeps the signs of the eigenvalues, and lets small products count.
        scale = np.sqrt(self.sales)
        hessian = np.where(own_firm, self.profit_hessian(margins, cost_slopes), 0) / scale[..., None] / scale[:, None]
        diagonal(hessian)[:] -= ~free
        finite = np.isfinite(hessian).all(axis=(1, 2))
        with suppress(np.linalg.LinAlgError):  # The quick test, which cannot say which market fails.
            return finite & np.isfinite(np.linalg.cholesky(-hessian)).all(axis=(1, 2))
        return finite & (np.linalg.eigvalsh(np.where(finite[:, None, None], hessian, 0))[:, -1] < 0)

    @cached_property
    def price_sensitivity(self) -> Array:
        """The derivative of each log quantity in its own price, if no inclusive value were to change.

        It is the mean marginal utility of the price among the product's buyers, so it turns money into utility.
        """
        view = self.view
        sensitivity = view.weighted.sum(axis=2, keepdims=True) / view.shares
        if view.nests:
            sensitivity /= view.nests[0].scale
        if view.deflated:
            sensitivity -= 1 / view.prices
        return sensitivity[..., 0]

    def newton_step(self, margins: Array, residuals: Array, free: Mask, cost_slopes: Array | None) -> Array:
        """Return Newton's step in the `free` prices, toward a root of their `residuals`. The others' are zero."""
        jacobian = self.price_jacobian(margins, cost_slopes)
        jacobian *= free[..., None] & free[:, None]
        diagonal(jacobian)[:] += ~free
        return -solve_once(jacobian, residuals)

    def distant_step(self, margins: Array, residuals: Array, free: Mask, cost_slopes: Array | None) -> Array:
        """Return the step to take far from an equilibrium. It is Newton's, unless a game knows a safer one."""
        return self.newton_step(margins, residuals, free, cost_slopes)
