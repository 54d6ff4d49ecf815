"""Pyomo expressions flattened into a graph whose nodes are a function of one affine form, or a product of two."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as expr
from pyomo.core.expr.numvalue import native_numeric_types, value

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.solver.sparsity import Columns

# Each function with its first and second derivative.
FUNCTIONS: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "exp": lambda a: (e := np.exp(a), e, e),
    "log": lambda a: (np.log(a), 1 / a, -1 / a**2),
    "log10": lambda a: (np.log10(a), 1 / (a * math.log(10)), -1 / (a**2 * math.log(10))),
    "sqrt": lambda a: (r := np.sqrt(a), 0.5 / r, -0.25 / r**3),
    "sin": lambda a: (np.sin(a), np.cos(a), -np.sin(a)),
    "cos": lambda a: (np.cos(a), -np.sin(a), -np.cos(a)),
    "tan": lambda a: (t := np.tan(a), 1 + t**2, 2 * t * (1 + t**2)),
    "asin": lambda a: (np.arcsin(a), (1 - a**2) ** -0.5, a * (1 - a**2) ** -1.5),
    "acos": lambda a: (np.arccos(a), -((1 - a**2) ** -0.5), -a * (1 - a**2) ** -1.5),
    "atan": lambda a: (np.arctan(a), 1 / (1 + a**2), -2 * a / (1 + a**2) ** 2),
    "sinh": lambda a: (np.sinh(a), np.cosh(a), np.sinh(a)),
    "cosh": lambda a: (np.cosh(a), np.sinh(a), np.cosh(a)),
    "tanh": lambda a: (t := np.tanh(a), 1 - t**2, -2 * t * (1 - t**2)),
    "asinh": lambda a: (np.arcsinh(a), (1 + a**2) ** -0.5, -a * (1 + a**2) ** -1.5),
    "acosh": lambda a: (np.arccosh(a), (a**2 - 1) ** -0.5, -a * (a**2 - 1) ** -1.5),
    "atanh": lambda a: (np.arctanh(a), 1 / (1 - a**2), 2 * a / (1 - a**2) ** 2),
}
PRODUCT = "product"


@dataclass
class Affine:
    """`terms` maps a variable's column, or ~n for node n, to its coefficient."""

    constant: float
    terms: dict[int, float]

    def times(self, factor: float) -> "Affine":
        return Affine(self.constant * factor, {key: c * factor for key, c in self.terms.items()})


@dataclass(frozen=True)
class Node:
    kind: str | float  # A function's name, PRODUCT, or a power.
    arguments: tuple[Affine, ...]
    depth: int


class Graph:
    """Shared subexpressions are flattened once."""

    def __init__(self, columns: Columns) -> None:
        self.nodes: list[Node] = []
        self._columns = columns
        self._seen: dict[int, tuple[Any, Affine]] = {}

    def flatten(self, expression: Any, owner: Any) -> Affine:
        if type(expression) in native_numeric_types or not expression.is_potentially_variable():
            return Affine(float(value(expression)), {})
        if expression.is_variable_type():
            column = self._columns(expression)
            return Affine(float(expression.value), {}) if expression.fixed else Affine(0.0, {column: 1.0})
        if id(expression) not in self._seen:
            arguments = [self.flatten(argument, owner) for argument in expression.args]
            self._seen[id(expression)] = expression, self._combine(expression, arguments, owner)
        return self._seen[id(expression)][1]

    def _combine(self, expression: Any, arguments: list[Affine], owner: Any) -> Affine:
        if expression.is_named_expression_type():
            return arguments[0]
        if not any(argument.terms for argument in arguments):
            return Affine(float(value(expression)), {})
        if isinstance(expression, expr.SumExpression):
            terms: dict[int, float] = {}
            for argument in arguments:
                for key, coefficient in argument.terms.items():
                    terms[key] = terms.get(key, 0.0) + coefficient
            return Affine(sum(argument.constant for argument in arguments), terms)
        if isinstance(expression, expr.NegationExpression):
            return arguments[0].times(-1.0)
        if isinstance(expression, expr.ProductExpression):
            return self._product(*arguments)
        if isinstance(expression, expr.DivisionExpression):
            return self._product(arguments[0], self._node(-1.0, arguments[1]))
        if isinstance(expression, expr.PowExpression):
            base, power = arguments
            if power.terms:
                return self._node("exp", self._product(power, self._node("log", base)))
            return Affine(1.0, {}) if power.constant == 0 else self._node(power.constant, base)
        if isinstance(expression, expr.UnaryFunctionExpression) and expression.getname() in FUNCTIONS:
            return self._node(expression.getname(), arguments[0])
        raise InputError(
            f"'{owner.name}' uses {expression.getname()}, which has no second derivatives for IPOPT. "
            "Write it smoothly, for example with an extra variable and two inequalities."
        )

    def _product(self, left: Affine, right: Affine) -> Affine:
        if left.terms and right.terms:
            return self._node(PRODUCT, left, right)
        return left.times(right.constant) if left.terms else right.times(left.constant)

    def _node(self, kind: str | float, *arguments: Affine) -> Affine:
        if kind == 1.0:
            return arguments[0]
        if not arguments[0].terms:
            return Affine(float(apply(kind, np.array(arguments[0].constant))[0]), {})
        depths = (self.nodes[~key].depth for argument in arguments for key in argument.terms if key < 0)
        self.nodes.append(Node(kind, arguments, 1 + max(depths, default=0)))
        return Affine(0.0, {-len(self.nodes): 1.0})


def apply(kind: str | float, a: Array) -> tuple[Array, Array, Array]:
    if isinstance(kind, str):
        return FUNCTIONS[kind](a)
    return a**kind, kind * a ** (kind - 1), kind * (kind - 1) * a ** (kind - 2)
