"""General nonlinear rows. Like nodes of the expression graph are evaluated and differentiated together, as arrays."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.solver.graph import PRODUCT, Affine, Graph, apply
from mpecdemand.solver.sparsity import Pattern, indices, values_on


@dataclass(frozen=True)
class _Layer:
    """Nodes of one kind and depth. Each argument is matrix @ (variables and earlier nodes) + constants."""

    kind: str | float
    places: slice
    matrices: list[Any]
    constants: list[Array]


class NonlinearRows:
    def __init__(self, graph: Graph, bodies: dict[int, Affine], n_columns: int) -> None:
        nodes = graph.nodes
        order = sorted(range(len(nodes)), key=lambda n: (nodes[n].depth, str(nodes[n].kind)))
        place_of = {~n: n_columns + rank for rank, n in enumerate(order)}

        def stack(forms: list[Affine], width: int) -> tuple[Any, Array]:
            columns = [place_of.get(key, key) for form in forms for key in form.terms]
            coefficients = [c for form in forms for c in form.terms.values()]
            starts = np.cumsum([0, *(len(form.terms) for form in forms)])
            matrix = sparse.csr_array((coefficients, columns, starts), shape=(len(forms), width), dtype=float)
            return matrix, np.array([form.constant for form in forms])

        self._layers: list[_Layer] = []
        self._n_columns = self._size = n_columns
        for (_, kind), group in itertools.groupby((nodes[n] for n in order), key=lambda node: (node.depth, node.kind)):
            arguments = list(zip(*(node.arguments for node in group), strict=True))
            matrices, constants = zip(*(stack(list(forms), self._size) for forms in arguments), strict=True)
            places = slice(self._size, self._size + len(arguments[0]))
            self._layers.append(_Layer(kind, places, list(matrices), list(constants)))
            self._size = places.stop
        self._rows = indices(list(bodies))
        self._outputs, self._constants = stack(list(bodies.values()), self._size)
        self._x: Array | None = None
        self._own_pattern, self.hessian_pattern = self._patterns()
        self.jacobian_pattern = (self._rows[self._own_pattern[0]], self._own_pattern[1])

    def _patterns(self) -> tuple[Pattern, Pattern]:
        """Differentiate with every coefficient positive, so that nothing cancels."""
        ones = [np.ones(layer.places.stop - layer.places.start) for layer in self._layers]
        slopes = [[one] * len(layer.matrices) for one, layer in zip(ones, self._layers, strict=True)]
        tangents, arguments = self._propagate(slopes, structural=True)
        jacobian, hessian = (_ones(self._outputs) @ tangents).tocoo(), self._curvature(arguments, ones).tocoo()
        return (indices(jacobian.row), indices(jacobian.col)), (indices(hessian.row), indices(hessian.col))

    def _evaluate(self, x: Array) -> None:
        if self._x is not None and np.array_equal(x, self._x):
            return
        self._values = np.concatenate([x, np.empty(self._size - len(x))])
        self._slopes: list[list[Array]] = []
        self._bends: list[Array | float] = []
        for layer in self._layers:
            earlier = self._values[: layer.places.start]
            a = [matrix @ earlier + c for matrix, c in zip(layer.matrices, layer.constants, strict=True)]
            bend: Array | float = 1.0
            if layer.kind == PRODUCT:
                self._values[layer.places], slopes = a[0] * a[1], [a[1], a[0]]
            else:
                self._values[layer.places], slope, bend = apply(layer.kind, a[0])
                slopes = [slope]
            self._slopes.append(slopes)
            self._bends.append(bend)
        self._x = x.copy()
        self._derivatives: tuple[Any, list[list[Any]]] | None = None

    def _propagate(self, slopes: list[list[Array]], structural: bool = False) -> tuple[Any, list[list[Any]]]:
        """The derivatives, in the variables, of every node and of every layer's arguments."""
        tangents, arguments = sparse.eye_array(self._n_columns, format="csr"), []
        for layer, own_slopes in zip(self._layers, slopes, strict=True):
            own = [(_ones(matrix) if structural else matrix) @ tangents for matrix in layer.matrices]
            terms = [sparse.diags_array(slope) @ argument for slope, argument in zip(own_slopes, own, strict=True)]
            tangents = sparse.vstack([tangents, sum(terms[1:], terms[0])], format="csr")
            arguments.append(own)
        return tangents, arguments

    def _differentiate(self, x: Array) -> tuple[Any, list[list[Any]]]:
        self._evaluate(x)
        if self._derivatives is None:
            self._derivatives = self._propagate(self._slopes)
        return self._derivatives

    def _curvature(self, arguments: list[list[Any]], weights: list[Array]) -> Any:
        hessian = sparse.csr_array((self._n_columns, self._n_columns))
        for own, weight in zip(arguments, weights, strict=True):
            term = own[0].T @ (sparse.diags_array(weight) @ own[-1])
            hessian = hessian + (term + term.T if len(own) == 2 else term)
        return sparse.tril(hessian)

    def add_values(self, x: Array, rows: Array) -> None:
        self._evaluate(x)
        rows[self._rows] += self._outputs @ self._values + self._constants

    def jacobian(self, x: Array) -> Array:
        return values_on(self._own_pattern, self._outputs @ self._differentiate(x)[0], "An expression")

    def hessian(self, x: Array, multipliers: Array) -> Array:
        arguments = self._differentiate(x)[1]
        adjoints = self._outputs.T @ multipliers[self._rows]
        for layer, slopes in zip(reversed(self._layers), reversed(self._slopes), strict=True):
            for matrix, slope in zip(layer.matrices, slopes, strict=True):
                adjoints[: layer.places.start] += matrix.T @ (slope * adjoints[layer.places])
        weights = [adjoints[layer.places] * bend for layer, bend in zip(self._layers, self._bends, strict=True)]
        return values_on(self.hessian_pattern, self._curvature(arguments, weights), "An expression")


def _ones(matrix: Any) -> Any:
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
