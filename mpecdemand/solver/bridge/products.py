"""Rows that hold products of two affine functions of the variables, such as the squares in least squares.

The products are not multiplied out, since (x - 1e9)**2 would lose its digits. Their Hessians are constant, which
makes them cheaper here than in `nonlinear`.
"""

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.solver.bridge.affine import AffineForms
from mpecdemand.solver.bridge.graph import PRODUCT, FlatGraph
from mpecdemand.solver.bridge.sparsity import entry_rows, indices, runs, summed


def quadratic_nodes(graph: FlatGraph) -> Mask:
    """Return which of the graph's nodes are products or squares of arguments that hold only variables."""
    is_product = np.array([kind in (PRODUCT, 2.0) for kind in graph.kinds], dtype=bool)
    return (graph.depths == 1) & is_product[graph.kind_codes]


class _Multiplicands:
    """One factor of every product. Entry e adds `coefficients[e]` times column `columns[e]` to factor `terms[e]`."""

    def __init__(self, arguments: AffineForms, chosen: Indices) -> None:
        matrix = arguments.on_variables
        counts = np.diff(matrix.indptr)[chosen]
        entries = runs(matrix.indptr[chosen], counts)
        self.terms = np.repeat(np.arange(len(chosen)), counts)
        self.columns = indices(matrix.indices[entries])
        self.coefficients = matrix.data[entries]
        self._constants = arguments.constants[chosen]

    def __call__(self, x: Array) -> Array:
        """Return each factor's value."""
        return self._constants + summed(self.terms, self.coefficients * x[self.columns], len(self._constants))


class ProductRows:
    """A `RowPart` whose term t adds `weights[t]` times the quadratic node `nodes[t]` to row `rows[t]`."""

    def __init__(self, graph: FlatGraph, rows: Indices, nodes: Indices, weights: Array) -> None:
        self._rows = rows
        self._weights = weights
        # A square has one argument, which is both its first and its last.
        self._left = _Multiplicands(graph.arguments, graph.argument_starts[nodes])
        self._right = _Multiplicands(graph.arguments, graph.argument_starts[nodes + 1] - 1)
        self.jacobian_pattern = (
            rows[np.concatenate([self._left.terms, self._right.terms])],
            np.concatenate([self._left.columns, self._right.columns]),
        )
        n_columns = graph.arguments.on_variables.shape[1]
        self._hessian_rows, first, second, self._second_derivatives = self._constant_hessians(n_columns)
        self.hessian_pattern = (first, second)

    def _constant_hessians(self, n_columns: int) -> tuple[Indices, Indices, Indices, Array]:
        """Return the row, the two columns and the value of each second derivative, summed over the row's terms.

        The term w (a'x + c)(b'x + d) has the Hessian w (ab' + ba'). Only w ab' is listed, since a pair of columns
        counts in either order. That leaves the diagonal to be doubled.
        """
        left = self._left
        right = self._right
        n_terms = len(self._rows)
        # One sparse product serves all rows if its left factor has a line for each pair of a row and a column.
        pairs, lines = np.unique(self._rows[left.terms] * n_columns + left.columns, return_inverse=True)
        weighted = left.coefficients * self._weights[left.terms]
        by_pair = sparse.csr_array((weighted, (lines, left.terms)), shape=(len(pairs), n_terms))
        starts = np.searchsorted(right.terms, np.arange(n_terms + 1))
        by_term = sparse.csr_array((right.coefficients, right.columns, starts), shape=(n_terms, n_columns))
        entries = by_pair @ by_term
        rows, first = np.divmod(pairs[entry_rows(entries)], n_columns)
        second = indices(entries.indices)
        return rows, first, second, entries.data * (1 + (first == second))

    def _terms(self, x: Array) -> Array:
        return self._weights * self._left(x) * self._right(x)

    def add_values(self, x: Array, rows: Array) -> None:
        rows += summed(self._rows, self._terms(x), len(rows))

    def add_sizes(self, x: Array, sizes: Array) -> None:
        sizes += summed(self._rows, np.abs(self._terms(x)), len(sizes))

    def jacobian(self, x: Array) -> Array:
        through_left = self._left.coefficients * (self._weights * self._right(x))[self._left.terms]
        through_right = self._right.coefficients * (self._weights * self._left(x))[self._right.terms]
        return np.concatenate([through_left, through_right])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        return multipliers[self._hessian_rows] * self._second_derivatives
