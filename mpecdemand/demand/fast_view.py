"""The view of demand at known parameters, which takes its Jacobian from the kernel's fast code."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.demand.effects import Effect, marginal_utility
from mpecdemand.demand.responses import View
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.generic import Level, choose
from mpecdemand.kernel.tape import Tape, Traced


@dataclass(frozen=True, kw_only=True)
class FastView(View):
    """A `View` whose arrays are numbers.

    It replaces the two formulas that pass over every product and consumer, and inherits all that follows from them.
    A test holds them equal to the generic ones.
    """

    choices: Choices
    effect: Effect
    beta: Array  # The coefficients of the effect's linear terms, as (1, terms, 1).

    @classmethod
    def of(cls, choices: Choices, effect: Effect, beta: Array, deflators: Array | None = None) -> "FastView":
        """Return the responses of a block's choices to the effect's column, whose linear terms have these betas.

        If shares are of expenditure and the column is not the price, `deflators` must hold each row's price.
        """
        block = choices.block
        beta = beta[None, :, None]
        values = effect.values[block.rows][..., None]
        nest_codes = [] if block.nests is None else list(block.nests.codes)
        nests = zip(nest_codes, choices.tiers[:-1], strict=True)
        return cls(
            block,
            shares=choices.divisor[..., None],
            prices=values if deflators is None else deflators[block.rows][..., None],
            marginal=marginal_utility(block, effect, beta, choices.coefficients, choices.tastes, choices.theta.item),
            probabilities=choices.probabilities,
            deflated=effect.deflates or deflators is not None,
            weights=choices.tastes.weights(block.weights, choices.theta.item),
            nests=[Level(codes, tier.scale, tier.within) for codes, tier in nests],
            characteristic=None if deflators is None else values,
            choices=choices,
            effect=effect,
            beta=beta,
        )

    def own_share_derivatives(self) -> Array:
        """Return the derivative of each share in its own price, without forming the rest of the Jacobian."""
        tiers = self.choices.tiers
        lost = sum(tier.strength * np.vecdot(self.weighted, tier.within)[..., None] for tier in tiers)
        return self.weighted.sum(axis=2, keepdims=True) / tiers[0].scale - lost

    @cached_property
    def share_jacobian(self) -> Array:
        """The derivatives of the shares (rows) in the prices (columns)."""
        return self.choices.jacobian(self.marginal)

    def utility_curvature(self) -> Array:
        """Return utility's second derivative in the price, which broadcasts to (markets, products, consumers)."""
        choices = self.choices
        return marginal_utility(
            self.block, self.effect, self.beta, choices.coefficients, choices.tastes, choices.theta.item, order=2
        )

    def traced_in_prices(self, columns: Indices) -> View:
        """Return this view with derivatives in the prices of the products at `columns` in each market.

        Any formula of the result has exact first derivatives in those prices, as its `tangent`. Utilities and
        marginal utilities are expanded to first order only, so a backward pass would not give the Hessian.
        """
        shape = (*self.block.rows.shape, 1)
        change = Traced(Tape(len(columns)), np.zeros(shape), self.identity[0, columns, None, :, None])
        utilities = change * self.marginal + self.choices.utilities()
        *nests, market = choose(self.block, utilities, [nest.scale for nest in self.nests])
        return View(
            self.block,
            shares=(market.within * self.weights).sum(axis=-1) + self.block.absent[..., None],
            prices=change + self.prices,
            marginal=change * self.utility_curvature() + self.marginal,
            probabilities=market.within,
            deflated=self.deflated,
            weights=self.weights,
            nests=nests,
        )
