"""A graph's nodes in layers, which are evaluated as arrays, and the chain rule from one layer to the next.

Write a for the vector of all the nodes' arguments, and v for the nodes' values. Then a = c + V x + N v, and each node
is a function of its own one or two arguments. Differentiating gives

    da/dx = V + W da/dx,    where W = N dv/da.

W is triangular, since a node's arguments hold only shallower nodes. `Linearisation` solves systems with I - W.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.solver.bridge.functions import apply
from mpecdemand.solver.bridge.graph import PRODUCT, FlatGraph, Kind
from mpecdemand.solver.bridge.sparsity import entry_rows, indices, runs, summed, with_entries

# A run of layers with fewer nodes than this in each is differentiated as one stage. A sparse product has a fixed cost
# that outweighs the arithmetic of so few nodes, and a long chain would otherwise pay it at every link.
NARROW = 50


@dataclass(frozen=True, slots=True)
class Layer:
    """The nodes of one kind and depth, their arguments, and the entries of N in those arguments' rows."""

    kind: Kind
    nodes: slice
    arguments: slice
    entries: slice


@dataclass(frozen=True)
class LayerRun:
    """A stage of the chain rule: one wide layer, or consecutive narrow ones.

    `earlier` and `within` are the rows of the links for its arguments, in earlier stages' columns and in its own.
    """

    arguments: slice
    earlier: Any
    within: Any


@dataclass(frozen=True)
class NodeValues:
    """The nodes at one point.

    `values` has a number for each node. The others have one for each argument: the derivative of its node in it, and
    the second derivative of its node in it and its partner.
    """

    values: Array
    first_derivatives: Array
    second_derivatives: Array


class LayeredGraph:
    """The nodes that some rows need, sorted by depth and kind. The others are dropped, as they may be undefined.

    `outputs` is a CSR matrix with each row's coefficients on the nodes of `graph`.

    Attributes
    ----------
    outputs
        The same rows, on the nodes as they are numbered here.
    on_variables
        V, with a row for each argument.
    links, output_links
        N and `outputs`, with each node's column repeated for each of its arguments. Multiplying these columns by the
        nodes' first derivatives gives W, and the rows' derivatives in the arguments.
    partners
        For an argument of a product, the other one. A function's argument is its own partner. None if there is no
        product.
    """

    def __init__(self, graph: FlatGraph, outputs: Any) -> None:
        needed = _needed_nodes(graph, outputs)
        order = needed[np.lexsort((graph.kind_codes[needed], graph.depths[needed]))]
        counts = np.diff(graph.argument_starts)[order]
        starts = np.append(0, np.cumsum(counts))
        self.n_nodes = len(order)
        self.n_arguments = int(starts[-1])
        every_argument = np.arange(self.n_arguments)

        arguments = graph.arguments.select(runs(graph.argument_starts[order], counts))
        self.on_variables = arguments.on_variables
        self._constants = arguments.constants
        self._on_nodes = arguments.on_nodes[:, order]
        self._entry_arguments = entry_rows(self._on_nodes)
        self.outputs = outputs[:, order]

        arguments_of_nodes = sparse.csr_array((np.ones(self.n_arguments), every_argument, starts))
        self.links = (self._on_nodes @ arguments_of_nodes).sorted_indices()
        self.output_links = (self.outputs @ arguments_of_nodes).sorted_indices()
        # Reflecting each node's arguments swaps a product's two, and leaves a function's one alone.
        reflected = np.repeat(starts[:-1] + starts[1:] - 1, counts) - every_argument
        self.partners = reflected if self.n_arguments > self.n_nodes else None

        self._layers = self._find_layers(graph, order, starts)
        self.stages = self._find_stages()

    def _find_layers(self, graph: FlatGraph, order: Indices, starts: Indices) -> list[Layer]:
        """Cut the sorted nodes wherever the depth or the kind changes."""
        codes = graph.kind_codes[order]
        changes = (np.diff(graph.depths[order]) != 0) | (np.diff(codes) != 0)
        node_cuts = np.concatenate([[0], 1 + np.flatnonzero(changes), [self.n_nodes]])
        argument_cuts = starts[node_cuts]
        entry_cuts = self._on_nodes.indptr[argument_cuts]
        kinds = [graph.kinds[code] for code in codes[node_cuts[:-1]].tolist()]
        return list(map(Layer, kinds, _slices(node_cuts), _slices(argument_cuts), _slices(entry_cuts)))

    def _find_stages(self) -> list[LayerRun]:
        cuts = []
        after_narrow = False
        for layer in self._layers:
            narrow = layer.nodes.stop - layer.nodes.start < NARROW
            if not (narrow and after_narrow):
                cuts.append(layer.arguments.start)
            after_narrow = narrow
        spans = _slices(indices([*cuts, self.n_arguments]))
        return [LayerRun(span, self.links[span, : span.start], self.links[span, span]) for span in spans]

    def evaluate(self, x: Array) -> NodeValues:
        """Return the nodes' values and derivatives at a value for every column."""
        from_variables = self._constants + self.on_variables @ x
        values = np.empty(self.n_nodes)
        first = np.empty(self.n_arguments)
        second = np.ones(self.n_arguments)  # A product's cross derivative is 1.
        for layer in self._layers:
            span = layer.arguments
            terms = self._on_nodes.data[layer.entries] * values[self._on_nodes.indices[layer.entries]]
            from_nodes = summed(self._entry_arguments[layer.entries] - span.start, terms, span.stop - span.start)
            arguments = from_variables[span] + from_nodes
            if layer.kind == PRODUCT:
                pairs = arguments.reshape(-1, 2)
                values[layer.nodes] = pairs[:, 0] * pairs[:, 1]
                first[span] = pairs[:, ::-1].ravel()
            else:
                values[layer.nodes], first[span], second[span] = apply(layer.kind, arguments)
        return NodeValues(values, first, second)


