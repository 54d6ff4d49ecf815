"""Building long Pyomo expressions quickly, with numbers that may change between solves."""

from typing import Any

import numpy as np
from pyomo.core import Any as Anything
from pyomo.core import Param, exp
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression
from scipy import sparse

from mpecdemand.common.arrays import Array

exponentials = np.frompyfunc(exp, 1, 1)


def objects(items: Any) -> np.ndarray:
    """Pyomo objects in an array, which NumPy must not look inside."""
    return np.fromiter(items, dtype=object)


def linear_terms(coefficients: Array, variables: Any) -> list[Any]:
    """The coefficients are numbers, whose zeros are left out, or mutable parameters."""
    pairs = zip(coefficients.tolist(), variables, strict=True)
    return [MonomialTermExpression(pair) for pair in pairs if type(pair[0]) is not float or pair[0]]


def linear_sum(coefficients: Array, variables: Any) -> Any:
    return LinearExpression(linear_terms(coefficients, variables))


def matrix_rows(matrix: Any, variables: np.ndarray) -> list[Any]:
    """matrix @ variables, for a dense or sparse matrix."""
    rows = sparse.csr_array(matrix)
    spans = zip(rows.indptr, rows.indptr[1:], strict=False)
    return [linear_sum(rows.data[a:b], variables[rows.indices[a:b]]) for a, b in spans]


def sum_of_squares(variables: Any, weights: Array | None = None) -> Any:
    if weights is None:
        return SumExpression([variable**2 for variable in variables])
    return SumExpression([w * variable**2 for w, variable in zip(weights.tolist(), variables, strict=True)])


class Coefficients:
    """An array held as one mutable Pyomo parameter, so that a step changes numbers and no expression.

    Numbers that will never change are quicker to build and to read as they are.
    """

    def __init__(self, block: Any, name: str, values: Array, constant: bool = False) -> None:
        self.values = self.symbols = values
        self.component = None
        if not constant:
            numbers, index = dict(enumerate(values.ravel().tolist())), range(values.size)
            self.component = Param(index, initialize=numbers, mutable=True, within=Anything, doc="set by the estimator")
            block.add_component(name, self.component)
            self.symbols = objects(self.component.values()).reshape(values.shape)

    def assign(self, values: Array) -> None:
        changed = values != self.values
        for symbol, number in zip(self.symbols[changed], values[changed].tolist(), strict=True):
            symbol.set_value(number)
        self.values = values

    @property
    def overwritten(self) -> bool:
        return self.component is not None and [s.value for s in self.symbols.ravel()] != self.values.ravel().tolist()
