"""Columns that carry their first two derivatives in one variable, so that any formula has exact price effects.

This is forward-mode differentiation: each operation on a `Curve` applies its rule of calculus as it goes.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


def _comparison(test: Callable[[Any, Any], Any]) -> Any:
    """Return a method that compares two curves. It gives zeros and ones, whose derivative is taken to be zero."""
    return lambda left, right: Curve(np.asarray(test(left.value, right.value), dtype=float))


@dataclass(eq=False)
class Curve:
    """A `value` with its `first` and `second` derivatives in one variable. Each is a number or an array.

    `first` is None if the value does not depend on the variable, and then no derivative is computed at all. The
    variable itself is `Curve(values, 1.0)`.
    """

    value: Any
    first: Any = None
    second: Any = 0.0

    def apply(self, value: Any, derivatives: Callable[[], tuple[Any, Any]]) -> "Curve":
        """Return f of this curve u, by the chain rule: its derivatives are f' u' and f' u'' + f'' u'^2.

        `value` is f(u), and `derivatives` returns f'(u) and f''(u). It is called only if they are needed.
        """
        if self.first is None:
            return Curve(value)
        outer_first, outer_second = derivatives()
        return Curve(value, outer_first * self.first, outer_first * self.second + outer_second * self.first**2)

    def __add__(self, other: "Curve") -> "Curve":
        firsts = [curve.first for curve in (self, other) if curve.first is not None]
        return Curve(self.value + other.value, sum(firsts) if firsts else None, self.second + other.second)

    def __mul__(self, other: "Curve") -> "Curve":
        if self.first is None and other.first is None:
            return Curve(self.value * other.value)
        left_first = 0.0 if self.first is None else self.first
        right_first = 0.0 if other.first is None else other.first
        first = left_first * other.value + self.value * right_first
        second = self.second * other.value + 2 * left_first * right_first + self.value * other.second
        return Curve(self.value * other.value, first, second)

    def __neg__(self) -> "Curve":
        return self * constant(-1.0)

    def __sub__(self, other: "Curve") -> "Curve":
        return self + -other

    def __truediv__(self, other: "Curve") -> "Curve":
        # The derivatives are those of a product with the reciprocal. The value is divided, which rounds only once.
        product = self * other ** constant(-1.0)
        return Curve(self.value / other.value, product.first, product.second)

    def __pow__(self, other: "Curve") -> "Curve":
        if other.first is not None:
            return exp(other * log(self))
        base = self.value
        power = other.value

        def derivatives() -> tuple[Any, Any]:
            # For the first power at a base of zero, the general second derivative would be zero times infinity.
            second = np.where(power == 1, 0, power * (power - 1) * base ** (power - 2))
            return power * base ** (power - 1), second

        return self.apply(base**power, derivatives)

    __lt__ = _comparison(operator.lt)
    __le__ = _comparison(operator.le)
    __gt__ = _comparison(operator.gt)
    __ge__ = _comparison(operator.ge)
    __eq__ = _comparison(operator.eq)
    __ne__ = _comparison(operator.ne)


def constant(number: float) -> Curve:
    """Return a constant. It is NumPy's float, so that dividing by zero gives infinity and not an exception."""
    return Curve(np.float64(number))


def exp(x: Curve) -> Curve:
    """Return the exponential of a curve."""
    value = np.exp(x.value)
    return x.apply(value, lambda: (value, value))


def log(x: Curve) -> Curve:
    """Return the natural logarithm of a curve."""
    return x.apply(np.log(x.value), lambda: (1 / x.value, -1 / x.value**2))


# The functions that any formula may call. At a tie, minimum and maximum take the derivatives of their first argument.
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
