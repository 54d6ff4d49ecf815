"""One market's demand as plain Pyomo expressions in its prices, with the rivals' first-order conditions."""

import ast
import copy
import math
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.common.limits import require_memory
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.terms import Column
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.decisions.setting import MarketDraw
from mpecdemand.estimators.modeling.expressions import exponentials, objects

FUNCTIONS = {"I": lambda x: x, "log": pyo.log, "log10": pyo.log10, "exp": pyo.exp, "sqrt": pyo.sqrt}
FUNCTIONS |= {"log1p": lambda x: pyo.log(1 + x)}
BYTES_PER_CELL = 6000


class MarketAlgebra:
    """Each variable of `block.terms` has a row that defines it from the prices and from earlier ones."""

    def __init__(self, block: Any, drawn: MarketDraw, prices: np.ndarray, moving: Mask) -> None:
        self.block, self.drawn, self.prices, self.moving, demand = block, drawn, prices, moving, drawn.demand
        choices = demand.choices()
        self._places, self.weights = np.argsort(choices.block.rows[0]), choices.block.weights[0, 0]
        require_memory(
            BYTES_PER_CELL * choices.block.cells, "The algebraic form", "Use fewer consumers, or rivals='fixed'."
        )
        block.terms, block.definitions = pyo.VarList(), pyo.ConstraintList()
        self.defined: list[tuple[Any, Any]] = []
        start = choices.utilities()[0, self._places]
        utilities, self.marginal = start.astype(object), np.zeros(start.shape, dtype=object)
        for column, values, coefficients in self._price_terms(choices):
            terms = _symbolic(column, demand.table, demand.problem.spec.price, prices, moving)
            slopes = objects(
                differentiate(t, wrt=p, mode=Modes.reverse_symbolic) for t, p in zip(terms, prices[moving], strict=True)
            )
            utilities[moving] += (terms - values[moving])[:, None] * coefficients[moving]
            self.marginal[moving] += slopes[:, None] * coefficients[moving]
        # Each tier has its nests, each product's probability within its nest, and the strength of that nesting.
        self.tiers: list[tuple[Indices, np.ndarray, Array]] = []
        within, owners = np.ones(start.shape, dtype=object), np.arange(len(start))
        levels: Any = [] if choices.block.nests is None else choices.block.nests.codes[:, 0, self._places]
        for codes, tier in zip([*levels, np.zeros(len(start), dtype=int)], choices.tiers, strict=True):
            scale, strength = (
                np.broadcast_to(own, (1, len(start), 1))[0, self._places, 0] for own in (tier.scale, tier.strength)
            )
            within, utilities, start = self._nest(
                codes, owners, scale, within, utilities, start, len(self.tiers) == len(levels)
            )
            self.tiers.append((codes, within, strength))
            owners = codes
        self.inner_scale = np.broadcast_to(choices.tiers[0].scale, (1, len(start), 1))[0, self._places]
        self.probabilities, self.inclusive = within, utilities[0]

    def _price_terms(self, choices: Any) -> list[tuple[Column, Array, Array]]:
        """Each term that uses the price, its observed values, and its coefficient by product and consumer."""
        demand, effect, problem = self.drawn.demand, self.drawn.demand.price_effect, self.drawn.demand.problem
        ones, terms = np.ones(choices.probabilities.shape[1:]), []
        for q, p in enumerate(effect.linear_places):
            terms.append((problem.linear_columns[p], effect.linear[0, :, q], demand.beta[p] * ones))
        for q, k in enumerate(effect.random_places):
            coefficients = choices.coefficients[0, k] * ones
            for p, pair in problem.tastes.pairs:
                if problem.tastes.characteristic[p] == k:
                    coefficients = coefficients + demand.theta[p] * choices.block.pairs[0, pair, self._places]
            terms.append((problem.taste_model.columns[k], effect.random[0, :, q], coefficients))
        return terms

    def define(self, expressions: Any) -> np.ndarray:
        variables = []
        for expression in expressions:
            variables.append(variable := self.block.terms.add())
            self.block.definitions.add(variable == expression)
            self.defined.append((variable, expression))
        return objects(variables)

    def _nest(
        self,
        codes: Indices,
        owners: Indices,
        scale: Array,
        within: np.ndarray,
        values: np.ndarray,
        start: Array,
        top: bool,
    ) -> tuple[np.ndarray, np.ndarray, Array]:
        """Go up one level, from the values of the `owners` below, which are `start` at the observed prices."""
        within, values, start = within.copy(), values.copy(), start.copy()
        for rows in (np.flatnonzero(codes == code) for code in np.unique(codes)):
            _, first, which = np.unique(owners[rows], return_index=True, return_inverse=True)
            members, size = rows[first], float(scale[rows[0]])
            # Measuring from the observed inclusive value keeps the exponentials of ordinary size.
            level = size * np.logaddexp.reduce(np.vstack([start[members] / size, np.zeros((int(top), start.shape[1]))]))
            odds = exponentials((values[members] - level) / size)
            totals = (
                pyo.quicksum(own) + top * math.exp(-v * top) for own, v in zip(odds.T, level.tolist(), strict=True)
            )
            rise = self.define(size * pyo.log(total) for total in totals)
            within[rows] *= exponentials((values[members] - level - rise) / size)[which]
            values[rows], start[rows] = level + rise, level
        return within, values, start

    def shares(self) -> list[Any]:
        return [
            pyo.quicksum(w * p for w, p in zip(self.weights.tolist(), row, strict=True)) for row in self.probabilities
        ]

    def surplus(self) -> Any:
        demand = self.drawn.demand
        choices = demand.choices()
        money = -demand.marginal(choices, demand.price_effect)[0, 0]
        money = money * (1 if demand.price_effect.deflators is None else demand.prices[choices.block.rows[0, 0]])
        return pyo.quicksum(w * v for w, v in zip((self.weights / money).tolist(), self.inclusive, strict=True))

    def conditions(self, margins: np.ndarray, shares: np.ndarray, setting: Mask) -> list[Any]:
        """The marginal profit of each price that is `setting`, for each unit sold."""
        demand, rows = self.drawn.demand, np.flatnonzero(setting)
        deflated, owned = demand.price_effect.deflators is not None, self.drawn.ownership.matrix(demand.blocks[0])[0]
        owned, on_shares = owned[np.ix_(self._places, self._places)], margins / self.prices if deflated else margins
        kept = on_shares[:, None] / self.inner_scale + np.zeros(self.marginal.shape)
        for codes, within, strength in self.tiers:
            stakes, which = np.unique((owned * (codes[:, None] == codes))[rows], axis=0, return_inverse=True)
            for s, own in enumerate(stakes):
                lost = (own[own != 0] * on_shares[own != 0])[:, None] * within[own != 0]
                members = rows[which.ravel() == s]
                kept[members] -= strength[members, None] * self.define(map(pyo.quicksum, lost.T))
        effects = self.probabilities[rows] * self.marginal[rows] * kept[rows] * self.weights
        sums = objects(map(pyo.quicksum, effects)) / shares[rows]
        return list(1 + (sums * self.prices[rows] - on_shares[rows] if deflated else sums))

    def refresh(self) -> None:
        for variable, expression in self.defined:
            variable.set_value(pyo.value(expression), skip_validation=True)


