"""The terms of a formula as Pyomo expressions in the prices."""

import ast
import copy
import math
from typing import Any

import numpy as np
import pyomo.core as pyo

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.data.formulas import arithmetic
from mpecdemand.data.formulas.terms import Column
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table
from mpecdemand.solver.components.expressions import objects

# The functions of a formula that may be applied to the price, as Pyomo has them.
FUNCTIONS = {
    "I": lambda x: x,
    "log": pyo.log,
    "log10": pyo.log10,
    "log1p": lambda x: pyo.log(1 + x),
    "exp": pyo.exp,
    "sqrt": pyo.sqrt,
}


def term_in_prices(column: Column, table: Table, price: str, prices: np.ndarray, moving: Mask) -> np.ndarray:
    """Return the term `column` for each `moving` row of the table, as an expression in that row's entry of `prices`.

    `price` is the name of the price column. The parts of the term that do not use it become numbers.
    """
    folder = _ConstantFolder(column.name, table, price)
    factors = [folder.visit(factor) for factor in column.factors]
    indicators = np.broadcast_to(Column("", (), column.indicators).curve(table).value, len(table))

    def term(row: int) -> Any:
        def lookup(name: str) -> Any:
            return prices[row] if name_key(name) == name_key(price) else float(folder.constants[name][row])

        return math.prod(arithmetic.evaluate(factor, lookup, FUNCTIONS) for factor in factors) * float(indicators[row])

    return objects(map(term, np.flatnonzero(moving).tolist()))


class _ConstantFolder(ast.NodeTransformer):
    """Copies a syntax tree, with a name in the place of each part that does not use the price.

    `constants` collects those parts' values by row, under their new names.
    """

    def __init__(self, term_name: str, table: Table, price: str) -> None:
        self.term_name = term_name
        self.table = table
        self.price = price
        self.constants: dict[str, Array] = {}

    def visit(self, node: Any) -> Any:
        if isinstance(node, ast.expr) and not Column("", (node,)).uses(self.price):
            name = f"constant {len(self.constants)}"
            self.constants[name] = np.broadcast_to(Column("", (node,)).curve(self.table).value, len(self.table))
            return ast.Name(name)
        if isinstance(node, ast.Compare):
            raise InputError(f"The term '{self.term_name}' jumps with the price, so it has no algebraic form.")
        if isinstance(node, ast.Call):  # The function's own name must not be read as a column.
            return ast.Call(node.func, [self.visit(argument) for argument in node.args], node.keywords)
        return self.generic_visit(copy.copy(node))
