"""Grey boxes whose outputs are economic quantities."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.threads import map_blocks
from mpecdemand.demand.responses import View, closed_view, traced_view
from mpecdemand.demand.system import Effect
from mpecdemand.estimators.modeling.greybox import DenseBox
from mpecdemand.kernel.blocks import Block, blocks_of
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.tape import Tape, Traced
from mpecdemand.kernel.traced import Trace, in_small_blocks

KEPT_TAPES = 8


class QuantityBox(DenseBox):
    """Entry e of `formula` on a block of `markets` adds to output `targets(block)[e]`, or to none where that is -1."""

    def __init__(
        self,
        utilities: MeanUtilities,
        effect: Effect,
        prices: Array,
        formula: Callable[[View], Any],
        markets: Indices,
        targets: Callable[[Block], Indices],
        n_outputs: int,
    ) -> None:
        super().__init__(len(effect.linear_places), utilities.markets.tastes.n_theta, n_outputs)
        self.utilities, self.effect, self.prices, self.formula = utilities, effect, prices, formula
        self._chosen, self._targets_of = markets, targets
        self._tapes: dict[int, tuple[Trace, Traced]] = {}
        self._markets: Markets | None = None
        plain = all(
            own.barriers is None and np.allclose(own.total_weight, 1, 0, 1e-12) for own in utilities.markets.blocks
        )
        self._closed = plain and not utilities.markets.tastes.n_tastes

    def _trace(self, b: int, differentiate: bool) -> tuple[Trace, Traced]:
        utilities, block = self.utilities, self.blocks[b]
        trace = Trace(utilities.markets.tastes, self.beta, self.theta, differentiate)
        if self._closed:
            view = closed_view(trace, block, self.effect, utilities.shares, self.prices)
        else:
            directions = utilities.jacobian(self.theta) if differentiate else None
            view = traced_view(
                trace, block, self.effect, utilities.shares, self.prices, utilities(self.theta), directions
            )
        try:
            return trace, self.formula(view)
        except np.linalg.LinAlgError:
            raise NumericalError("No markups solve the first-order conditions at these parameters.") from None

    def _each(self, differentiate: bool, use: Callable[[Trace, Traced, int], Any], keep: bool = False) -> list[Any]:
        """Small tapes are kept from the Jacobian for the Hessian, which uses them up."""
        if not self._closed:
            (self.utilities.jacobian if differentiate else self.utilities)(self.theta)
        keep &= len(self.blocks) <= KEPT_TAPES

        def in_block(b: int) -> Any:
            trace, result = self._tapes.pop(b) if differentiate and b in self._tapes else self._trace(b, differentiate)
            try:
                return use(trace, result, b)
            finally:
                if keep:
                    self._tapes[b] = trace, result
                else:
                    trace.tape.steps.clear()  # The tape and its steps refer to each other.

        return map_blocks(in_block, range(len(self.blocks)))

    def set_input_values(self, input_values: Array) -> None:
        super().set_input_values(input_values)
        for trace, _ in self._tapes.values():
            trace.tape.steps.clear()
        self._tapes = {}
        if self._markets is not self.utilities.markets:  # At first, and when the integration rule is refined.
            self._markets = self.utilities.markets
            self.blocks = in_small_blocks(blocks_of(self._markets.blocks, self._chosen), self.n_parameters)
            self.targets = [self._targets_of(block) for block in self.blocks]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tapes": {}}

    def _total(self, pieces: list[Array]) -> Array:
        totals = np.zeros((self.n_outputs(), *pieces[0].shape[3:]))
        for piece, target in zip(pieces, self.targets, strict=True):
            np.add.at(totals, target[target >= 0], piece[target >= 0])
        return totals

    def evaluate_outputs(self) -> Array:
        return self._total(self._each(False, lambda trace, result, b: result.value))

    def jacobian(self) -> Array:
        return self._total(self._each(True, lambda trace, result, b: np.moveaxis(result.tangent, 0, -1), keep=True))

    def hessian(self) -> Array:
        weights, pulled = np.append(self.weights, 0.0), np.zeros(len(self.prices))

        def backward(trace: Trace, result: Traced, b: int) -> Array:
            hessian = trace.tape.run_backward(result, weights[self.targets[b]])
            if not self._closed:
                self.blocks[b].scatter(np.asarray(trace.delta.adjoint)[..., 0], pulled)
            return hessian

        hessian = np.sum(self._each(True, backward), axis=0)
        if not self._closed:
            hessian[self.n_beta :, self.n_beta :] += self.utilities.hessian(self.theta, pulled)
        return hessian


class NormalTailBox(DenseBox):
    """weights'Phi(means @ inputs / the length of the inputs marked in `spreads`)."""

    def __init__(self, means: Array, spreads: Array, weights: Array) -> None:
        super().__init__(0, len(spreads), 1)
        self.means, self.spreads, self.masses = means, spreads, weights

    def _trace(self) -> Traced:
        count = len(self.theta)
        inputs = Traced(Tape(count), self.theta[None, :, None], np.eye(count)[:, None, :, None])
        z = (self.means[None] @ inputs) * ((inputs * inputs * self.spreads[:, None]).sum(axis=-2)) ** -0.5
        density = np.exp(-(z.value**2) / 2) / np.sqrt(2 * np.pi)
        return self.masses[None, None] @ z.apply(ndtr(z.value), density, -z.value * density)

    def evaluate_outputs(self) -> Array:
        return self._trace().value.ravel()

    def jacobian(self) -> Array:
        return self._trace().tangent.reshape(1, -1)

    def hessian(self) -> Array:
        result = self._trace()
        return result.tape.run_backward(result, self.weights.reshape(1, 1, 1))
