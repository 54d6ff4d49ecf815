"""Evaluating smooth functions at the values that a model's variables hold."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.smooth import Smooth, WarmStart
from mpecdemand.solver.components.variables import name_of, values_of


class Evaluator:
    """Says which Pyomo variable is each element of x, for all the functions that share those variables.

    They also share its warm start, so work that several of them need at one point, such as inverting the shares, is
    done once. `failures` counts the evaluations that had no answer, by the type of their error.
    """

    def __init__(self, variables: Sequence[Any], names: Sequence[str] | None = None) -> None:
        self.variables = list(variables)
        self.names = [name_of(variable) for variable in variables] if names is None else list(names)
        self.warm_start = WarmStart()
        self.failures = Counter[type]()

    def at(self, smooth: Smooth, x: Array | None = None, trial: bool = False) -> Any:
        """Return a function's evaluation at x, by default at the variables' own values."""
        try:
            return self.warm_start.evaluate(smooth, values_of(self.variables) if x is None else x, trial)
        except NumericalError as error:
            self.failures[type(error)] += 1
            raise

    def at_once(self, smooth: Smooth, x: Array) -> Any:
        """Return the evaluation of a function that will not be needed again, without keeping it as a warm start."""
        at = self.at(smooth, x)
        self.warm_start.latest.pop(smooth, None)
        return at
