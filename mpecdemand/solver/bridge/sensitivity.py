"""Derivatives in held variables, which the graph folds into numbers. One reverse pass over the Pyomo expressions."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as expr
from pyomo.core.expr.relational_expr import RelationalExpression

from mpecdemand.solver.bridge.functions import FUNCTIONS, apply, is_data, number, operate


def weighted_gradient(terms: Sequence[tuple[float, Any]], variables: Mapping[int, float]) -> dict[int, float]:
    """The gradient of a weighted sum of expressions. It and the variables' values are keyed by id."""
    values, adjoints = dict(variables), defaultdict[int, float](float)
    for weight, expression in terms:
        adjoints[id(expression)] += weight
    with np.errstate(all="ignore"):
        for expression, numbers in reversed(_evaluate([expression for _, expression in terms], values)):
            if adjoint := adjoints[id(expression)]:
                partials = _partials(expression, numbers, values[id(expression)])
                for argument, partial in zip(expression.args, partials, strict=True):
                    if partial:
                        adjoints[id(argument)] += adjoint * partial
    return adjoints


def _evaluate(roots: list[Any], values: dict[int, float]) -> list[tuple[Any, list[float]]]:
    """Fill in `values`. Returns each operation with its arguments' values, after all those that it uses."""
    order, stack = [], [(root, False) for root in roots]
    while stack:
        expression, ready = stack.pop()
        if id(expression) in values:
            continue
        if is_data(expression) or expression.is_variable_type():
            values[id(expression)] = number(expression)
        elif not ready:
            stack += [(expression, True), *((argument, False) for argument in expression.args)]
        else:
            numbers = [values[id(argument)] for argument in expression.args]
            values[id(expression)] = _value(expression, numbers)
            order.append((expression, numbers))
    return order


def _value(expression: Any, numbers: list[float]) -> float:
    if isinstance(expression, expr.SumExpression) or expression.is_named_expression_type():
        return sum(numbers)
    if isinstance(expression, expr.ProductExpression):
        return numbers[0] * numbers[1]
    return operate(expression, numbers)


def _partials(expression: Any, numbers: list[float], result: float) -> Sequence[Any]:
    """NaN at a kink or a jump."""
    if isinstance(expression, expr.SumExpression) or expression.is_named_expression_type():
        return [1.0] * len(numbers)
    if isinstance(expression, expr.ProductExpression):
        return numbers[::-1]
    first, last = np.float64(numbers[0]), np.float64(numbers[-1])
    if isinstance(expression, expr.NegationExpression):
        return [-1.0]
    if isinstance(expression, expr.DivisionExpression):
        return [1 / last, -result / last]
    if isinstance(expression, expr.PowExpression):
        return [last * first ** (last - 1) if last else 0.0, result * np.log(first) if first or result else 0.0]
    if isinstance(expression, expr.Expr_ifExpression):
        condition = expression.args[0]
        # A comparison passes on NaN where it is about to switch, and nothing elsewhere.
        is_test = not is_data(condition) and condition.is_logical_type()
        return [1.0 if is_test else 0.0 if first else math.nan, float(first != 0), float(first == 0)]
    if isinstance(expression, RelationalExpression):
        return [math.nan if numbers.count(own) > 1 else 0.0 for own in numbers]
    if expression.is_logical_type():
        return [1.0] * len(numbers)
    if isinstance(expression, expr.MinExpression | expr.MaxExpression):
        return [0.0 if own != result else 1.0 if numbers.count(own) == 1 else math.nan for own in numbers]
    name = expression.getname() if isinstance(expression, expr.UnaryFunctionExpression) else None
    if name in FUNCTIONS:
        return [apply(name, np.array(first))[1]]
    if name == "abs":
        return [first / result]
    if name in ("floor", "ceil"):
        return [math.nan if first == result else 0.0]
    return [math.nan] * len(numbers)
