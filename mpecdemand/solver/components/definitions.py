"""Variables that a program defines from its unknowns, such as moments or elasticities."""

from collections.abc import Sequence
from typing import Any, Protocol

from mpecdemand.common.smooth import Smooth
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import Coefficients
from mpecdemand.solver.components.greybox import SmoothBox
from mpecdemand.solver.components.variables import set_values


class Dependent(Protocol):
    """Variables whose values follow from those of a program's unknowns."""

    def settle(self) -> None:
        """Give the variables the values that the unknowns imply, so that their constraints hold."""


class Definition:
    """Says that some variables equal a smooth function of the unknowns.

    This class only gives them their values. A subclass also declares what holds them there during a solve: a grey box,
    or constraints that are written out. In that case `rows` has the constraint for each variable, and `coefficients`
    has any mutable parameters in them.
    """

    coefficients: Sequence[Coefficients] = ()
    rows: Any = None

    def __init__(self, evaluator: Evaluator, variables: Sequence[Any], smooth: Smooth) -> None:
        self.evaluator = evaluator
        self.variables = list(variables)
        self.smooth = smooth

    def load(self, smooth: Smooth) -> None:
        """Take another function of the same shape. Numbers change, and no component does."""
        self.smooth = smooth

    def settle(self) -> None:
        """Give the variables the function's values at the unknowns' current values."""
        set_values(self.variables, self.evaluator.at(self.smooth).value)

    def inactive(self) -> list[int]:
        """Return the numbers of the variables whose defining rows the user has deactivated or deleted."""
        if self.rows is None:
            return []
        rows = dict(self.rows.items())
        return [r for r in range(len(self.variables)) if r not in rows or not rows[r].active]


class BoxDefinition(Definition):
    """A definition by a grey box, `block.box`, whose inputs are the unknowns."""

    def __init__(
        self,
        block: Any,
        evaluator: Evaluator,
        variables: Sequence[Any],
        smooth: Smooth,
        doc: str,
        keeps_hessian: bool = True,
    ) -> None:
        super().__init__(evaluator, variables, smooth)
        self.box = SmoothBox(evaluator, outputs=smooth, keeps_hessian=keeps_hessian)
        self.box.attach(block, variables, doc)

    def load(self, smooth: Smooth) -> None:
        super().load(smooth)
        assert self.box.outputs is not None
        self.box.outputs.load(smooth)
