"""The supply side of the full and algebraic formulations: margins and shocks are variables, tied by constraints."""

from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var, log
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.common.limits import require_memory
from mpecdemand.common.linear_algebra import independent_columns, regress
from mpecdemand.common.smooth import Smooth
from mpecdemand.data.problem.effects import Effects
from mpecdemand.estimators.formulations.algebraic import algebraic_view, single_markets
from mpecdemand.estimators.formulations.formulation import FOLLOWER_SCALE, Formulation
from mpecdemand.estimators.formulations.full import Full, FunctionOfDelta
from mpecdemand.estimators.parameters import row_keys, row_names
from mpecdemand.kernel.explicit import Layout
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import linear_sum, matrix_rows, objects
from mpecdemand.solver.components.greybox import SmoothBox
from mpecdemand.solver.components.variables import set_values
from mpecdemand.supply.games.factory import conduct_of

# The memory for one derivative of the rows here, with Pyomo's expression for it.
BYTES_PER_ENTRY = 1500
# The memory for one row and one fixed effect, while the effects' dummies are checked for rank as a dense matrix.
BYTES_PER_DUMMY = 40.0

CONDITIONS = "The firms' first-order conditions, `1 + A(delta, theta, beta) m = 0`, each divided by its share."


class ExplicitShocks:
    """Declares `xi` and, with a supply side, `omega`, `margins` and `conditions`, all by (market, product).

    `symbols` maps each shock to its variables, so that moments can be written in them.
    """

    def __init__(self, block: Any, demand: Formulation, algebraic: bool) -> None:
        problem, shocks = demand.problem, demand.shocks
        self._demand = demand
        parameters, keys = demand.evaluator.variables, row_keys(problem)
        sizes = np.diff(problem.table.starts)
        entries = float((sizes + 3.0 * len(parameters)) @ sizes)
        require_memory(entries * BYTES_PER_ENTRY, "Writing out the shocks", "Use formulation='reduced'.")

        delta, beta = demand.delta or demand.inverted_delta().tolist(), parameters[: problem.n_beta]
        gross_xi = [d - linear_sum(row, beta) for d, row in zip(delta, problem.x, strict=True)]
        self._xi = _ShockVariables(block, "xi", "demand shocks", "delta - X beta", keys, gross_xi, problem.effects)
        self.symbols: dict[Smooth, Any] = {shocks.parameters: parameters, shocks.xi: self._xi.variables}
        self.margins: list[Any] = []
        self._omega = None
        if (supply := problem.supply) is None:
            return

        prices = problem.table.numbers(problem.spec.price)
        block.margins = Var(keys, doc="The margins, `m = p - c`, by market and product.")
        self.margins = list(block.margins.values())
        block.parent_block().scaling_factor.update((m, FOLLOWER_SCALE / np.abs(prices).mean()) for m in self.margins)
        if algebraic:
            self._write_conditions(block, keys, prices)
        else:
            self._box_conditions(block, keys)

        gamma = [parameters[p] for p in problem.indices_of("gamma")]
        costs = [price - margin for price, margin in zip(prices.tolist(), self.margins, strict=True)]
        indices = [log(cost) for cost in costs] if supply.is_log else costs
        gross_omega = [index - linear_sum(row, gamma) for index, row in zip(indices, supply.x, strict=True)]
        formula = "log(p - m) - W gamma" if supply.is_log else "p - m - W gamma"
        self._omega = _ShockVariables(block, "omega", "cost shocks", formula, keys, gross_omega, supply.effects)
        self.symbols[shocks.omega] = self._omega.variables

    def settle(self) -> None:
        """Give the shocks and the margins the values that the parameters imply."""
        evaluator, shocks = self._demand.evaluator, self._demand.shocks
        self._xi.take(evaluator.at(shocks.gross_xi).value)
        if self._omega is not None:
            self._omega.take(evaluator.at(shocks.gross_omega).value)
            set_values(self.margins, evaluator.at(shocks.margins).value)

    def _box_conditions(self, block: Any, keys: list[Any]) -> None:
        """Declare the conditions as a grey box, whose x is the parameters, any variables delta, and the margins."""
        demand, problem = self._demand, self._demand.problem
        parameters, effect = demand.evaluator, demand.shocks.price_effect
        names = [*parameters.names, *(row_names("delta", keys) if demand.delta else ()), *row_names("margins", keys)]
        evaluator = Evaluator([*parameters.variables, *demand.delta, *self.margins], names)
        layout = Layout(
            beta=effect.linear_indices,
            theta=range(problem.theta.start, problem.theta.stop),
            kappa=problem.indices_of("kappa"),
            delta=len(parameters.variables) if demand.delta else demand.inverted_delta(),
            margins=len(parameters.variables) + len(demand.delta),
        )
        pieces = partial(conduct_of(problem).explicit_conditions, effect)
        conditions = FunctionOfDelta(pieces, layout, row_names("price", keys))
        block.conditions = Block(doc=CONDITIONS)
        box = SmoothBox(evaluator, constraints=conditions.on(problem.markets))
        box.attach(block.conditions, [], CONDITIONS)
        if isinstance(demand, Full):
            demand.follow_rule(box.constraints, conditions)

    def _write_conditions(self, block: Any, keys: list[Any], prices: Array) -> None:
        demand, margins = self._demand, objects(self.margins)
        kappa = [objects([demand.evaluator.variables[p]]) for p in demand.problem.indices_of("kappa")]
        conduct = conduct_of(demand.problem).at(kappa)
        block.conditions = Constraint(keys, doc=CONDITIONS)
        for single in single_markets(demand.problem):
            view = algebraic_view(demand, single, demand.shocks.price_effect, prices)
            residuals = conduct.conditions(view).residuals(margins[single.rows][..., None])
            for row, residual in zip(single.rows[0], residuals.ravel(), strict=True):
                block.conditions[keys[row]] = residual == 0


