"""A game's first-order conditions as a function of the margins and the mean utilities, in their generic form.

This is the supply side of a true MPEC, in which both are variables. Nothing here inverts the shares or solves for the
margins. `games/bertrand_explicit.py` has the fast form for Bertrand competition in the mixed logit.
"""

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.demand.effects import Effect, marginal_utility
from mpecdemand.demand.responses import View
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.explicit import LocalPoint, TracedFunction, TracedMarket, TracedPiece, traced_jacobian
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.tastes import Tastes
from mpecdemand.supply.conditions import LinearConditions, StatesConditions


def view_in_delta(market: TracedMarket, effect: Effect) -> View:
    """Return a traced market's responses to prices, with the shares that its own mean utilities predict.

    Those equal the observed shares at a solution. Away from one, an error in a mean utility multiplies a share and
    its derivatives alike, so that it nearly cancels in an elasticity or a first-order condition. With the observed
    shares in their place, these would be exponential in that error, and Newton's steps would have to be far shorter.
    """
    trace, chosen = market.trace, market.chosen
    block = chosen.block
    weights = trace.weights(block)
    return View(
        block,
        shares=(chosen.probabilities * weights).sum(axis=-1),
        prices=effect.values[block.rows][..., None],
        marginal=marginal_utility(block, effect, trace.beta, chosen.coefficients, trace.tastes, trace.taste),
        probabilities=chosen.probabilities,
        deflated=effect.deflates,
        weights=weights,
        nests=chosen.nests,
    )


class TracedConditions(TracedPiece):
    """The residuals `constant + A margins` of one market, for any game and any demand. Each adds to its own row."""

    def __init__(self, conduct: StatesConditions, block: Block, tastes: Tastes, effect: Effect) -> None:
        super().__init__(block, tastes, block.rows)
        self.conduct = conduct
        self.effect = effect

    def conditions(self, market: TracedMarket) -> LinearConditions:
        """Return the game's conditions on the market's tape."""
        return self.conduct.at(market.kappa).conditions(view_in_delta(market, self.effect))

    def entries(self, market: TracedMarket, point: LocalPoint) -> Traced:
        return self.conditions(market).residuals(point.margins[..., None])

    def at(self, point: LocalPoint) -> "_ConditionsAt":
        return _ConditionsAt(self, point)


class _ConditionsAt(TracedFunction):
    """Adds the derivatives in the margins. The residuals are linear in those, so they need no place on the tape."""

    piece: TracedConditions

    def jacobian(self) -> Array:
        market = self.market(differentiate=False)
        matrix = self.piece.conditions(market).matrix()
        market.trace.tape.steps.clear()  # The tape and its steps refer to each other.
        in_margins = matrix.value if isinstance(matrix, Traced) else matrix
        return np.concatenate([super().jacobian(), in_margins], axis=2)

    def hessian(self, weights: Array) -> Array:
        n_products = weights.shape[1]
        hessian = np.pad(super().hessian(weights), ((0, 0), (0, n_products), (0, n_products)))
        # The gradient of weights'residuals in the margins is A'weights, so its Jacobian gives the margins' rows.
        market = self.market(differentiate=True)
        gradient = self.piece.conditions(market).transposed_times(weights[..., None])
        market.trace.tape.steps.clear()
        if isinstance(gradient, Traced):
            hessian[:, -n_products:, :-n_products] = traced_jacobian(gradient)
        return hessian
