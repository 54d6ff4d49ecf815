"""Derivatives in held variables, which give their shadow prices.

The graph folds a held variable into a number, and so cannot differentiate in it. These derivatives are wanted only
once, after a solve, so they come from one plain reverse pass over the Pyomo expressions. A held variable may stand in
an operation that is not smooth, such as abs or Expr_if. The derivative is NaN if it is at the kink or the jump.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as expr
from pyomo.core.expr.relational_expr import RelationalExpression

from mpecdemand.solver.bridge.functions import FUNCTIONS, apply, is_data, number, operate


def weighted_gradient(terms: Sequence[tuple[float, Any]], variables: Mapping[int, float]) -> dict[int, float]:
    """Return the gradient of the sum of weight * expression over `terms`, keyed by the id of each variable.

    `variables` gives values by id. A variable that is not in it has the value that it holds in the model.
    """
    values = dict(variables)
    adjoints = defaultdict[int, float](float)  # The derivative of the whole sum in each subexpression.
    for weight, expression in terms:
        adjoints[id(expression)] += weight
    with np.errstate(all="ignore"):
        operations = _evaluate([expression for _, expression in terms], values)
        for expression, numbers in reversed(operations):
            adjoint = adjoints[id(expression)]
            if not adjoint:  # It does not matter, as in a branch not taken, and its derivatives may be undefined.
                continue
            partials = _partials(expression, numbers, values[id(expression)])
            for argument, partial in zip(expression.args, partials, strict=True):
                if partial:
                    adjoints[id(argument)] += adjoint * partial
    return adjoints


def _evaluate(roots: list[Any], values: dict[int, float]) -> list[tuple[Any, list[float]]]:
    """Add the value of every subexpression to `values`, by its id and without recursion.

    Returns each operation with its arguments' values, after all the operations that it uses.
    """
    operations = []
    stack = [(root, False) for root in roots]
    while stack:
        expression, arguments_are_ready = stack.pop()
        if id(expression) in values:
            continue
        if is_data(expression) or expression.is_variable_type():
            values[id(expression)] = number(expression)
        elif arguments_are_ready:
            numbers = [values[id(argument)] for argument in expression.args]
            values[id(expression)] = _value(expression, numbers)
            operations.append((expression, numbers))
        else:
            stack.append((expression, True))
            stack += [(argument, False) for argument in expression.args]
    return operations


def _is_sum(expression: Any) -> bool:
    """Return whether the operation adds up its arguments. A named expression is a sum of one."""
    return isinstance(expression, expr.SumExpression) or expression.is_named_expression_type()


def _value(expression: Any, numbers: list[float]) -> float:
    """Return the operation's result on these arguments. The two usual ones are quicker without Pyomo."""
    if _is_sum(expression):
        return sum(numbers)
    if isinstance(expression, expr.ProductExpression):
        return numbers[0] * numbers[1]
    return operate(expression, numbers)


def _partials(expression: Any, numbers: list[float], result: float) -> Sequence[Any]:
    """Return the operation's derivative in each argument, given the arguments' values and its own."""
    if _is_sum(expression):
        return [1.0] * len(numbers)
    if isinstance(expression, expr.ProductExpression):
        return numbers[::-1]
    if isinstance(expression, expr.NegationExpression):
        return [-1.0]
    if isinstance(expression, expr.DivisionExpression):
        denominator = np.float64(numbers[1])  # Unlike Python's floats, NumPy's may be divided by zero.
        return [1 / denominator, -result / denominator]
    if isinstance(expression, expr.PowExpression):
        return _power_partials(np.float64(numbers[0]), np.float64(numbers[1]), result)
    if isinstance(expression, expr.UnaryFunctionExpression):
        return [_function_derivative(expression.getname(), np.float64(numbers[0]), result)]
    return _switch_partials(expression, numbers, result)


def _power_partials(base: Any, exponent: Any, result: float) -> list[Any]:
    """Return the derivatives of base**exponent, with their limits where the formulas give 0 times infinity."""
    in_base = exponent * base ** (exponent - 1) if exponent else 0.0
    in_exponent = result * np.log(base) if base or result else 0.0
    return [in_base, in_exponent]


def _function_derivative(name: str, argument: Any, result: float) -> Any:
    if name in FUNCTIONS:
        return apply(name, np.array(argument))[1]
    if name == "abs":
        return argument / result  # The sign, or NaN at zero.
    if name in ("floor", "ceil") and argument != result:
        return 0.0
    return math.nan


def _switch_partials(expression: Any, numbers: list[float], result: float) -> list[float]:
    """Return the derivatives of an operation that chooses or compares, or NaN for one that is not known.

    A comparison gives NaN where its sides are equal, since it is about to switch, and zero elsewhere. Logical
    operations and the test of an Expr_if pass their adjoint on unchanged, so that this NaN reaches the variables.
    """
    if isinstance(expression, expr.Expr_ifExpression):
        return [_condition_partial(expression.args[0], numbers[0]), float(numbers[0] != 0), float(numbers[0] == 0)]
    if isinstance(expression, RelationalExpression):
        return [math.nan if numbers.count(side) > 1 else 0.0 for side in numbers]
    if expression.is_logical_type():
        return [1.0] * len(numbers)
    if isinstance(expression, expr.MinExpression | expr.MaxExpression):
        of_extreme = 1.0 if numbers.count(result) == 1 else math.nan
        return [of_extreme if candidate == result else 0.0 for candidate in numbers]
    return [math.nan] * len(numbers)


def _condition_partial(condition: Any, value: float) -> float:
    """Return what an Expr_if passes to its condition. A plain number that serves as one switches at zero."""
    if not is_data(condition) and condition.is_logical_type():
        return 1.0
    return 0.0 if value else math.nan
