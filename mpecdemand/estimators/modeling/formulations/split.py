"""The reduced formulation on a cluster: the grey box holds sums over markets, and never a row."""

from typing import Any

from mpecdemand.estimators.modeling.formulations.demand import Definition
from mpecdemand.estimators.modeling.formulations.reduced import Reduced
from mpecdemand.estimators.modeling.inversion import Inversion
from mpecdemand.estimators.modeling.shocks.shock import ShockBox
from mpecdemand.estimators.modeling.statistic import Statistic
from mpecdemand.estimators.modeling.variables import set_values, values_of


class Split(Reduced):
    def define(self, block: Any, statistic: Statistic, outputs: list[Any]) -> Definition:
        return SummedDefinition(block, self.inversion, statistic, outputs)


class SummedDefinition(Definition):
    """For a linear statistic of xi with dense rows."""

    def __init__(self, block: Any, inversion: Inversion, statistic: Statistic, outputs: list[Any]) -> None:
        super().__init__(inversion, statistic, outputs)
        self._box = ShockBox(self._sums(), len(inversion.parameters), len(outputs))
        self._box.attach(block, inversion.parameters, outputs)

    def _sums(self) -> Any:
        shocks = self.inversion.shocks
        return shocks.summed(shocks.gross_xi, self.statistic.matrix(self.inversion.problem.shares).T)

    def restate(self, statistic: Statistic) -> None:
        self.statistic = statistic
        self._box.shock = self._sums()

    def refresh(self) -> None:
        parameters = values_of(self.inversion.parameters)
        set_values(self.outputs, self._box.shock.values(parameters))
