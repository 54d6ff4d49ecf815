"""The reduced formulation: IPOPT sees the parameters and the statistic, and a grey box inverts the shares."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.modeling.formulations.demand import Definition, DemandBlock
from mpecdemand.estimators.modeling.formulations.linear import LinearRows
from mpecdemand.estimators.modeling.greybox import DenseBox
from mpecdemand.estimators.modeling.inversion import Inversion
from mpecdemand.estimators.modeling.statistic import NonlinearStatistic, Statistic
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.solver.bridge.nlp import Nlp


class Reduced(DemandBlock):
    name = "reduced"

    def _declare(self, statistic: Statistic, outputs: list[Any]) -> Definition:
        return self.define(self.block, statistic, outputs)

    def define(self, block: Any, statistic: Statistic, outputs: list[Any]) -> Definition:
        return define_by_inversion(block, self.inversion, statistic, outputs)

    def balance(self, program: Nlp, multipliers: Array, gradient: Array) -> bool:
        multipliers[program.rows_of(self.block.box)] = gradient
        return True


def define_by_inversion(block: Any, inversion: Inversion, statistic: Statistic, outputs: list[Any]) -> Definition:
    if not inversion.theta and not isinstance(statistic, NonlinearStatistic):
        return LinearRows(block, inversion, statistic, outputs)
    box = ReducedBox(inversion.utilities, inversion.problem.x[:, statistic.places], statistic, len(outputs))
    box.attach(block, [*inversion.beta(statistic.places), *inversion.theta], outputs)
    return BoxDefinition(box, inversion, outputs)


class BoxDefinition(Definition):
    def __init__(self, box: Any, inversion: Inversion, outputs: list[Any]) -> None:
        super().__init__(inversion, box.statistic, outputs)
        self._box = box

    def restate(self, statistic: Statistic) -> None:
        self.statistic = self._box.statistic = statistic


class ReducedBox(DenseBox):
    """The statistic as a function of beta and theta, with the shares inverted inside."""

    def __init__(self, utilities: MeanUtilities, x: Array, statistic: Statistic, n_outputs: int) -> None:
        super().__init__(x.shape[1], utilities.markets.tastes.n_theta, n_outputs)
        self.utilities, self.x, self.statistic = utilities, x, statistic

    def _xi(self) -> Array:
        return self.utilities(self.theta) - self.x @ self.beta

    def _directions(self) -> Array:
        return np.hstack([-self.x, self.utilities.jacobian(self.theta)])

    def evaluate_outputs(self) -> Array:
        self.utilities.require_near(self.theta)
        return self.statistic.value(self._xi())

    def jacobian(self) -> Array:
        return self.statistic.push(self._xi(), self._directions())

    def hessian(self) -> Array:
        xi, hessian = self._xi(), np.zeros((self.n_parameters,) * 2)
        if isinstance(self.statistic, NonlinearStatistic):
            hessian += self.statistic.curvature(xi, self.weights, self._directions())
        hessian[self.n_beta :, self.n_beta :] += self.utilities.hessian(
            self.theta, self.statistic.pull(xi, self.weights)
        )
        return hessian
