"""How sales respond to prices: the Jacobian, elasticities and diversion ratios, each written once.

The formulas run on NumPy arrays, on traced arrays (for exact derivatives in the parameters) and on arrays of Pyomo
expressions. They all follow from one fact about the nested logit. For consumer i, with utilities u,

    dP[k] / du[j] = P[j] * (1{j = k} / inner scale - the sum over levels of strength * 1{same nest} * within[k]).

A level's strength is 1 / its scale - 1 / the scale of the level above. The whole market is the last level, with a
strength of one and the probabilities themselves as `within`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.demand.effects import Effect, marginal_utility
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.generic import Abbreviate, Level, same_group, weighted_sums
from mpecdemand.kernel.traced import Trace


@dataclass(frozen=True)
class PairWeights:
    """A weight for each ordered pair of a market's products: `fixed + parameter * varying`.

    The two arrays are numbers, as (markets, products, products), with zeros in the padding. The parameter may be
    traced or a Pyomo variable. Keeping it apart lets a sum over products be taken with constant weights.
    """

    fixed: Array
    varying: Array | None = None
    parameter: Any = None

    @property
    def mT(self) -> "PairWeights":
        """The weights of the reversed pairs."""
        return PairWeights(self.fixed.mT, None if self.varying is None else self.varying.mT, self.parameter)

    def matrix(self) -> Any:
        """Return the weights as one (markets, products, products) array."""
        return self.fixed if self.varying is None else self.fixed + self.parameter * self.varying

    def sums(self, values: Any, included: Array | float, abbreviate: Abbreviate | None) -> Any:
        """Return (weights * included) @ values, where `included` is one for the pairs that count."""
        sums = weighted_sums(self.fixed * included, values, abbreviate)
        if self.varying is None:
            return sums
        return sums + weighted_sums(self.varying * included, values, abbreviate) * self.parameter


@dataclass(frozen=True)
class View:
    """A block of markets' choices, with all that their response to prices depends on.

    Vectors are (markets, products, 1). In a matrix, (markets, products, products), the row is whose sales respond
    and the column whose price moves. The shares are given apart from the probabilities, because in estimation they
    are data, which the share equations hold the probabilities to.
    """

    block: Block
    shares: Any  # With ones in the padding, so that they can be divided by.
    prices: Any
    marginal: Any  # Utility's derivative in the price, which broadcasts to (markets, products, consumers).
    probabilities: Any
    deflated: bool = False  # Whether shares are of expenditure, so that a quantity is the share over the price.
    weights: Any = None  # The consumers' weights, as (markets, 1, consumers).
    nests: Sequence[Level] = ()  # From the innermost out.
    characteristic: Any = None  # The values of a column that takes the price's place, here and in `marginal`.
    abbreviate: Abbreviate | None = None  # For Pyomo expressions: see `weighted_sums`.

    @cached_property
    def identity(self) -> Array:
        """The identity matrix, as (1, products, products)."""
        return np.eye(self.block.rows.shape[1])[None]

    @cached_property
    def present(self) -> Array:
        """A vector that is one for real products, and zero in the padding."""
        return 1.0 * self.block.present[..., None]

    @cached_property
    def quantities(self) -> Any:
        """Units sold, for each potential consumer or each unit of the budget. They are positive in the padding."""
        return self.shares / self.prices if self.deflated else self.shares

    @cached_property
    def weighted(self) -> Any:
        """Each consumer's probabilities, times their marginal utilities and their weight."""
        return self.probabilities * (self.marginal * self.weights)

    def own_share_derivatives(self) -> Any:
        """Return the derivative of each share in its own price, as a vector."""
        response = 1.0 - self.probabilities
        for nest, strength in self._nests_with_strengths:
            response = response + strength * (1.0 - nest.within)
        return (self.weighted * response).sum(axis=-1, keepdims=True)

    @cached_property
    def share_jacobian(self) -> Any:
        """The derivatives of the shares in the prices, as a matrix that is zero in the padding."""
        lost = self.probabilities @ self.weighted.mT
        for nest, strength in self._nests_with_strengths:
            lost = lost + (nest.within @ self.weighted.mT) * strength * _same_nest(nest)
        return self.own_share_derivatives() * self.identity - lost * (1 - self.identity)

    def own_derivatives(self) -> Any:
        """Return the derivative of each quantity in its own price, as a vector."""
        derivatives = self.own_share_derivatives()
        if self._price_deflates:
            derivatives = derivatives - self.quantities * self.present
        return derivatives / self.prices if self.deflated else derivatives

    @cached_property
    def jacobian(self) -> Any:
        """The derivatives of the quantities in the prices, as a matrix that is zero in the padding."""
        jacobian = self.share_jacobian
        if self._price_deflates:
            jacobian = jacobian - (self.quantities * self.present) * self.identity
        return jacobian / self.prices if self.deflated else jacobian

    def own_elasticities(self) -> Any:
        """Return the elasticity of each quantity in its own price, as a vector."""
        return self.own_derivatives() * (self._moving_values / self.quantities)

    def elasticities(self) -> Any:
        """Return the elasticity of each row's quantity in each column's price."""
        return self.jacobian * (self._moving_values.mT / self.quantities)

    def market_elasticity(self) -> Any:
        """Return the elasticity of total inside sales as all prices rise in proportion, as (markets, 1, 1)."""
        total = (self.quantities * self.present).sum(axis=-2, keepdims=True)
        return (self.jacobian @ self._moving_values).sum(axis=-2, keepdims=True) / total

    def diversion_ratios(self) -> Any:
        """Return the fraction of each column's lost sales that goes to each row, and on the diagonal to no product."""
        to_outside = self.jacobian.sum(axis=-2, keepdims=True) * self.identity
        to_others = self.jacobian * (self.identity - 1)
        return (to_outside + to_others) / (self.own_derivatives().mT - self.block.absent[:, None])

    def price_effects(self, weights: PairWeights, values: Any) -> Any:
        """Return the vector whose entry j is the sum over k of weights[j, k] * values[k] * dq[k] / dp[j].

        This equals (weights * jacobian') @ values, but it never forms the Jacobian, so that its Pyomo expressions
        grow with the products and not with their square. Each product's weight on itself must be one.
        """
        per_share = values / self.prices if self.deflated else values
        kept = per_share / self.nests[0].scale if self.nests else per_share
        for nest, strength in self._nests_with_strengths:
            kept = kept - weights.sums(nest.within * per_share, _same_nest(nest), self.abbreviate) * strength
        kept = kept - weights.sums(self.probabilities * per_share, 1.0, self.abbreviate)
        effects = (self.weighted * kept).sum(axis=-1, keepdims=True)
        return effects - per_share * self.quantities if self._price_deflates else effects

    def transposed_price_effects(self, weights: PairWeights, values: Any) -> Any:
        """Return the vector whose entry k is the sum over j of weights[j, k] * values[j] * dq[k] / dp[j].

        This is the transpose of the linear map `price_effects`, which derivatives need for their adjoints.
        """
        moved = self.weighted * values
        kept = moved / self.nests[0].scale if self.nests else moved
        for nest, strength in self._nests_with_strengths:
            kept = kept - nest.within * weights.mT.sums(moved, _same_nest(nest), self.abbreviate) * strength
        kept = kept - self.probabilities * weights.mT.sums(moved, 1.0, self.abbreviate)
        effects = kept.sum(axis=-1, keepdims=True)
        if self._price_deflates:
            effects = effects - values * self.quantities
        return effects / self.prices if self.deflated else effects

    @property
    def _moving_values(self) -> Any:
        """The values of the column that the derivatives are taken in."""
        return self.prices if self.characteristic is None else self.characteristic

    @property
    def _price_deflates(self) -> bool:
        """Whether the column that moves is also the one that shares are divided by."""
        return self.deflated and self.characteristic is None

    @cached_property
    def _nests_with_strengths(self) -> list[tuple[Level, Any]]:
        inverse_scales = [*(1.0 / nest.scale for nest in self.nests), 1.0]
        return [(nest, inverse_scales[n] - inverse_scales[n + 1]) for n, nest in enumerate(self.nests)]


