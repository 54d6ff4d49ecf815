"""Survey statistics as Pyomo variables, by a grey box or by algebraic rows."""

from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.demand.surveys.design import Design
from mpecdemand.demand.surveys.fitted import FittedStatistics
from mpecdemand.demand.surveys.totals import GeneralLoadings
from mpecdemand.estimators.modeling.estimator import EstimatorModel
from mpecdemand.estimators.modeling.formulations.algebraic import algebraic_choices, single_markets
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.shocks.shock import Shock, ShockBox
from mpecdemand.estimators.modeling.variables import set_values, values_of


class SurveyGaps(Shock):
    """One for each statistic, in place of each row."""

    def __init__(self, design: Design, shocks: Shocks, observed: Array) -> None:
        self.fitted, self._utilities = FittedStatistics(design, shocks.totals), shocks.utilities
        self.observed, self._theta = observed, design.problem.theta

    def values(self, parameters: Array) -> Array:
        self._utilities.require_near(parameters[self._theta])
        return self.fitted.values(parameters[self._theta]) - self.observed

    def slopes(self, parameters: Array) -> Array:
        slopes = np.zeros((len(self.observed), len(parameters)))
        slopes[:, self._theta] = self.fitted.slopes(parameters[self._theta])
        return slopes

    def curvature(self, parameters: Array, weights: Array) -> Array:
        hessian = np.zeros((len(parameters),) * 2)
        hessian[self._theta, self._theta] = self.fitted.curvature(parameters[self._theta], weights)
        return hessian


class DefinedStatistics:
    """Makes `outputs` equal to the gaps. Calling it gives them the values that the parameters imply."""

    def __init__(self, block: Any, estimator: EstimatorModel, gaps: SurveyGaps, outputs: list[Any]) -> None:
        self._block, self._parameters, self._gaps, self._outputs = block, estimator.parameters, gaps, outputs
        self._totals: list[Any] = []
        if estimator.options.formulation != "algebraic":
            box = ShockBox(gaps, len(estimator.parameters), len(outputs))
            box.attach(block, estimator.parameters, outputs)
            return
        design, polynomials = gaps.fitted.design, gaps.fitted.totals.polynomials
        terms: list[list[Any]] = [[] for _ in polynomials]
        for single in (own for own in single_markets(estimator.problem) if own.markets[0] in design.markets):
            general = GeneralLoadings(design, polynomials, single)
            features = general.features(algebraic_choices(estimator.demand, single))
            for feature, loadings in zip(features, general.arrays, strict=True):
                for own, loading in zip(terms, loadings, strict=True):
                    own += [w * f for w, f in zip(loading[loading != 0].tolist(), feature[loading != 0], strict=True)]
        block.totals, block.adding_up = Var(range(len(terms))), Constraint(range(len(terms)))
        self._totals, block.rows = list(block.totals.values()), Constraint(range(len(outputs)))
        for n, own in enumerate(terms):
            block.adding_up[n] = self._totals[n] == quicksum(own)
        for m, (statistic, places) in enumerate(zip(design.statistics, design.places, strict=True)):
            block.rows[m] = outputs[m] == statistic.of([self._totals[p] for p in places]) - float(gaps.observed[m])

    def rows(self) -> list[Any]:
        rows = self._block.component("rows")
        return [] if rows is None else list(map(dict(rows.items()).get, range(len(self._outputs))))

    def __call__(self) -> None:
        values, fitted = values_of(self._parameters), self._gaps.fitted
        set_values(self._outputs, self._gaps.values(values))
        if self._totals:
            set_values(self._totals, fitted.totals.at(values[fitted.design.problem.theta], 0)[0])
