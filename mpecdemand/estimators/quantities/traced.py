"""Any formula of a `View`, such as elasticities or markups, as a smooth function of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth
from mpecdemand.common.threads import map_blocks
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.responses import View, closed_view, traced_view
from mpecdemand.kernel.blocks import Block, blocks_of
from mpecdemand.kernel.by_markets import ByMarkets
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Trace, in_small_blocks

# A function of a view, which gives (markets, products, columns) on the tape or as Pyomo expressions.
Formula = Callable[[View], Any]
# Gives, for each entry of a formula on a block, the output that it adds to, or -1 for none.
Targets = Callable[[Block], Indices]

# The tapes of up to this many blocks are kept from the Jacobian for the Hessian, which spares a forward pass. Each
# holds some tens of megabytes.
KEPT_TAPES = 8
# Consumers' weights that sum to one this closely make the logit's probabilities equal to its shares.
WHOLE_WEIGHT = 1e-12

NO_MARKUPS = "No markups solve the first-order conditions at these parameters."


@dataclass(frozen=True)
class Scaled:
    """A formula times a number."""

    formula: Formula
    factor: float

    def __call__(self, view: View) -> Any:
        return self.formula(view) * self.factor


class _Taped(Evaluation):
    """An evaluation that may keep its blocks' tapes from the Jacobian for the Hessian, which uses them up."""

    def __init__(self, smooth: Smooth, x: Array, arguments: list[Evaluation], shares: Array) -> None:
        super().__init__(smooth, x, arguments)
        self.shares = shares
        self.tapes: dict[int, tuple[Trace, Traced]] = {}

    def __del__(self) -> None:
        # A tape and its steps refer to each other, so they would otherwise wait for the garbage collector.
        for trace, _ in self.tapes.values():
            trace.tape.steps.clear()


class TracedQuantity(Smooth):
    """Sums of a formula's entries over some markets, at the observed prices and shares.

    `delta` is the inversion. Where all consumers are alike, the probabilities are the shares, and it is not used.
    """

    def __init__(
        self,
        problem: Problem,
        delta: Smooth,
        effect: Effect,
        formula: Formula,
        markets: Indices,
        targets: Targets,
        size: int,
    ) -> None:
        whole = (
            b.log_availability is None and np.allclose(b.total_weight, 1, 0, WHOLE_WEIGHT)
            for b in problem.markets.blocks
        )
        self.is_closed = not problem.tastes.n_tastes and all(whole)
        self.indices = [*effect.linear_indices, *range(problem.theta.start, problem.theta.stop)]
        super().__init__(size, [] if self.is_closed else [delta], self.indices)
        self.problem = problem
        self._delta = delta
        self.effect = effect
        self.formula = formula
        self._markets = markets
        self._targets = targets
        self._prices = problem.table.numbers(problem.spec.price)
        self._pieces = ByMarkets[list[tuple[Block, Indices]]]()

    def evaluate(self, point: EvaluationPoint) -> Evaluation:
        inversion: Any = point.substitutes.get(self._delta, self._delta)
        at = _Taped(self, point.x, [point.of(argument) for argument in self.arguments], inversion.shares)
        at.value = self._total(at, self._each_block(at, False, lambda trace, result, b: result.value))
        return at

    def jacobian(self, at: Any) -> Array:
        keep = len(self._pieces_at(at)) <= KEPT_TAPES
        pieces = self._each_block(at, True, lambda trace, result, b: np.moveaxis(result.tangent, 0, -1), keep)
        jacobian = np.zeros((self.size, len(at.x)))
        jacobian[:, self.indices] = self._total(at, pieces)
        return jacobian

    def backward(self, at: Any, weights: Array, sweep: HessianSweep) -> None:
        pieces, on_delta = self._pieces_at(at), np.zeros(len(self._prices))
        padded = np.append(weights, 0.0)  # Index -1 picks the zero.

        def run_backward(trace: Trace, result: Traced, b: int) -> Array:
            block, targets = pieces[b]
            hessian = trace.tape.run_backward(result, padded[targets])
            if not self.is_closed:
                block.scatter(np.asarray(trace.delta.adjoint)[..., 0], on_delta)
            return hessian

        sweep.add_block(self.indices, np.sum(self._each_block(at, True, run_backward), axis=0))
        if not self.is_closed:
            sweep.add(at.arguments[0], on_delta)

    def _pieces_at(self, at: Evaluation) -> list[tuple[Block, Indices]]:
        """Return the chosen markets in blocks that are small enough for a tape, each with its targets."""
        markets = self.problem.markets if self.is_closed else at.arguments[0].markets

        def cut() -> list[tuple[Block, Indices]]:
            blocks = in_small_blocks(blocks_of(markets.blocks, self._markets), len(self.indices))
            return [(block, self._targets(block)) for block in blocks]

        return self._pieces.get(markets, cut)

    def _each_block(
        self, at: _Taped, differentiate: bool, use: Callable[[Trace, Traced, int], Any], keep: bool = False
    ) -> list[Any]:
        """Trace each block, or take up its kept tape, and use the result."""
        pieces = self._pieces_at(at)
        directions = at.arguments[0].theta_jacobian if differentiate and not self.is_closed else None

        def in_block(b: int) -> Any:
            trace, result = (
                at.tapes.pop(b) if b in at.tapes else self._trace(at, pieces[b][0], differentiate, directions)
            )
            try:
                return use(trace, result, b)
            finally:
                if keep:
                    at.tapes[b] = trace, result
                else:
                    trace.tape.steps.clear()

        return map_blocks(in_block, range(len(pieces)))

    def _trace(self, at: _Taped, block: Block, differentiate: bool, directions: Array | None) -> tuple[Trace, Traced]:
        problem, effect = self.problem, self.effect
        trace = Trace(problem.tastes, at.x[effect.linear_indices], at.x[problem.theta], differentiate)
        if self.is_closed:
            view = closed_view(trace, block, effect, at.shares, self._prices)
        else:
            inverted = at.arguments[0]
            view = traced_view(trace, block, effect, at.shares, self._prices, inverted.value, directions)
        try:
            return trace, self.formula(view)
        except np.linalg.LinAlgError:
            raise NumericalError(NO_MARKUPS) from None

    def _total(self, at: Evaluation, pieces: list[Array]) -> Array:
        totals = np.zeros((self.size, *pieces[0].shape[3:]))
        for piece, (_, targets) in zip(pieces, self._pieces_at(at), strict=True):
            np.add.at(totals, targets[targets >= 0], piece[targets >= 0])
        return totals
