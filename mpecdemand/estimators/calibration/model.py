"""Calibration as a program:

minimise    the sum of (fitted / target - 1)^2          model.objective
over        the price's betas, and theta
subject to  fitted = the model's margins, elasticities and diversions at the observed shares
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, Constraint, Objective, Suffix, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.system import Effect
from mpecdemand.estimators.calibration.targets import read_targets
from mpecdemand.estimators.options import ModelOptions
from mpecdemand.estimators.parameters import declare_parameters
from mpecdemand.estimators.quantities.traced import TracedQuantity
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.solver.components.definitions import BoxDefinition
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.variables import limits_of, set_values

# Each start's mean of price times its coefficient, its nesting parameter, and each taste's size in utility.
STARTS = [(-3.0, 0.3, 0.5), (-8.0, 0.1, 2.0), (-1.5, 0.7, 0.2), (-20.0, 0.5, 1.0), (-4.0, 0.05, 4.0)]


class Calibration:
    """Rides on its model as `model.calibration`. The other betas are fixed, since no target depends on them."""

    def __init__(self, problem: Problem, targets: Mapping[str, Any], bounds: Mapping[str, Any] | None) -> None:
        problem.require_positive_shares()
        if problem.has_more_moments:
            raise InputError(
                "calibrate matches its targets alone. Leave supply, timing and surveys out of the problem."
            )
        if len(problem.spec.nest) > 1 and (problem.tastes.n_tastes or problem.population.pairs):
            raise InputError("Two levels of nests take no random coefficients or availability. Give nest one column.")
        self.problem, self.targets = problem, read_targets(problem, targets)
        self.options = {"bounds": dict(bounds or {})}
        self.model = ConcreteModel("calibration")
        self.model.scaling_factor = Suffix(direction=Suffix.LOCAL)
        unknowns = declare_parameters(self.model, problem, ModelOptions(bounds=bounds or {}).bounds)
        self.model.scaling_factor.update((u.variable, 1 / u.unit) for u in unknowns)
        self.parameters = [u.variable for u in unknowns]
        self.evaluator = Evaluator(self.parameters)
        self.effect, model = Effect.of(problem, problem.table, problem.spec.price), self.model
        self.places = [*self.effect.linear_indices, *range(problem.theta.start, problem.theta.stop)]
        self.unused = [p for p in range(problem.n_beta) if p not in self.places and not self.parameters[p].fixed]
        for p in self.unused:
            self.parameters[p].fix(0.0)
        self.inputs, self.utilities = (
            [self.parameters[p] for p in self.places],
            MeanUtilities(problem.markets, problem.shares, first=problem.n_beta),
        )
        self.boxes, self.fitted = [], []
        for own in self.targets:
            markets = np.unique(problem.table.markets.codes[own.rows])
            box = TracedQuantity(
                problem, self.utilities, self.effect, own.formula, markets, own.places, len(own.labels)
            )
            model.add_component(own.kind, block := Block())
            block.fitted = Var(own.labels)
            self.boxes.append(BoxDefinition(block, self.evaluator, list(block.fitted.values()), box, own.kind, False))
            self.fitted += block.fitted.values()
        self.observed = np.array([value for own in self.targets for value in own.values])
        model.objective = Objective(
            expr=quicksum((v / t - 1) ** 2 for v, t in zip(self.fitted, self.observed.tolist(), strict=True))
        )
        if len(problem.spec.nest) == 2:
            outer, inner = self.parameters[-2:]
            model.nesting = Constraint(expr=outer <= inner)
        set_values(self.inputs, next(self.starts()))
        model.calibration = self

    def starts(self) -> Iterator[Array]:
        problem, effect, (lower, upper) = self.problem, self.effect, limits_of(self.inputs)
        prices, count = problem.table.numbers(problem.spec.price), len(effect.linear_indices)
        reach = dict(zip(effect.random_indices, prices @ effect.random[1] / len(prices), strict=True))
        means = (
            problem.population.consumers.variables
            @ problem.population.consumers.weights
            / problem.population.consumers.weights.sum()
        )
        for steepness, rho, size in STARTS:
            values = np.zeros(len(self.places))
            values[:count] = steepness / max(count, 1) / (prices @ effect.linear[1] / len(prices))
            for q, parameter in enumerate(problem.parameters[problem.theta]):
                k = problem.tastes.characteristic[q] if parameter.family != "rho" else None
                values[count + q] = (
                    rho * (1 + 0.1 * q) if k is None else parameter.unit * size / (4 if k in reach else 1)
                )
                if k in reach and parameter.family == "mu":
                    values[count + q] = np.log(abs(steepness / reach[k]))
                elif k in reach and parameter.family == "pi" and not count and not parameter.logarithmic:
                    values[count + q] = steepness / (reach[k] * means[problem.tastes.variable[q]] or 1.0)
            yield values.clip(lower, upper)

    def refresh(self) -> None:
        with np.errstate(all="ignore"):
            for box in self.boxes:
                box.settle()

    def slopes(self) -> Array:
        """Of the relative misfits, in the parameters at `places`."""
        self.refresh()
        return (
            np.vstack([self.evaluator.at(box.smooth).jacobian[:, self.places] for box in self.boxes])
            / self.observed[:, None]
        )
