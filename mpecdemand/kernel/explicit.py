"""Functions of the mean utilities as variables, which is how an MPEC sees them. Nothing here inverts the shares.

Such a function has thousands of inputs, but each market's part of it depends only on a few parameters and on that
market's own mean utilities and margins. So it is a sum of `Piece`s, each with small dense derivatives in those *local
variables*, and `SumOfPieces` scatters them into the sparse derivatives that a solver takes.

A market's local variables are, in order: some betas, theta, kappa, its mean utilities, and its margins if the function
reads them. The first three are the parameters, which all markets share.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.limits import require_memory
from mpecdemand.common.smooth import Entries, Evaluation, EvaluationPoint, Smooth
from mpecdemand.common.threads import map_blocks
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.generic import choose, utilities_of
from mpecdemand.kernel.markets import CACHED_CELLS
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.tastes import Tastes
from mpecdemand.kernel.traced import Chosen, Trace

# The memory for one entry of the derivatives, in our arrays and in MUMPS's factors.
BYTES_PER_ENTRY = 400
# A piece at a point holds up to about this many arrays of (markets, products, consumers). They are kept from the value
# for the derivatives only if those of all the pieces fit in the kernel's budget.
ARRAYS_PER_PIECE = 6
# A tape holds a tangent for each step. The Hessian of the firms' conditions with nests and an estimated kappa peaked at
# 32 times the size of the probabilities' tangent, and this leaves some room.
TANGENTS_PER_TAPE = 40

REMEDY = "Use formulation='reduced'."


@dataclass(frozen=True)
class LocalPoint:
    """The values of one block's local variables. Those by product are (markets, products), with zero in the padding."""

    beta: Array
    theta: Array
    kappa: Array
    delta: Array
    margins: Array

    @property
    def n_parameters(self) -> int:
        """The number of local variables that come before the mean utilities."""
        return len(self.beta) + len(self.theta) + len(self.kappa)


class LocalFunction(Protocol):
    """A piece at one point. Each market has the same number of entries, and of local variables."""

    def value(self) -> Array:
        """Return the entries, as (markets, entries)."""

    def jacobian(self) -> Array:
        """Return their derivatives, as (markets, entries, local variables)."""

    def hessian(self, weights: Array) -> Array:
        """Return the Hessian of each market's weights'entries, as (markets, local variables, local variables).

        Only the lower triangle of the blocks is read: mean utilities by parameters, say, and not the reverse. The
        corner in the parameters is summed over markets, so any one market may hold all of it.
        """


class Piece(ABC):
    """One block's part of a function. `outputs`, as (markets, entries), is the output each entry adds to, or -1."""

    def __init__(self, block: Block, tastes: Tastes, outputs: Indices) -> None:
        self.block = block
        self.tastes = tastes
        self.outputs = outputs

    @abstractmethod
    def at(self, point: LocalPoint) -> LocalFunction:
        """Return the piece at these values of its local variables."""

    def working_bytes(self, n_parameters: int) -> float:
        """Return the memory that differentiating the piece takes, beyond that of the derivatives themselves."""
        return 0.0


@dataclass(frozen=True)
class Layout:
    """Where a function's variables are in x.

    `delta` and `margins` are the indices of the first row's, which the other rows' follow. With no tastes to estimate
    the mean utilities are data, and `delta` holds their values. A function must be linear in the margins.
    """

    beta: Sequence[int]
    theta: Sequence[int]
    kappa: Sequence[int]
    delta: int | Array
    margins: int | None = None

    @property
    def parameters(self) -> list[int]:
        """The indices in x of the parameters, in their local order."""
        return [*self.beta, *self.theta, *self.kappa]

    def columns(self, block: Block) -> Indices:
        """Return each local variable's index in x, as (markets, local variables), with -1 for padding and for data."""

        def by_product(first: int | Array) -> Indices:
            return np.where(block.present, first + block.rows, -1) if isinstance(first, int) else block.rows * 0 - 1

        parts = [np.tile(np.array(self.parameters, dtype=int), (len(block.rows), 1)), by_product(self.delta)]
        return np.hstack(parts if self.margins is None else [*parts, by_product(self.margins)])

    def point(self, x: Array, block: Block) -> LocalPoint:
        """Return the values that x gives a block's local variables."""
        delta = x[self.delta :] if isinstance(self.delta, int) else self.delta
        margins = np.zeros(block.rows.shape) if self.margins is None else block.gather(x[self.margins :])
        return LocalPoint(x[list(self.beta)], x[list(self.theta)], x[list(self.kappa)], block.gather(delta), margins)


