"""The reduced formulation, which eliminates the share equations.

IPOPT sees the parameters and the statistic. A grey box inverts the shares at each point that IPOPT tries, so this is a
nested fixed point with exact second derivatives, and not an MPEC in the strict sense. It is the fastest form.
"""

from typing import Any

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.formulations.formulation import SHARE_EQUATIONS, Formulation, Statistic
from mpecdemand.estimators.formulations.linear import LinearRows, linear_parts
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.components.definitions import BoxDefinition, Definition


class Reduced(Formulation):
    """Declares the grey box `box`, from beta and theta to the statistic."""

    name = "reduced"

    def declare(self, block: Any, statistic: Statistic) -> Definition:
        return self.define(block, statistic)

    def define(self, block: Any, statistic: Statistic) -> Definition:
        if not self.problem.tastes.n_theta and linear_parts(statistic.smooth):
            return LinearRows(block, self, statistic)
        doc = f"{statistic.doc} The box finds `delta` by solving {SHARE_EQUATIONS}."
        return BoxDefinition(block, self.evaluator, statistic.variables, statistic.smooth, doc)

    def fill_multipliers(self, nlp: Nlp, multipliers: Array, gradient: Array) -> bool:
        multipliers[nlp.rows_of(self.block.box)] = gradient
        return True
