"""Columns that carry their first two derivatives in one variable, so that any formula has exact price effects."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


def _comparison(test: Callable[[Any, Any], Any]) -> Any:
    return lambda a, b: Curve(np.asarray(test(a.value, b.value), dtype=float))


@dataclass(eq=False)
class Curve:
    """`slope` is None for a column that does not depend on the variable."""

    value: Any
    slope: Any = None
    bend: Any = 0.0

    def apply(self, value: Any, derivatives: Callable[[], tuple[Any, Any]]) -> "Curve":
        if self.slope is None:
            return Curve(value)
        first, second = derivatives()
        return Curve(value, first * self.slope, first * self.bend + second * self.slope**2)

    def __add__(self, other: "Curve") -> "Curve":
        slopes = [curve.slope for curve in (self, other) if curve.slope is not None]
        return Curve(self.value + other.value, sum(slopes) if slopes else None, self.bend + other.bend)

    def __mul__(self, other: "Curve") -> "Curve":
        if self.slope is None and other.slope is None:
            return Curve(self.value * other.value)
        a, b = (0.0 if curve.slope is None else curve.slope for curve in (self, other))
        bend = self.bend * other.value + 2 * a * b + self.value * other.bend
        return Curve(self.value * other.value, a * other.value + self.value * b, bend)

    def __neg__(self) -> "Curve":
        return self * constant(-1.0)

    def __sub__(self, other: "Curve") -> "Curve":
        return self + -other

    def __truediv__(self, other: "Curve") -> "Curve":
        quotient = self * other ** constant(-1.0)
        quotient.value = self.value / other.value
        return quotient

    def __pow__(self, other: "Curve") -> "Curve":
        if other.slope is not None:
            return exp(other * log(self))
        x, n = self.value, other.value
        return self.apply(x**n, lambda: (n * x ** (n - 1), np.where(n == 1, 0, n * (n - 1) * x ** (n - 2))))

    __lt__, __le__, __gt__, __ge__ = map(_comparison, (operator.lt, operator.le, operator.gt, operator.ge))
    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)


def constant(number: float) -> Curve:
    return Curve(np.float64(number))


def exp(x: Curve) -> Curve:
    value = np.exp(x.value)
    return x.apply(value, lambda: (value, value))


def log(x: Curve) -> Curve:
    return x.apply(np.log(x.value), lambda: (1 / x.value, -1 / x.value**2))


FUNCTIONS: dict[str, Callable[..., Curve]] = {
    "I": lambda x: x,
    "log": log,
    "log10": lambda x: log(x) / constant(np.log(10)),
    "log1p": lambda x: x.apply(np.log1p(x.value), lambda: (1 / (1 + x.value), -1 / (1 + x.value) ** 2)),
    "exp": exp,
    "sqrt": lambda x: x ** constant(0.5),
    "abs": lambda x: x * Curve(np.sign(x.value)),
    "minimum": lambda a, b: a * (a <= b) + b * (a > b),
    "maximum": lambda a, b: a * (a >= b) + b * (a < b),
}
