"""Choices whose utility has terms that vary by consumer and product, such as distance.

The formulas in `choices` and `nested` for derivatives in theta need utility's derivative to be a product's value times
a consumer's. A term by pair is not, so these derivatives come from a tape. The probabilities, and their derivatives in
delta, are inherited unchanged.
"""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.choices import Choices, LogitChoices
from mpecdemand.kernel.nested import NestedChoices
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Chosen, Trace, together


class PairDerivatives(Choices):
    """A mixin that computes the three derivatives in theta on a tape. `Choices` says what each one returns."""

    def _traced(self, directions: Array | None = None) -> tuple[Trace, Chosen]:
        """Compute the probabilities again on a new tape, with delta moving by `directions` or else fixed."""
        trace = Trace(self.tastes, np.empty(0), self.theta, True)
        return trace, trace.choices(self.block, self.delta, directions)

    def _jacobian_of_integral(self, trace: Trace, values: Traced) -> Array:
        """Return the Jacobian in theta of sum_i w[i] * values[j, i], as (markets, products, parameters)."""
        jacobian = np.moveaxis((values.tangent @ self.block.weights.mT)[..., 0], 0, -1)
        trace.tape.steps.clear()  # No backward pass follows, so free the arrays that the tape kept for one.
        return jacobian

    def theta_jacobian(self) -> Array:
        trace, chosen = self._traced()
        return self._jacobian_of_integral(trace, chosen.probabilities)

    def theta_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        # Delta is not among the tape's parameters. So the gradient of m's in delta, sum_i w * P * advantage, is written
        # out as in `Choices.utility_gradient`, and its Jacobian in theta is the cross part of the Hessian.
        trace, chosen = self._traced()
        m = multipliers[..., None]
        advantage = -(chosen.probabilities * m).sum(axis=-2) + m
        if chosen.within is not None:
            nest_mean = together(self.block) @ (chosen.within * m)
            advantage = advantage + (m - nest_mean) * (1.0 / chosen.scale - 1.0)
        cross = self._jacobian_of_integral(trace, chosen.probabilities * advantage)
        return cross, self.hessian_along(multipliers, None)

    def hessian_along(self, multipliers: Array, directions: Array | None) -> Array:
        trace, chosen = self._traced(directions)
        return trace.tape.run_backward(chosen.probabilities, multipliers[..., None] * self.block.weights)


class PairedLogitChoices(PairDerivatives, LogitChoices):
    """The mixed logit, with terms by consumer and product."""


# The nested `theta_hessian` has an optional argument that the mixin's lacks. Only its own `hessian_along` passes that
# argument, and the mixin replaces both methods.
class PairedNestedChoices(PairDerivatives, NestedChoices):  # type: ignore[misc]
    """The nested mixed logit, with terms by consumer and product."""
