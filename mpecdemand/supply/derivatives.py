"""Derivatives of a game's first-order conditions in the parameters, in their generic form.

The parameters are the price's betas, theta and kappa, in that order. Prices and shares stay as they were observed,
so the mean utilities move with theta through the share inversion.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.threads import map_blocks
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.fast_view import FastView
from mpecdemand.demand.responses import traced_view
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.mean_utilities import InvertedShares
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Trace, in_small_blocks
from mpecdemand.supply.conditions import LinearConditions, StatesConditions
from mpecdemand.supply.systems import Systems


@dataclass(frozen=True)
class MarginInputs:
    """The point at which margins are evaluated."""

    beta: Array  # The coefficients of the linear terms that use the price.
    inverted: InvertedShares  # The mean utilities at theta, with the choices there.
    kappa: Array  # The estimated parameters of conduct, of which there may be none.

    @property
    def theta(self) -> Array:
        """The taste and nesting parameters."""
        return self.inverted.theta

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.beta) + len(self.theta) + len(self.kappa)

    @property
    def theta_indices(self) -> slice:
        """Where theta lies among the parameters."""
        return slice(len(self.beta), len(self.beta) + len(self.theta))

    def trace(self) -> tuple[Trace, list[Traced]]:
        """Start a tape in the parameters. Also return each element of kappa on it, as (1, 1, 1)."""
        trace = Trace(self.inverted.markets.tastes, self.beta, self.theta, True, self.kappa)
        return trace, [trace.pick(np.full((1, 1, 1), p)) for p in range(self.theta_indices.stop, self.size)]


class ConditionDerivatives:
    """Differentiates the residuals r = constant + A margins, for any game and any demand, by tracing its conditions.

    `Conduct.derivatives` makes one for each stacking of the markets, so a subclass may keep what no parameter changes.
    Arguments and results have a row for each product of the table.
    """

    def __init__(self, conduct: StatesConditions, markets: Markets, effect: Effect) -> None:
        self.conduct = conduct
        self.effect = effect
        # The markets themselves are not kept, since `Margins` drops this object when they are no longer in use.
        self.blocks = markets.blocks

    def systems(self, at: MarginInputs, b: int) -> Systems:
        """Return the factorised conditions of block `b`."""
        view = FastView.of(at.inverted.choices(b), self.effect, at.beta)
        conditions = self.conduct.at(at.kappa).conditions(view)
        slopes_down = view.own_derivatives()[..., 0] < 0
        constant = conditions.constant * view.present
        return Systems.by_market(view.block, conditions.invertible_matrix(), constant, slopes_down)

    def jacobian(self, at: MarginInputs, margins: Array) -> Array:
        """Return the (rows, parameters) Jacobian of the residuals, with the margins held constant."""
        directions = at.inverted.theta_jacobian
        jacobian = np.empty((len(margins), at.size))

        def in_block(block: Block) -> None:
            trace, conditions = self._traced_conditions(at, block, directions)
            residuals = conditions.residuals(block.gather(margins)[..., None])
            block.scatter(np.moveaxis(residuals.tangent[..., 0], 0, -1), jacobian)
            trace.tape.steps.clear()  # The tape and its steps refer to each other.

        map_blocks(in_block, in_small_blocks(self.blocks, at.size))
        return jacobian

    def hessian(
        self, at: MarginInputs, multipliers: Array, margins: Array, margin_jacobian: Array
    ) -> tuple[Array, Any]:
        """Return the Hessian of multipliers'residuals, with the margins and mean utilities taken as linear.

        The margins move with the parameters by `margin_jacobian`. The second result is the adjoint of the mean
        utilities, from which the inversion supplies the rest of the Hessian.
        """
        directions = at.inverted.theta_jacobian
        delta_adjoint = np.zeros(len(margins))

        def in_block(block: Block) -> Array:
            trace, conditions = self._traced_conditions(at, block, directions)
            residuals = conditions.residuals(traced_margins(trace, block, margins, margin_jacobian))
            hessian = trace.tape.run_backward(residuals, block.gather(multipliers)[..., None])
            if trace.delta.adjoint is not None:
                block.scatter(trace.delta.adjoint[..., 0], delta_adjoint)
            return hessian

        hessians = map_blocks(in_block, in_small_blocks(self.blocks, at.size))
        return np.sum(hessians, axis=0), delta_adjoint

    def _traced_conditions(self, at: MarginInputs, block: Block, directions: Array) -> tuple[Trace, LinearConditions]:
        trace, kappa = at.trace()
        inverted = at.inverted
        view = traced_view(trace, block, self.effect, inverted.shares, self.effect.values, inverted.value, directions)
        return trace, self.conduct.at(kappa).conditions(view)


def traced_margins(trace: Trace, block: Block, margins: Array, jacobian: Array) -> Traced:
    """Return a block's margins as a (markets, products, 1) leaf of the tape, which moves by `jacobian`."""
    tangent = np.moveaxis(block.gather(jacobian), -1, 0)
    return Traced(trace.tape, block.gather(margins)[..., None], tangent[..., None])