def _symbolic(column: Column, table: Table, price: str, prices: np.ndarray, moving: Mask) -> np.ndarray:
    """A term in each moving product's price. The parts that do not use the price become numbers."""
    known: dict[str, Array] = {}

    class Fold(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            if not isinstance(node, ast.expr) or Column("", (node,)).uses(price):
                if isinstance(node, ast.Call):
                    return ast.Call(node.func, [self.visit(argument) for argument in node.args], node.keywords)
                if isinstance(node, ast.Compare):
                    raise InputError(f"The term '{column.name}' jumps with the price, so it has no algebraic form.")
                return self.generic_visit(copy.copy(node))
            known[name := f"known {len(known)}"] = np.broadcast_to(Column("", (node,)).curve(table).value, len(table))
            return ast.Name(name)

    trees = [Fold().visit(factor) for factor in column.factors]
    marks = np.broadcast_to(Column("", (), column.indicators).curve(table).value, len(table))

    def term(row: int) -> Any:
        def lookup(name: str) -> Any:
            return prices[row] if name_key(name) == name_key(price) else float(known[name][row])

        return math.prod(arithmetic.evaluate(tree, lookup, FUNCTIONS) for tree in trees) * float(marks[row])

    return objects(map(term, np.flatnonzero(moving).tolist()))