def traced_view(
    trace: Trace, block: Block, effect: Effect, shares: Array, prices: Array, delta: Array, directions: Array | None
) -> View:
    """Return the block's view as a function of the trace's parameters, whose betas are those of the price's terms.

    `shares`, `prices` and `delta` have an entry for each row of the table. `directions` is the Jacobian of delta in
    theta that holds the shares where they are, or None if no derivatives are wanted.
    """
    chosen = trace.choices(block, block.gather(delta), None if directions is None else block.gather(directions))
    return View(
        block,
        shares=(block.gather(shares) + block.absent)[..., None],
        prices=prices[block.rows][..., None],
        marginal=marginal_utility(block, effect, trace.beta, chosen.coefficients, trace.tastes, trace.taste),
        probabilities=chosen.probabilities,
        deflated=effect.deflates,
        weights=trace.weights(block),
        nests=chosen.nests,
    )


def closed_view(trace: Trace, block: Block, effect: Effect, shares: Array, prices: Array) -> View:
    """Return what `traced_view` does, for the logit or nested logit in which all consumers are alike.

    There the probabilities are the observed shares, and nothing needs inverting.
    """
    probabilities = block.gather(shares)[..., None]
    absent = block.absent[..., None]
    nests = []
    for level, codes in enumerate([] if block.nests is None else block.nests.codes):
        within = probabilities / (same_group(codes) @ probabilities + absent)
        nests.append(Level(codes, trace.scale(block, level), within))
    return View(
        block,
        shares=probabilities + absent,
        prices=prices[block.rows][..., None],
        marginal=marginal_utility(block, effect, trace.beta, None, trace.tastes, trace.taste),
        probabilities=probabilities,
        deflated=effect.deflates,
        weights=np.ones((1, 1, 1)),
        nests=nests,
    )


def _same_nest(nest: Level) -> Array:
    assert nest.codes is not None
    return same_group(nest.codes)
