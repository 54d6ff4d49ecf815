"""A block's first-order conditions, factorised so that they can be solved for many right-hand sides."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import NumericalError
from mpecdemand.kernel.blocks import Block


class SystemStack(NamedTuple):
    """Some linear systems of one size, each over a group of products whose conditions involve no others."""

    products: Indices  # (systems, size): indices in the flattened (markets, products). Short rows repeat a product.
    real: Mask  # (systems, size): false for those repeats, and in the block's padding.
    matrices: Array  # (systems, size, size)


@dataclass(frozen=True)
class Systems:
    """The conditions `constant + A margins = 0`, with A held as the inverses of its diagonal blocks."""

    inverses: list[SystemStack]
    constant: Array  # (markets, products, 1), with zeros in the padding.
    slopes_down: Mask  # (markets, products): whether each product's sales fall as its price rises.

    @classmethod
    def of(cls, stacks: list[SystemStack], constant: Array, slopes_down: Mask) -> "Systems":
        """Invert the stacks' matrices, or raise a `NumericalError` if any is singular."""
        try:
            inverses = [stack._replace(matrices=np.linalg.inv(stack.matrices)) for stack in stacks]
        except np.linalg.LinAlgError:
            raise NumericalError("No margins meet the first-order conditions at these parameters.") from None
        return cls(inverses, constant, slopes_down)

    @classmethod
    def by_market(cls, block: Block, matrices: Array, constant: Array, slopes_down: Mask) -> "Systems":
        """Make one system for each market, from (markets, products, products) matrices."""
        products = np.arange(block.rows.size).reshape(block.rows.shape)
        return cls.of([SystemStack(products, block.present, matrices)], constant, slopes_down)

    def solve(self, sides: Array, transposed: bool = False) -> Array:
        """Return the inverse of A, or of its transpose, times `sides`, which is (markets, products, columns)."""
        flat = sides.reshape(-1, sides.shape[2])
        solved = np.zeros_like(flat)
        for products, real, inverses in self.inverses:
            solved[products[real]] = ((inverses.mT if transposed else inverses) @ flat[products])[real]
        return solved.reshape(sides.shape)
