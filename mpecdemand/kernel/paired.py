"""Choices whose utility has terms that vary by consumer and product. Their derivatives in theta come from a tape."""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.choices import Choices, LogitChoices
from mpecdemand.kernel.nested import NestedChoices
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Chosen, Trace, together


class PairDerivatives(Choices):
    def _traced(self, directions: Array | None = None) -> tuple[Trace, Chosen]:
        trace = Trace(self.tastes, np.empty(0), self.theta, True)
        return trace, trace.choices(self.block, self.delta, directions)

    def _slopes_of_sum(self, trace: Trace, values: Traced) -> Array:
        slopes = np.moveaxis((values.tangent @ self.block.weights.mT)[..., 0], 0, -1)
        trace.tape.steps.clear()
        return slopes

    def theta_jacobian(self) -> Array:
        trace, chosen = self._traced()
        return self._slopes_of_sum(trace, chosen.probabilities)

    def theta_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        (trace, chosen), own = self._traced(), multipliers[..., None]
        advantage = -(chosen.probabilities * own).sum(axis=-2) + own
        if chosen.within is not None:
            advantage = advantage + (own - together(self.block) @ (chosen.within * own)) * (1.0 / chosen.scale - 1.0)
        return self._slopes_of_sum(trace, chosen.probabilities * advantage), self.hessian_along(multipliers, None)

    def hessian_along(self, multipliers: Array, directions: Array | None) -> Array:
        trace, chosen = self._traced(directions)
        return trace.tape.run_backward(chosen.probabilities, multipliers[..., None] * self.block.weights)


class PairedLogitChoices(PairDerivatives, LogitChoices):
    pass


class PairedNestedChoices(PairDerivatives, NestedChoices):  # type: ignore[misc]
    pass