class _Scatter:
    """Adds up the entries that `masks` picks from each piece's dense array, into one sparse matrix.

    `rows` and `columns` say, for each piece, where its array's entries belong. `entries` is in order of row and then
    column, so it does not depend on how the markets were stacked into blocks.
    """

    def __init__(self, masks: list[Mask], rows: list[Indices], columns: list[Indices]) -> None:
        self.masks = masks
        width = 1 + max(int(of_piece.max()) for of_piece in columns)
        keys = [(row * width + column)[mask] for mask, row, column in zip(masks, rows, columns, strict=True)]
        distinct, self._positions = np.unique(np.concatenate(keys), return_inverse=True)
        self.entries: Entries = (distinct // width, distinct % width)

    def total(self, picked: list[Array]) -> Array:
        """Return the values of `entries`, given what each mask picks."""
        return np.bincount(self._positions, np.concatenate(picked), len(self.entries[0]))


class _PiecesAt(Evaluation):
    """An evaluation that holds each piece at its point, while memory allows."""

    def __init__(self, smooth: Smooth, x: Array) -> None:
        super().__init__(smooth, x)
        self.kept: dict[int, LocalFunction] = {}


class SumOfPieces(Smooth):
    """The function whose outputs, which have these `names`, are the sums of the pieces' entries."""

    def __init__(self, pieces: Sequence[Piece], layout: Layout, names: Sequence[Any]) -> None:
        self.pieces = pieces
        self.layout = layout
        columns = [layout.columns(piece.block) for piece in pieces]
        self._require_memory(columns)
        used = np.unique(np.concatenate([of_piece.ravel() for of_piece in columns]))
        super().__init__(len(names), inputs=used[used >= 0].tolist(), names=names)
        self._keeps = ARRAYS_PER_PIECE * sum(piece.block.cells for piece in pieces) <= CACHED_CELLS

        outputs = [piece.outputs[..., None] for piece in pieces]
        down = [of_piece[..., None] for of_piece in columns]
        across = [of_piece[:, None] for of_piece in columns]
        self._jacobian = _Scatter([(a >= 0) & (b >= 0) for a, b in zip(outputs, across, strict=True)], outputs, across)
        # A function is linear in the margins, which come last in x. So they are never the column of a lower entry.
        end = np.inf if layout.margins is None else layout.margins
        lower = [(a >= b) & (b >= 0) & (b < end) for a, b in zip(down, across, strict=True)]
        self._hessian = _Scatter(lower, down, across)

    def _require_memory(self, columns: list[Indices]) -> None:
        n_entries = sum(
            of_piece.size * (piece.outputs.shape[1] + of_piece.shape[1] / 2)
            for piece, of_piece in zip(self.pieces, columns, strict=True)
        )
        working = max(piece.working_bytes(len(self.layout.parameters)) for piece in self.pieces)
        require_memory(n_entries * BYTES_PER_ENTRY + working, "The derivatives in the mean utilities", REMEDY)

    def sparsity(self) -> tuple[Entries, Entries]:
        return self._jacobian.entries, self._hessian.entries

    def evaluate(self, point: EvaluationPoint) -> Evaluation:
        at = _PiecesAt(self, point.x)
        values = np.concatenate(self._each(at, lambda local, n: local.value().ravel()))
        outputs = np.concatenate([piece.outputs.ravel() for piece in self.pieces])
        at.value = np.bincount(outputs[outputs >= 0], values[outputs >= 0], self.size)
        return at

    def jacobian(self, at: Any) -> Array:
        return self._jacobian.total(self._each(at, lambda local, n: local.jacobian()[self._jacobian.masks[n]]))

    def sparse_hessian(self, at: Any, weights: Array) -> Array:
        padded = np.append(weights, 0.0)  # Index -1 picks the zero.

        def picked(local: LocalFunction, n: int) -> Array:
            return local.hessian(padded[self.pieces[n].outputs])[self._hessian.masks[n]]

        return self._hessian.total(self._each(at, picked))

    def _each(self, at: _PiecesAt, use: Callable[[LocalFunction, int], Array]) -> list[Array]:
        """Return what `use` makes of each piece at the point, and of its number."""

        def in_piece(n: int) -> Array:
            piece = self.pieces[n]
            local = at.kept.get(n) or piece.at(self.layout.point(at.x, piece.block))
            if self._keeps:
                at.kept[n] = local
            return use(local, n)

        return map_blocks(in_piece, range(len(self.pieces)))


def one_by_one(blocks: Sequence[Block]) -> list[Block]:
    """Return a block for each market of these blocks, without padded products."""
    singles = []
    for block in blocks:
        for market in block.markets:
            single = block.select(block.markets == market)
            singles.append(single.trimmed(int(single.present.sum()), single.weights.shape[2]))
    return singles


@dataclass(frozen=True)
class TracedMarket:
    """One market's choices on a tape whose parameters are its local variables, up to and including delta."""

    trace: Trace
    kappa: list[Traced]
    chosen: Chosen

    @classmethod
    def of(cls, block: Block, tastes: Tastes, point: LocalPoint, differentiate: bool) -> "TracedMarket":
        """Trace the choices in a block of one market. Unless `differentiate` is true, only values are computed."""
        trace = Trace(tastes, point.beta, point.theta, differentiate, np.append(point.kappa, point.delta))
        first_delta = point.n_parameters
        kappa = [trace.pick(np.full((1, 1, 1), p)) for p in range(first_delta - len(point.kappa), first_delta)]
        delta = trace.pick(first_delta + np.arange(block.rows.size)[None, :, None])
        coefficients = trace.coefficients(block)
        utilities = utilities_of(block, tastes, delta, coefficients, trace.taste)
        scales = [] if block.nests is None else [trace.scale(block)]
        return cls(trace, kappa, Chosen.of(block, coefficients, choose(block, utilities, scales)))


def traced_jacobian(entries: Traced) -> Array:
    """Return the Jacobian of one market's traced array, as (1, entries, the tape's parameters)."""
    return entries.tangent.reshape(len(entries.tangent), -1).T[None]


class TracedPiece(Piece):
    """The generic piece, for any demand: one market, whose entries are differentiated on a tape.

    The tape has a direction for each product, so its arrays hold products squared times consumers. That is slow in a
    large market, and is why the mixed logit has fast pieces.
    """

    @abstractmethod
    def entries(self, market: TracedMarket, point: LocalPoint) -> Traced:
        """Return the entries, in any shape."""

    def at(self, point: LocalPoint) -> LocalFunction:
        return TracedFunction(self, point)

    def working_bytes(self, n_parameters: int) -> float:
        n_products = self.block.rows.size
        largest = max(self.block.cells, n_products**2)
        return 8.0 * TANGENTS_PER_TAPE * (n_parameters + n_products) * largest


class TracedFunction:
    """A `TracedPiece` at one point. Each method traces the market afresh, since a tape is too large to keep."""

    def __init__(self, piece: TracedPiece, point: LocalPoint) -> None:
        self.piece = piece
        self.point = point

    def value(self) -> Array:
        entries = self._entries(differentiate=False)
        entries.tape.steps.clear()  # The tape and its steps refer to each other.
        return entries.value.reshape(1, -1)

    def jacobian(self) -> Array:
        entries = self._entries(differentiate=True)
        entries.tape.steps.clear()
        return traced_jacobian(entries)

    def hessian(self, weights: Array) -> Array:
        entries = self._entries(differentiate=True)
        return entries.tape.run_backward(entries, weights.reshape(entries.value.shape))[None]

    def market(self, differentiate: bool) -> TracedMarket:
        """Return the market's choices on a new tape."""
        return TracedMarket.of(self.piece.block, self.piece.tastes, self.point, differentiate)

    def _entries(self, differentiate: bool) -> Traced:
        return self.piece.entries(self.market(differentiate), self.point)
