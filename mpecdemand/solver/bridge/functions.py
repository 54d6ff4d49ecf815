"""The smooth functions that expressions may use, and the value of any Pyomo operation on numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import native_numeric_types, native_types, value

from mpecdemand.common.arrays import Array

# For each of Pyomo's smooth functions f, a function from an array a to f(a), f'(a) and f''(a).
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


def apply(kind: str | float, a: Array) -> tuple[Array, Array, Array]:
    """Return f(a), f'(a) and f''(a), where f is the function named `kind`, or the power `kind` if it is a number."""
    if isinstance(kind, str):
        return FUNCTIONS[kind](a)
    return a**kind, kind * a ** (kind - 1), kind * (kind - 1) * a ** (kind - 2)


def is_data(expression: Any) -> bool:
    """Return whether the expression is made of numbers and Params alone. A fixed variable is not data."""
    return type(expression) in native_types or not expression.is_potentially_variable()


def number(data: Any) -> float:
    """Return the current value of data as a float.

    The result is NaN for what is undefined or is not a real number, such as an external function's text argument.
    """
    if type(data) in native_numeric_types:
        return float(data)
    try:
        result = value(data)
    except ArithmeticError:
        return math.nan
    return math.nan if result is None or isinstance(result, str | complex) else float(result)


def operate(expression: Any, numbers: Sequence[float]) -> float:
    """Return the expression's top operation on these values of its arguments, or NaN where it is undefined.

    Pyomo does the arithmetic, so this works for any operation. Arguments that are data are passed as they are, since
    they may be text.
    """
    pairs = zip(expression.args, numbers, strict=True)
    arguments = [argument if is_data(argument) else given for argument, given in pairs]
    try:
        return number(expression.create_node_with_local_data(tuple(arguments))(exception=False))
    except (ArithmeticError, ValueError):
        return math.nan
