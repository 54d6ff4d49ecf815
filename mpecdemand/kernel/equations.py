"""Log shares as a sparse function of delta and theta together, for the MPEC's constraints."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.threads import map_blocks
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.markets import Markets


class ShareEquations:
    """Derivatives in delta come as values on a fixed pattern, with one entry for each pair of rivals."""

    def __init__(self, markets: Markets) -> None:
        self.markets = markets
        self._pairs = [block.present[:, :, None] & block.present[:, None] for block in markets.blocks]
        self._lower = [
            pairs & (block.rows[:, :, None] >= block.rows[:, None])
            for block, pairs in zip(markets.blocks, self._pairs, strict=True)
        ]
        self.jacobian_pattern = _pattern(markets.blocks, self._pairs)
        self.hessian_pattern = _pattern(markets.blocks, self._lower)

    def __reduce__(self) -> tuple[Any, ...]:
        return ShareEquations, (self.markets,)

    def move_to(self, theta: Array, delta: Array) -> None:
        self._theta, self._delta = theta, delta
        self._choices: dict[int, Choices] = {}
        self._jacobians: list[tuple[Array, Array]] = []

    def log_shares(self) -> Array:
        return self.markets.stack(self._map(lambda _, choices: np.log(choices.divisor)))

    def jacobian(self) -> tuple[Array, Array]:
        """The values in delta, and the dense part in theta."""
        in_delta, in_theta = zip(*self._block_jacobians(), strict=True)
        values = [jacobian[pairs] for jacobian, pairs in zip(in_delta, self._pairs, strict=True)]
        return np.concatenate(values), self.markets.stack(list(in_theta))

    def hessian(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """For multipliers'log shares: the lower triangle's values in delta, the cross part, and the part in theta."""
        jacobians = self._block_jacobians()

        def in_block(b: int, choices: Choices) -> tuple[Array, Array, Array]:
            own = choices.block.gather(multipliers)
            in_delta, in_theta = jacobians[b]
            weighted = (in_delta * own[..., None]).mT
            cross, hessian = choices.theta_hessian(own / choices.divisor)
            return (
                (choices.delta_hessian(own / choices.divisor) - weighted @ in_delta)[self._lower[b]],
                cross - weighted @ in_theta,
                hessian - ((in_theta * own[..., None]).mT @ in_theta).sum(axis=0),
            )

        values, crosses, hessians = zip(*self._map(in_block), strict=True)
        return np.concatenate(values), self.markets.stack(list(crosses)), np.sum(hessians, axis=0)

    def _block_jacobians(self) -> list[tuple[Array, Array]]:
        if not self._jacobians:
            self._jacobians = self._map(lambda _, c: (c.log_jacobian(), c.theta_jacobian() / c.divisor[..., None]))
        return self._jacobians

    def _map(self, function: Callable[[int, Choices], Any]) -> list[Any]:
        def in_block(b: int) -> Any:
            choices = self._choices.get(b) or self.markets.choices(self.markets.blocks[b], self._theta, self._delta)
            if b < self.markets.n_cached:
                self._choices[b] = choices
            return function(b, choices)

        return map_blocks(in_block, range(len(self.markets.blocks)))


def _pattern(blocks: list[Block], masks: list[Mask]) -> tuple[Indices, Indices]:
    rows, columns = [], []
    for block, mask in zip(blocks, masks, strict=True):
        market, row, column = np.nonzero(mask)
        rows.append(block.rows[market, row])
        columns.append(block.rows[market, column])
    return np.concatenate(rows), np.concatenate(columns)