class Linearisation:
    """The matrix W at one point, by stages, for the chain rule in either direction.

    With `first_derivatives=None` every link is 1. Nothing can then cancel, so the results show which derivatives can
    ever be other than zero.
    """

    def __init__(self, graph: LayeredGraph, first_derivatives: Array | None) -> None:
        self._first_derivatives = first_derivatives
        self.outputs = self._weighted(graph.output_links, 0)  # The rows' derivatives in the arguments.
        self._stages: list[tuple[slice, Any, list[Any]]] = []
        for stage in graph.stages:
            earlier = self._weighted(stage.earlier, 0) if stage.earlier.nnz else None
            # Within a stage, (I - W)^-1 = (I + W)(I + W^2)(I + W^4)..., so a chain of n links takes log2(n) factors.
            powers = []
            power = self._weighted(stage.within, stage.arguments.start) if stage.within.nnz else stage.within
            while power.nnz:
                powers.append(power)
                power = power @ power
            self._stages.append((stage.arguments, earlier, powers))

    def _weighted(self, links: Any, first_argument: int) -> Any:
        """Multiply each column of `links` by its first derivative. The columns begin at `first_argument`."""
        if self._first_derivatives is None:
            return with_entries(links, np.ones(links.nnz))
        return with_entries(links, links.data * self._first_derivatives[first_argument:][links.indices])

    def tangents(self, direct: list[Any], stack: Callable[[list[Any]], Any]) -> Any:
        """Return da/dx = (I - W)^-1 V, given each stage's rows of V, which may be sparse or dense.

        `stack` puts matrices of that type one above another.
        """
        tangents = None
        for block, (_, earlier, powers) in zip(direct, self._stages, strict=True):
            if earlier is not None:
                block = block + earlier @ tangents
            for power in powers:
                block = block + power @ block
            tangents = block if tangents is None else stack([tangents, block])
        return tangents

    def adjoints(self, multipliers: Array) -> Array:
        """Return the total derivative of multipliers'rows in each argument, by going backward through the stages."""
        adjoints = self.outputs.T @ multipliers
        for span, earlier, powers in reversed(self._stages):
            for power in powers:
                adjoints[span] += power.T @ adjoints[span]
            if earlier is not None:
                adjoints[: span.start] += earlier.T @ adjoints[span]
        return adjoints


def _needed_nodes(graph: FlatGraph, outputs: Any) -> Indices:
    """Return the nodes that the outputs depend on, in order. The search starts at an extra node that uses them all."""
    on_nodes = graph.arguments.on_nodes
    n_nodes = len(graph.depths)
    used = np.concatenate([on_nodes.indices, outputs.indices])
    starts = np.append(on_nodes.indptr[graph.argument_starts], len(used))
    uses = sparse.csr_matrix((np.ones(len(used)), used, starts), shape=(n_nodes + 1, n_nodes + 1))
    return np.sort(breadth_first_order(uses, n_nodes, return_predecessors=False))[:-1]


def _slices(cuts: Indices) -> list[slice]:
    """Return the slices between consecutive cuts."""
    return list(itertools.starmap(slice, itertools.pairwise(cuts.tolist())))