class _ShockVariables:
    """Declares the variables `name`, which are the expressions `gross` less fixed effects fitted by least squares."""

    def __init__(
        self, block: Any, name: str, what: str, formula: str, keys: list[Any], gross: list[Any], effects: Effects
    ) -> None:
        block.add_component(name, variables := Var(keys, doc=f"The {what}, `{name}`, by market and product."))
        self.variables = objects(variables.values())
        block.parent_block().scaling_factor.update((variable, FOLLOWER_SCALE) for variable in self.variables)
        self._effects = effects
        if effects:
            fitted = self._declare_effects(block, name)
            gross = [level - effect for level, effect in zip(gross, fitted, strict=True)]
        doc = f"The {what}, `{name} = {formula}`" + (", less the fixed effects." if effects else ".")
        block.add_component(f"{name}_definition", rows := Constraint(keys, doc=doc))
        for key, variable, expression in zip(keys, self.variables, gross, strict=True):
            rows[key] = variable == expression

    def take(self, gross: Array) -> None:
        """Give the variables their values, from those of the gross shock."""
        if self._effects:
            dummies = self._dummies
            set_values(self._fitted, regress((dummies.T @ dummies).toarray(), dummies.T @ gross))
        set_values(self.variables, self._effects.absorb(gross))

    def _declare_effects(self, block: Any, name: str) -> list[Any]:
        """Declare the effects and their normal equations, and return each row's fitted effect."""
        dimensions = self._effects.dimensions.values()
        size = BYTES_PER_DUMMY * len(self.variables) * sum(len(labels.levels) for labels in dimensions)
        require_memory(size, "Writing out the effects", "Use formulation='reduced'.")
        dummies = np.hstack([np.eye(len(labels.levels))[labels.codes] for labels in dimensions])
        self._dummies = sparse.csr_array(dummies[:, independent_columns(dummies)] if len(dimensions) > 1 else dummies)
        numbers = range(self._dummies.shape[1])
        block.add_component(f"{name}_effects", fitted := Var(numbers, doc=f"The fixed effects in `{name}`."))
        normal = Constraint(numbers, doc=f"The normal equations of those effects, `D'{name} = 0`.")
        block.add_component(f"{name}_normal_equations", normal)
        self._fitted = objects(fitted.values())
        for e, total in enumerate(matrix_rows(self._dummies.T, self.variables)):
            normal[e] = total == 0
        return matrix_rows(self._dummies, self._fitted)
