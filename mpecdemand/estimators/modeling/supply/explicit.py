"""The full and algebraic formulations of supply: margins and shocks are variables, and conditions are constraints."""

from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var, log, quicksum
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.common.limits import require_memory
from mpecdemand.common.linear_algebra import independent_columns, regress
from mpecdemand.data.problem.effects import Effects
from mpecdemand.estimators.modeling.expressions import linear_sum, matrix_rows, objects
from mpecdemand.estimators.modeling.formulations.algebraic import algebraic_view, single_markets
from mpecdemand.estimators.modeling.formulations.demand import DemandBlock
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.modeling.shocks.shock import Symbols
from mpecdemand.estimators.modeling.supply.greybox import ConditionsBox
from mpecdemand.estimators.modeling.variables import row_keys, set_values, values_of
from mpecdemand.supply.conditions import margin_effects

BYTES_PER_ENTRY = 1500


class ExplicitShocks:
    """Declares `xi` and, with a supply side, `omega`, `margins` and `conditions`, all by (market, product)."""

    def __init__(self, block: Any, demand: DemandBlock, shocks: Shocks, algebraic: bool) -> None:
        problem, self._parameters = shocks.problem, demand.inversion.parameters
        self._shocks, self._inversion, keys = shocks, demand.inversion, row_keys(problem)
        entries = float((np.diff(problem.table.starts) + 3.0 * len(self._parameters)) @ np.diff(problem.table.starts))
        require_memory(entries * BYTES_PER_ENTRY, "Writing out the shocks", "Use formulation='reduced'.")
        delta = demand.delta or demand.inversion.delta().tolist()
        gross = [
            d - linear_sum(row, self._parameters[: problem.n_beta]) for d, row in zip(delta, problem.x, strict=True)
        ]
        self._xi, self._omega = Residuals(block, "xi", keys, gross, problem.effects), None
        self.margins: list[Any] = []
        if (supply := problem.supply) is not None:
            block.margins, prices = Var(keys), problem.table.numbers(problem.spec.price)
            self.margins, scaling = list(block.margins.values()), block.parent_block().scaling_factor
            scaling.update((variable, 0.02 / np.abs(prices).mean()) for variable in self.margins)
            if algebraic:
                self._write_conditions(block, demand, keys)
            else:
                block.conditions, inputs = Block(), [self._parameters[p] for p in shocks.margins.places]
                ConditionsBox(shocks.margins).attach(block.conditions, [*self.margins, *inputs], None)
            gamma, index = [self._parameters[p] for p in problem.places("gamma")], log if supply.is_log else None
            costs = [price - margin for price, margin in zip(prices.tolist(), self.margins, strict=True)]
            gross = [
                (index(c) if index else c) - linear_sum(row, gamma) for c, row in zip(costs, supply.x, strict=True)
            ]
            self._omega = Residuals(block, "omega", keys, gross, supply.effects)
        self.symbols = Symbols(self._parameters, self._xi.variables, (self._omega or self._xi).variables)

    def _write_conditions(self, block: Any, demand: DemandBlock, keys: list[Any]) -> None:
        problem, margins, variables = self._shocks.problem, self._shocks.margins, objects(self.margins)
        block.conditions, prices = Constraint(keys), problem.table.numbers(problem.spec.price)
        kappa: list[Any] = [objects([self._parameters[p]]) for p in problem.places("kappa")] or [None]
        for single in single_markets(problem):
            view = algebraic_view(demand, single, margins.effect, prices)
            own = (variables[single.rows] / margins.deflators[single.rows])[..., None]
            effects = margin_effects(view, margins.ownership.matrix(single), kappa[0], own, _multiply)
            for row, effect, share in zip(single.rows[0], effects.ravel(), view.shares.ravel(), strict=True):
                spent = variables[row] / float(prices[row]) if view.deflated else 0
                block.conditions[keys[row]] = 1 + float(margins.deflators[row]) * effect / share - spent == 0

    def refresh(self) -> None:
        values, shocks = values_of(self._parameters), self._shocks
        self._xi.take(self._inversion.xi(list(range(shocks.problem.n_beta))))
        if self._omega is not None:
            self._omega.take(shocks.gross_omega.values(values))
            set_values(self.margins, shocks.margins.values(values))


class Residuals:
    """Declares the variables `name`, which are `gross` less effects that are fitted by least squares."""

    def __init__(self, block: Any, name: str, keys: list[Any], gross: list[Any], effects: Effects) -> None:
        block.add_component(name, variables := Var(keys))
        block.add_component(f"{name}_definition", rows := Constraint(keys))
        self.variables, self._effects = objects(variables.values()), []
        block.parent_block().scaling_factor.update((variable, 0.02) for variable in self.variables)
        if effects:
            count = sum(len(labels.levels) for labels in effects.dimensions.values())
            require_memory(40.0 * len(keys) * count, "Writing out the effects", "Use formulation='reduced'.")
            dummies = np.hstack([np.eye(len(own.levels))[own.codes] for own in effects.dimensions.values()])
            dummies = dummies[:, independent_columns(dummies)] if len(effects.dimensions) > 1 else dummies
            self._dummies, self._absorb = sparse.csr_array(dummies), effects.absorb
            block.add_component(f"{name}_effects", fitted := Var(range(dummies.shape[1])))
            block.add_component(f"{name}_normal_equations", normal := Constraint(range(dummies.shape[1])))
            self._effects = list(fitted.values())
            gross = [g - e for g, e in zip(gross, matrix_rows(self._dummies, objects(self._effects)), strict=True)]
            for e, total in enumerate(matrix_rows(self._dummies.T, self.variables)):
                normal[e] = total == 0
        for key, variable, expression in zip(keys, self.variables, gross, strict=True):
            rows[key] = variable == expression

    def take(self, gross: Array) -> None:
        if self._effects:
            dummies = self._dummies
            set_values(self._effects, regress((dummies.T @ dummies).toarray(), dummies.T @ gross))
            gross = self._absorb(gross)
        set_values(self.variables, gross)


def _multiply(weights: Array, values: np.ndarray) -> np.ndarray:
    """A firm's products share one sum."""
    distinct, which = np.unique(weights[0], axis=0, return_inverse=True)
    sums = [
        [
            quicksum(w * v for w, v in zip(row[row != 0].tolist(), column, strict=True))
            for column in values[0, row != 0].T
        ]
        for row in distinct
    ]
    return objects(entry for row in sums for entry in row).reshape(len(distinct), -1)[which.ravel()][None]
