"""The moment blocks of the cost shock, of covariance restrictions and of innovations."""

import numpy as np

from mpecdemand.data.problem.timing import TimingMoments
from mpecdemand.estimators.gmm.blocks import MomentBlock
from mpecdemand.estimators.gmm.shock_blocks import ShockMoments
from mpecdemand.estimators.modeling.estimator import EstimatorModel
from mpecdemand.estimators.modeling.shocks.innovations import Innovation
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.shocks.shock import Shock


class SupplyMoments(ShockMoments):
    is_linear = tests_supply = True

    def shock(self, shocks: Shocks) -> Shock:
        return shocks.omega

    def gross_shock(self, shocks: Shocks) -> Shock:
        return shocks.gross_omega


class CovarianceMoments(ShockMoments):
    tests_supply = True

    def shock(self, shocks: Shocks) -> Shock:
        return shocks.product


class InnovationMoments(ShockMoments):
    def __init__(self, estimator: EstimatorModel, timing: TimingMoments, unit: float) -> None:
        super().__init__(estimator, timing.name, timing.basis, unit=unit)
        crossed = any(
            len(parameter.index) > 1 for parameter in estimator.problem.parameters if parameter.family == "phi"
        )
        self.timing, self.n_rows, self.tests_supply = timing, timing.n_rows, timing.side == "supply" or crossed

    def shock(self, shocks: Shocks) -> Shock:
        return Innovation(self.timing, shocks)


def supply_blocks(estimator: EstimatorModel, room: int) -> list[MomentBlock]:
    """Those of them that the problem has."""
    problem, unit = estimator.problem, 1.0
    blocks: list[MomentBlock] = []
    if (supply := problem.supply) is not None:
        unit = 1.0 if supply.is_log else float(np.abs(problem.table.numbers(problem.spec.price)).mean())
        blocks.append(own := SupplyMoments(estimator, "supply", supply.instruments.basis, room, unit))
        own.n_included = supply.instruments.n_included
        if supply.covariance_instruments.names:
            blocks.append(CovarianceMoments(estimator, "covariance", supply.covariance_instruments.basis, unit=unit))
    timing = problem.timing.moments if problem.timing else []
    return blocks + [InnovationMoments(estimator, own, unit if own.side == "supply" else 1.0) for own in timing]
