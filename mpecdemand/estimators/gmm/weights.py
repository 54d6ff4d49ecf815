"""g = A m in the model. A is data, so a step changes it without changing any component."""

from collections.abc import Sequence
from typing import Any

from pyomo.core import Constraint

from mpecdemand.common.smooth import Smooth
from mpecdemand.common.smooth_algebra import WeightedSums
from mpecdemand.solver.components.definitions import BoxDefinition, Definition
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import Coefficients, linear_sum


def define_weighted(
    block: Any, weighted: Sequence[Any], weighting: Smooth, moments: Sequence[Any], as_rows: bool
) -> Definition:
    """Make the variables `weighted` equal to A times the variables `moments`.

    A grey box is quicker to build and to read. `as_rows` writes the product out, for a model that must have no box.
    """
    if as_rows:
        return _WeightingRows(block, Evaluator(moments), weighted, weighting)
    return BoxDefinition(block, Evaluator(moments), weighted, weighting, block.doc)


class _WeightingRows(Definition):
    """Declares A as the mutable parameter `root`, and the rows `definition`."""

    def __init__(self, block: Any, evaluator: Evaluator, weighted: Sequence[Any], weighting: Any) -> None:
        super().__init__(evaluator, weighted, weighting)
        self.coefficients = [Coefficients(block, "root", weighting.matrix, "A root of the weight matrix, `A`.")]
        block.definition = Constraint(range(len(weighted)), doc=block.doc)
        for r, row in enumerate(self.coefficients[0].symbols):
            block.definition[r] = weighted[r] == linear_sum(row, evaluator.variables)

    def load(self, smooth: Smooth) -> None:
        assert isinstance(smooth, WeightedSums)
        super().load(smooth)
        self.coefficients[0].load(smooth.matrix)
