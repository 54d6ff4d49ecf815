"""Building long Pyomo expressions quickly, with numbers that may change between solves.

Pyomo's operators check and simplify each term, which is slow for sums of thousands. These functions make the
expression nodes directly.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Any as Anything
from pyomo.core import exp
from pyomo.core.base.param import IndexedParam
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression
from scipy import sparse

from mpecdemand.common.arrays import Array

# The exponential of each Pyomo expression in an array.
exponentials = np.frompyfunc(exp, 1, 1)


def objects(items: Iterable[Any]) -> np.ndarray:
    """Return Pyomo objects in a one-dimensional array, without letting NumPy look inside them."""
    return np.fromiter(items, dtype=object)


def linear_terms(coefficients: Array, variables: Any) -> list[Any]:
    """Return each coefficient times its variable. A coefficient is a mutable parameter, or a number other than zero."""
    pairs = zip(coefficients.tolist(), variables, strict=True)
    return [MonomialTermExpression(pair) for pair in pairs if type(pair[0]) is not float or pair[0]]


def linear_sum(coefficients: Array, variables: Any) -> Any:
    """Return coefficients'variables."""
    return LinearExpression(linear_terms(coefficients, variables))


def matrix_rows(matrix: Any, variables: np.ndarray) -> list[Any]:
    """Return matrix @ variables, for a dense or a sparse matrix."""
    rows = sparse.csr_array(matrix)
    spans = zip(rows.indptr, rows.indptr[1:], strict=False)
    return [linear_sum(rows.data[a:b], variables[rows.indices[a:b]]) for a, b in spans]


def sum_of_squares(variables: Iterable[Any], weights: Array | None = None) -> Any:
    """Return the sum of each variable's square, times its weight if there are any."""
    if weights is None:
        return SumExpression([variable**2 for variable in variables])
    return SumExpression([w * variable**2 for w, variable in zip(weights.tolist(), variables, strict=True)])


class StageParam(IndexedParam):
    """A mutable parameter that the program sets in each stage, and that is therefore no part of the user's input."""

    set_by_program = True


class Coefficients:
    """An array held as one mutable Pyomo parameter, so that a stage changes numbers and no expression.

    `symbols` has the array's shape, and is what expressions are built from. If the array is `constant`, the symbols are
    the numbers themselves, which are quicker to build with and to read.
    """

    def __init__(self, block: Any, name: str, values: Array, doc: str, constant: bool = False) -> None:
        self.values = values
        self.symbols = values
        self.component = None
        if not constant:
            self.component = StageParam(range(values.size), mutable=True, within=Anything, doc=doc)
            block.add_component(name, self.component)
            # Checking each index and value would be most of the parameter's cost.
            self.component.store_values(dict(enumerate(values.ravel().tolist())), check=False)
            self.symbols = objects(self.component.values()).reshape(values.shape)

    def load(self, values: Array) -> None:
        """Take other numbers of the same shape."""
        changed = values != self.values
        for symbol, number in zip(self.symbols[changed], values[changed].tolist(), strict=True):
            symbol.set_value(number)
        self.values = values

    @property
    def overwritten(self) -> bool:
        """Whether someone else has changed the parameter since it was last loaded."""
        return self.component is not None and [s.value for s in self.symbols.ravel()] != self.values.ravel().tolist()
