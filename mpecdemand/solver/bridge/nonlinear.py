"""The values, Jacobian and Hessian of general nonlinear rows, from the layers of their graph.

Let D = da/dx hold the derivatives of the nodes' arguments in the variables, as `layers` computes it. All else in the
graph is affine, so

    Jacobian = (d rows / da) D,        Hessian of multipliers'rows = D' C D.

C pairs each argument with its partner. Its entry is the second derivative of their node, times that node's adjoint,
which is the total derivative of multipliers'rows in the node.

In a demand model, an argument holds a few variables of its own market and nearly all the taste parameters. So D is
kept in two parts: a sparse matrix for the first sort of column, and a dense array for the second, whose products
need no indices.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.solver.bridge.graph import FlatGraph
from mpecdemand.solver.bridge.layers import LayeredGraph, Linearisation
from mpecdemand.solver.bridge.sparsity import Pattern, ProductPattern, concatenated, with_entries

# A column of D is dense if at least this share of the arguments depend on it. So the dense array holds at most four
# numbers for each one that is needed.
DENSE_SHARE = 0.25
# With fewer arguments than this, the fixed cost of a second set of products outweighs what they save.
FEWEST_FOR_DENSE = 1000

_stack_sparse = partial(sparse.vstack, format="csr")


@dataclass(frozen=True)
class SplitColumns:
    """A matrix in two parts. `dense` holds its dense columns, or is None. `sparse` holds the rest, in full width."""

    sparse: Any
    dense: Array | None

    @classmethod
    def of(cls, matrix: Any, dense_columns: Indices) -> "SplitColumns":
        """Split a CSR matrix."""
        if not len(dense_columns):
            return cls(matrix, None)
        is_sparse = np.ones(matrix.shape[1])
        is_sparse[dense_columns] = 0
        rest = with_entries(matrix, np.where(is_sparse[matrix.indices], matrix.data, 0.0)).copy()
        rest.eliminate_zeros()
        return cls(rest, matrix[:, dense_columns].toarray())


class _GraphPoint:
    """The graph at one point. Derivatives are computed when they are first asked for, as a line search needs none."""

    def __init__(self, graph: LayeredGraph, direct: list[SplitColumns], x: Array) -> None:
        self._graph = graph
        self._direct = direct
        self.key = x.tobytes()
        self.nodes = graph.evaluate(x)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self._graph, self.nodes.first_derivatives)

    @cached_property
    def tangents(self) -> SplitColumns:
        """D, the derivative of each argument in each variable."""
        in_sparse = self.linearisation.tangents([stage.sparse for stage in self._direct], _stack_sparse)
        if self._direct[0].dense is None:
            return SplitColumns(in_sparse, None)
        return SplitColumns(in_sparse, self.linearisation.tangents([stage.dense for stage in self._direct], np.vstack))


class NonlinearRows:
    """A `RowPart` that adds `outputs[k] @ nodes` to row `rows[k]`, for a CSR matrix `outputs` on the graph's nodes."""

    def __init__(self, graph: FlatGraph, rows: Indices, outputs: Any) -> None:
        self._rows = rows
        self._graph = LayeredGraph(graph, outputs)
        self._latest: _GraphPoint | None = None

        # The patterns come from differentiating with every coefficient equal to 1, so that nothing cancels.
        structure = Linearisation(self._graph, None)
        direct = [self._graph.on_variables[stage.arguments] for stage in self._graph.stages]
        depends = _ones(structure.tangents([_ones(block) for block in direct], _stack_sparse))
        self._dense_columns = _dense_columns(depends)
        self._direct = [SplitColumns.of(block, self._dense_columns) for block in direct]
        tangents = SplitColumns.of(depends, self._dense_columns)
        self.jacobian_pattern = self._find_jacobian_pattern(structure, tangents)
        self.hessian_pattern = self._find_hessian_pattern(tangents)

    def _find_jacobian_pattern(self, structure: Linearisation, tangents: SplitColumns) -> Pattern:
        """List the entries in sparse columns, and then those in dense columns."""
        self._sparse_jacobian = ProductPattern(structure.outputs @ tangents.sparse)
        patterns = [self._sparse_jacobian.pattern]
        if tangents.dense is not None:
            self._dense_jacobian = structure.outputs @ tangents.dense != 0
            rows, dense = np.nonzero(self._dense_jacobian)
            patterns.append((rows, self._dense_columns[dense]))
        rows, columns = concatenated(patterns)
        return self._rows[rows], columns

    def _find_hessian_pattern(self, tangents: SplitColumns) -> Pattern:
        """List the entries in two sparse columns, then those in one of each sort, then those in two dense columns."""
        curvatures = np.ones(self._graph.n_arguments)
        self._sparse_hessian = ProductPattern(self._sparse_block(tangents, curvatures), symmetric=True)
        patterns = [self._sparse_hessian.pattern]
        if tangents.dense is not None:
            mixed, dense = self._dense_blocks(tangents, curvatures)
            self._mixed_hessian = mixed != 0
            self._dense_hessian = np.tril(dense) != 0
            first, second = np.nonzero(self._mixed_hessian)
            patterns.append((first, self._dense_columns[second]))
            first, second = np.nonzero(self._dense_hessian)
            patterns.append((self._dense_columns[first], self._dense_columns[second]))
        return concatenated(patterns)

    def _sparse_block(self, tangents: SplitColumns, curvatures: Array) -> Any:
        """Return D' C D in the sparse columns. `curvatures` holds the entry of C in each argument's row."""
        partners = self._graph.partners
        paired = tangents.sparse if partners is None else tangents.sparse[partners]
        weighted = with_entries(paired, paired.data * np.repeat(curvatures, np.diff(paired.indptr)))
        return tangents.sparse.T @ weighted

    def _dense_blocks(self, tangents: SplitColumns, curvatures: Array) -> tuple[Array, Array]:
        """Return the dense columns of D' C D: their rows for the sparse columns, and for the dense ones."""
        assert tangents.dense is not None
        partners = self._graph.partners
        paired = tangents.dense if partners is None else tangents.dense[partners]
        weighted = curvatures[:, None] * paired
        return tangents.sparse.T @ weighted, tangents.dense.T @ weighted

    def _at(self, x: Array) -> _GraphPoint:
        """Return the graph at x. IPOPT asks for values and both derivatives at one point, so the last is kept."""
        if self._latest is None or self._latest.key != x.tobytes():
            self._latest = _GraphPoint(self._graph, self._direct, x)
        return self._latest

    def add_values(self, x: Array, rows: Array) -> None:
        rows[self._rows] += self._graph.outputs @ self._at(x).nodes.values

    def add_sizes(self, x: Array, sizes: Array) -> None:
        sizes[self._rows] += abs(self._graph.outputs) @ np.abs(self._at(x).nodes.values)

    def jacobian(self, x: Array) -> Array:
        point = self._at(x)
        outputs = point.linearisation.outputs
        entries = self._sparse_jacobian.entries(outputs @ point.tangents.sparse)
        if point.tangents.dense is None:
            return entries
        return np.concatenate([entries, (outputs @ point.tangents.dense)[self._dense_jacobian]])

    def hessian(self, x: Array, multipliers: Array) -> Array:
        point = self._at(x)
        multipliers = multipliers[self._rows]
        # A node's adjoint comes from the rows and the arguments that hold it. It is repeated for each of its arguments.
        argument_adjoints = point.linearisation.adjoints(multipliers)
        node_adjoints = self._graph.output_links.T @ multipliers + self._graph.links.T @ argument_adjoints
        curvatures = node_adjoints * point.nodes.second_derivatives

        entries = self._sparse_hessian.entries(self._sparse_block(point.tangents, curvatures))
        if point.tangents.dense is None:
            return entries
        mixed, dense = self._dense_blocks(point.tangents, curvatures)
        return np.concatenate([entries, mixed[self._mixed_hessian], dense[self._dense_hessian]])


def _dense_columns(depends: Any) -> Indices:
    """Return the columns of D that are worth keeping in a dense array, given its pattern as a CSR matrix."""
    n_arguments, n_columns = depends.shape
    if n_arguments < FEWEST_FOR_DENSE:
        return np.arange(0)
    return np.flatnonzero(np.bincount(depends.indices, minlength=n_columns) >= DENSE_SHARE * n_arguments)


def _ones(matrix: Any) -> Any:
    return with_entries(matrix, np.ones(matrix.nnz))
