"""The share equations of the MPEC, log s(delta, theta) - log S, as a sparse function of delta and theta together."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.smooth import Entries, Evaluation, EvaluationPoint, Smooth
from mpecdemand.common.threads import map_blocks
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.markets import Markets


def rival_pairs(block: Block, lower: bool = False) -> Mask:
    """Mark the pairs of real products in each market, as (markets, products, products).

    With `lower`, only pairs whose first row is not before their second, as the lower triangle of a Hessian needs.
    """
    pairs = block.present[:, :, None] & block.present[:, None]
    return pairs & (block.rows[:, :, None] >= block.rows[:, None]) if lower else pairs


def pair_entries(blocks: list[Block], masks: list[Mask]) -> Entries:
    """Return the two rows of the products table for each marked pair, in the order that `array[mask]` gives."""
    firsts, seconds = [], []
    for block, mask in zip(blocks, masks, strict=True):
        market, first, second = np.nonzero(mask)
        firsts.append(block.rows[market, first])
        seconds.append(block.rows[market, second])
    return np.concatenate(firsts), np.concatenate(seconds)


class ChoicesAt(Evaluation):
    """An evaluation at given mean utilities, which holds each block's choices while memory allows."""

    def __init__(self, smooth: Smooth, x: Array, markets: Markets, theta: Array, delta: Array) -> None:
        super().__init__(smooth, x)
        self.markets = markets
        self.theta = theta
        self.delta = delta
        self._choices: dict[int, Choices] = {}
        # For each block, the Jacobians of the log shares in delta and in theta.
        self.log_jacobians: list[tuple[Array, Array]] = []

    def choices(self, b: int) -> Choices:
        """Return the consumers' choices in block b."""
        choices = self._choices.get(b) or self.markets.choices(self.markets.blocks[b], self.theta, self.delta)
        if b < self.markets.n_cached:
            self._choices[b] = choices
        return choices


class ShareEquations(Smooth):
    """One equation for each product. In x, theta is at the slice `theta`, and delta starts at the index `first_delta`.

    A product's share depends only on the mean utilities in its own market, so the derivatives in delta have one entry
    for each pair of rivals. Logarithms keep the equations of tiny shares as well scaled as those of large ones.
    """

    def __init__(self, markets: Markets, shares: Array, theta: slice, first_delta: int, names: list[str]) -> None:
        self.theta = theta
        self.delta = slice(first_delta, first_delta + len(shares))
        inputs = [*range(theta.start, theta.stop), *range(self.delta.start, self.delta.stop)]
        super().__init__(len(shares), inputs=inputs, names=names)
        self.markets = markets
        self._log_shares = np.log(shares)
        self._pairs = [rival_pairs(block) for block in markets.blocks]
        self._lower_pairs = [rival_pairs(block, lower=True) for block in markets.blocks]

    def sparsity(self) -> tuple[Entries, Entries]:
        """The Jacobian is in delta and then theta. The Hessian is in delta, then delta by theta, then theta."""
        theta, first = np.arange(self.theta.start, self.theta.stop), self.delta.start
        rows, in_theta = np.repeat(np.arange(self.size), len(theta)), np.tile(theta, self.size)
        shares, rivals = pair_entries(self.markets.blocks, self._pairs)
        left, right = pair_entries(self.markets.blocks, self._lower_pairs)
        theta_left, theta_right = np.tril_indices(len(theta))
        return (
            (np.append(shares, rows), np.append(first + rivals, in_theta)),
            (
                np.concatenate([first + left, first + rows, theta[theta_left]]),
                np.concatenate([first + right, in_theta, theta[theta_right]]),
            ),
        )

    def evaluate(self, point: EvaluationPoint) -> ChoicesAt:
        at = ChoicesAt(self, point.x, self.markets, point.x[self.theta], point.x[self.delta])
        at.value = self.markets.stack(self._each_block(lambda b: np.log(at.choices(b).divisor))) - self._log_shares
        return at

    def jacobian(self, at: Any) -> Array:
        in_delta, in_theta = zip(*self._log_jacobians(at), strict=True)
        entries = [jacobian[pairs] for jacobian, pairs in zip(in_delta, self._pairs, strict=True)]
        return np.concatenate([*entries, self.markets.stack(list(in_theta)).ravel()])

    def sparse_hessian(self, at: Any, weights: Array) -> Array:
        jacobians = self._log_jacobians(at)

        def in_block(b: int) -> tuple[Array, Array, Array]:
            # The Hessian of log s is that of s over s, less the outer product of the gradient of log s.
            choices, (in_delta, in_theta) = at.choices(b), jacobians[b]
            on_logs = choices.block.gather(weights)
            on_shares = on_logs / choices.divisor
            weighted = (in_delta * on_logs[..., None]).mT
            cross, in_tastes = choices.theta_hessian(on_shares)
            return (
                (choices.delta_hessian(on_shares) - weighted @ in_delta)[self._lower_pairs[b]],
                cross - weighted @ in_theta,
                in_tastes - ((in_theta * on_logs[..., None]).mT @ in_theta).sum(axis=0),
            )

        deltas, crosses, thetas = zip(*self._each_block(in_block), strict=True)
        in_theta = np.sum(thetas, axis=0)
        cross = self.markets.stack(list(crosses)).ravel()
        return np.concatenate([*deltas, cross, in_theta[np.tril_indices(len(in_theta))]])

    def _log_jacobians(self, at: ChoicesAt) -> list[tuple[Array, Array]]:
        def in_block(b: int) -> tuple[Array, Array]:
            choices = at.choices(b)
            return choices.log_jacobian(), choices.theta_jacobian() / choices.divisor[..., None]

        at.log_jacobians = at.log_jacobians or self._each_block(in_block)
        return at.log_jacobians

    def _each_block(self, function: Any) -> list[Any]:
        return map_blocks(function, range(len(self.markets.blocks)))
