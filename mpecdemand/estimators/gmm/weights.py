"""g = A m: the weighted moments, whose sum of squares is the criterion. A is data, and so changes with no component."""

from typing import Any

import numpy as np
from pyomo.core import Constraint

from mpecdemand.common.arrays import Array
from mpecdemand.modeling.expressions import Coefficients, linear_sum
from mpecdemand.modeling.greybox import MatrixBox
from mpecdemand.modeling.variables import set_values, values_of


class Weights:
    """`as_rows` writes the product out, for a model that has no grey box."""

    def __init__(self, block: Any, unweighted: list[Any], weighted: list[Any], as_rows: bool) -> None:
        self._unweighted, self._weighted, self.root = unweighted, weighted, np.eye(len(weighted))
        self._box = MatrixBox(self.root)
        self.coefficients = [Coefficients(block, "root", self.root)] if as_rows else []
        if as_rows:
            block.definition = Constraint(range(len(weighted)))
            for r, row in enumerate(self.coefficients[0].symbols):
                block.definition[r] = weighted[r] == linear_sum(row, unweighted)
        else:
            self._box.attach(block, unweighted, weighted)

    def use(self, root: Array) -> None:
        self.root = self._box.matrix = root
        for coefficients in self.coefficients:
            coefficients.assign(root)

    def refresh(self) -> None:
        set_values(self._weighted, self.root @ values_of(self._unweighted))
