"""General nonlinear rows. Like nodes of the expression graph are evaluated and differentiated together, as arrays."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.solver.bridge.functions import apply
from mpecdemand.solver.bridge.graph import PRODUCT, Affine, Node
from mpecdemand.solver.bridge.sparsity import Pattern, indices, values_on

NARROW = 50


class NonlinearRows:
    """The nodes are numbered after the variables. Each has two arguments; a function's are one and the same.

    A layer is the nodes of one kind and depth. A stage is one wide layer or a run of narrow ones, so that a deep
    expression takes few sparse products.
    """

    def __init__(self, nodes: list[Node], bodies: dict[int, Affine], n_columns: int) -> None:
        order = sorted(_needed(nodes, bodies), key=lambda n: (nodes[n].depth, str(nodes[n].kind)))
        place_of = {~n: n_columns + rank for rank, n in enumerate(order)}
        nodes, self._n_columns = [nodes[n] for n in order], n_columns

        def stack(forms: list[Affine]) -> tuple[Any, Array]:
            columns = [place_of.get(key, key) for form in forms for key in form.terms]
            coefficients = [c for form in forms for c in form.terms.values()]
            starts = np.cumsum([0, *(len(form.terms) for form in forms)])
            shape = len(forms), n_columns + len(nodes)
            matrix = sparse.csr_array((coefficients, columns, starts), shape=shape, dtype=float)
            return matrix, np.array([form.constant for form in forms])

        self._matrices, self._constants = zip(
            *(stack([node.arguments[side] for node in nodes]) for side in (0, -1)), strict=True
        )
        self._rows, self._outputs = indices(list(bodies)), stack(list(bodies.values()))[0]
        self._layers: list[tuple[str | float, slice]] = []
        self._stages: list[slice] = []
        start, after_narrow = 0, False
        for (_, kind), group in itertools.groupby(nodes, key=lambda node: (node.depth, node.kind)):
            stop = start + len(list(group))
            narrow = stop - start < NARROW
            self._layers.append((kind, slice(start, stop)))
            self._stages.append(slice(self._stages.pop().start if narrow and after_narrow else start, stop))
            start, after_narrow = stop, narrow
        self._point: bytes | None = None
        self._own_pattern, self.hessian_pattern = self._patterns()
        self.jacobian_pattern = (self._rows[self._own_pattern[0]], self._own_pattern[1])

    def _patterns(self) -> tuple[Pattern, Pattern]:
        """Differentiate with every coefficient positive, so that nothing cancels."""
        first, second = map(_ones, self._matrices)
        tangents = _ones(self._propagate(first + second)[0])
        jacobian = (_ones(self._outputs) @ tangents).tocoo()
        hessian = _symmetrised((first @ tangents).T @ (second @ tangents))
        return (indices(jacobian.row), indices(jacobian.col)), (indices(hessian.row), indices(hessian.col))

    def _argument(self, side: int, layer: slice) -> Array:
        matrix = self._matrices[side]
        starts = matrix.indptr[layer]
        entries = slice(starts[0], matrix.indptr[layer.stop])
        terms = matrix.data[entries] * self._values[matrix.indices[entries]]
        return np.add.reduceat(terms, starts - starts[0]) + self._constants[side][layer]

    def _evaluate(self, x: Array) -> None:
        if (point := x.tobytes()) == self._point:
            return
        n_nodes = self._stages[-1].stop
        self._point, self._values = None, np.concatenate([x, np.empty(n_nodes)])
        self._slopes, self._bends, own = np.zeros((2, n_nodes)), np.ones(n_nodes), self._values[len(x) :]
        for kind, layer in self._layers:
            first = self._argument(0, layer)
            if kind == PRODUCT:
                second = self._argument(1, layer)
                own[layer], self._slopes[0, layer], self._slopes[1, layer] = first * second, second, first
            else:
                own[layer], self._slopes[0, layer], bend = apply(kind, first)
                self._bends[layer] = bend / 2  # The Hessian counts both orders of the two arguments.
        self._point = point
        self._derivatives: tuple[Any, list[tuple[Any, list[Any]]]] | None = None

    def _propagate(self, partials: Any) -> tuple[Any, list[tuple[Any, list[Any]]]]:
        """Every node's derivative in the variables, and each stage's partials in earlier nodes and in its own."""
        tangents, links = sparse.eye_array(self._n_columns, format="csr"), []
        for stage in self._stages:
            first, block = self._n_columns + stage.start, partials[stage]
            earlier, within, powers = block[:, :first], block[:, first : self._n_columns + stage.stop], []
            own = earlier @ tangents
            while within.nnz:  # (1 + W)(1 + W^2)(1 + W^4)... sums every path, and no path returns.
                powers.append(within)
                own, within = own + within @ own, within @ within
            tangents = sparse.vstack([tangents, own], format="csr")
            links.append((earlier, powers))
        return tangents, links

    def _differentiate(self, x: Array) -> tuple[Any, list[tuple[Any, list[Any]]]]:
        self._evaluate(x)
        if self._derivatives is None:
            first, second = map(_weighted, self._matrices, self._slopes)
            self._derivatives = self._propagate(first + second)
        return self._derivatives

    def add_values(self, x: Array, rows: Array) -> None:
        self._evaluate(x)
        rows[self._rows] += self._outputs @ self._values

    def add_sizes(self, x: Array, sizes: Array) -> None:
        self._evaluate(x)
        sizes[self._rows] += abs(self._outputs) @ np.abs(self._values)

    def jacobian(self, x: Array) -> Array:
        return values_on(self._own_pattern, self._outputs @ self._differentiate(x)[0], "An expression")

    def hessian(self, x: Array, multipliers: Array) -> Array:
        tangents, links = self._differentiate(x)
        adjoints = self._outputs.T @ multipliers[self._rows]
        of_nodes = adjoints[self._n_columns :]
        for stage, (earlier, powers) in zip(reversed(self._stages), reversed(links), strict=True):
            for power in powers:
                of_nodes[stage] += power.T @ of_nodes[stage]
            adjoints[: earlier.shape[1]] += earlier.T @ of_nodes[stage]
        first, second = self._matrices
        half = (first @ tangents).T @ (_weighted(second, of_nodes * self._bends) @ tangents)
        return values_on(self.hessian_pattern, _symmetrised(half), "An expression")


def _needed(nodes: list[Node], bodies: dict[int, Affine]) -> list[int]:
    """The nodes that the bodies depend on. The others may be undefined."""
    keys = {key for body in bodies.values() for key in body.terms}
    for n in reversed(range(len(nodes))):
        if ~n in keys:
            for argument in nodes[n].arguments:
                keys.update(argument.terms)
    return [n for n in range(len(nodes)) if ~n in keys]


def _symmetrised(half: Any) -> Any:
    return sparse.tril(half + half.T, format="coo")


def _weighted(matrix: Any, weights: Array) -> Any:
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _ones(matrix: Any) -> Any:
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
