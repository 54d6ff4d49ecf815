"""g = A m: the weighted moments, whose sum of squares is the criterion. A is data, and so changes with no component."""

from typing import Any

import numpy as np
from pyomo.core import Constraint

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.gmm.blocks import MomentBlock
from mpecdemand.estimators.modeling.expressions import Coefficients, linear_sum
from mpecdemand.estimators.modeling.greybox import MatrixBox
from mpecdemand.estimators.modeling.variables import set_values, values_of


class Weights:
    """`root` is A for the moments in use, and `matrix` is the same with room for the blocks' spare variables.

    `as_rows` writes the product out, for a model that has no grey box.
    """

    def __init__(self, block: Any, blocks: list[MomentBlock], weighted: list[Any], as_rows: bool) -> None:
        self._blocks, self._weighted = blocks, weighted
        self._unweighted = [variable for own in blocks for variable in own.variables]
        self._box = MatrixBox(np.eye(len(weighted)))
        self.coefficients = [Coefficients(block, "root", self._box.matrix)] if as_rows else []
        self.use(None)
        if as_rows:
            block.definition = Constraint(range(len(weighted)))
            for r, row in enumerate(self.coefficients[0].symbols):
                block.definition[r] = weighted[r] == linear_sum(row, self._unweighted)
        else:
            self._box.attach(block, self._unweighted, weighted)

    def use(self, root: Array | None) -> None:
        """None is the identity, which makes 2SLS of each block."""
        self.in_use = np.concatenate([np.arange(len(block.variables)) < block.size for block in self._blocks])
        self.root = np.eye(self.in_use.sum()) if root is None else root
        self.matrix = self._box.matrix = np.diag(1.0 * ~self.in_use)
        self.matrix[np.ix_(self.in_use, self.in_use)] = self.root
        for coefficients in self.coefficients:
            coefficients.assign(self.matrix)

    def refresh(self) -> None:
        set_values(self._weighted, self.matrix @ values_of(self._unweighted))
