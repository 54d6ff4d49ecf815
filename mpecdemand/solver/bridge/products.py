"""Products of two affine forms. They are not multiplied out, since (x - 1e6)**2 would lose its digits."""

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.solver.bridge.graph import PRODUCT, Affine, Node
from mpecdemand.solver.bridge.sparsity import indices, summed


def is_quadratic(node: Node) -> bool:
    return node.depth == 1 and node.kind in (PRODUCT, 2.0)


class _Forms:
    def __init__(self, forms: list[Affine]) -> None:
        self.owners = np.repeat(np.arange(len(forms)), [len(form.terms) for form in forms])
        self.columns = indices([column for form in forms for column in form.terms])
        self.slopes = np.array([slope for form in forms for slope in form.terms.values()])
        self._constants = np.array([form.constant for form in forms])

    def __call__(self, x: Array) -> Array:
        return self._constants + summed(self.owners, self.slopes * x[self.columns], len(self._constants))


class ProductRows:
    """Each term is a row, a coefficient and a quadratic node."""

    def __init__(self, terms: list[tuple[int, float, Node]], n_columns: int) -> None:
        rows, weights, nodes = zip(*terms, strict=True)
        self._rows, self._weights = indices(rows), np.array(weights)
        self._left, self._right = left, right = [_Forms([node.arguments[side] for node in nodes]) for side in (0, -1)]
        self.jacobian_pattern = (
            self._rows[np.concatenate([left.owners, right.owners])],
            np.concatenate([left.columns, right.columns]),
        )
        # Each row's Hessian is constant, and is summed over its terms once.
        keys, slots = np.unique(self._rows[left.owners] * n_columns + left.columns, return_inverse=True)
        first = sparse.csr_array(
            (left.slopes * self._weights[left.owners], (slots, left.owners)), shape=(len(keys), len(terms))
        )
        second = sparse.csr_array((right.slopes, (right.owners, right.columns)), shape=(len(terms), n_columns))
        pairs = (first @ second).tocoo()
        self._pair_rows, columns = np.divmod(keys[pairs.row], n_columns)
        self.hessian_pattern = (columns, indices(pairs.col))
        self._bends = pairs.data * (1 + (columns == pairs.col))

    def _terms(self, x: Array) -> Array:
        return self._weights * self._left(x) * self._right(x)

    def add_values(self, x: Array, rows: Array) -> None:
        rows += summed(self._rows, self._terms(x), len(rows))

    def add_sizes(self, x: Array, sizes: Array) -> None:
        sizes += summed(self._rows, np.abs(self._terms(x)), len(sizes))

    def jacobian(self, x: Array) -> Array:
        sides = (self._left, self._right), (self._right, self._left)
        return np.concatenate([own.slopes * (self._weights * other(x))[own.owners] for own, other in sides])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        return multipliers[self._pair_rows] * self._bends
