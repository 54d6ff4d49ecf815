"""Finding Bertrand prices, and verifying them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.factorisation import diagonal, solve_once
from mpecdemand.supply.bertrand import Conditions
from mpecdemand.supply.costs import CostCurves
from mpecdemand.supply.ownership import Ownership

SETTLED, VERIFIED = 1e-13, 1e-9
MOST_ROUNDS = 300
NEWTON_WITHIN, ALTERNATE_AFTER = 0.3, 15
LONGEST_STEP = 3.0  # In units of utility.


@dataclass(frozen=True)
class Game:
    """Sellers pay `costs` for each unit, keep `retained` of the price, and set the prices that are `free`.

    Marginal costs that depend on sales are in `curves`, and add to `costs`.
    """

    ownership: Ownership
    costs: Array
    retained: Array
    free: Mask
    curves: CostCurves | None = None
    rising: Array | None = None

    def at(self, demand: Demand) -> "Game":
        """With costs as they are at this demand's sales."""
        if self.curves is None:
            return self
        costs, rising = self.curves.at(demand.shares)
        return replace(self, costs=self.costs + costs, curves=None, rising=rising)

    def margins(self, demand: Demand) -> Array:
        return demand.prices * self.retained - self.at(demand).costs


def solve_prices(demand: Demand, game: Game) -> tuple[Demand, dict[int, str]]:
    """Demand at the equilibrium nearest its own prices, and why each market that failed did so."""
    blocks = demand.blocks
    for count in range(MOST_ROUNDS):
        steps, active = np.zeros(len(demand.table)), []
        step_of = partial(_step, demand, game.at(demand), game.margins(demand), count)
        for block, step in zip(blocks, demand.map(step_of, blocks), strict=True):
            block.scatter(step, steps)
            active.append(block.markets[step.any(axis=1)])
        if not steps.any():
            break
        demand = demand.with_prices(demand.prices + steps)
        blocks = demand.blocks_of(np.concatenate(active))
    verdicts = demand.map(partial(_verify, demand, game.at(demand), game.margins(demand)))
    return demand, dict(sorted(item for verdict in verdicts for item in verdict.items()))


def _state(demand: Demand, game: Game, margins: Array, choices: Choices) -> tuple[Conditions, Array, Mask, Array]:
    block = choices.block
    conditions = Conditions(demand, choices, game.ownership, game.retained, game.rising)
    own_margins, free = block.gather(margins), game.free[block.rows] & block.present
    return conditions, own_margins, free, np.where(free, conditions.residual(own_margins), 0)


def _step(demand: Demand, game: Game, margins: Array, count: int, choices: Choices) -> Array:
    """Morrow and Skerlos's fixed-point step, which avoids spurious roots. Newton's finishes what is close."""
    conditions, own_margins, free, residual = _state(demand, game, margins, choices)
    error = np.abs(residual).max(axis=1, keepdims=True)
    weighted = choices.probabilities * conditions.marginal * choices.block.weights / choices.tiers[0].scale
    sensitivity = np.where(free, weighted.sum(axis=2) / choices.divisor, -1)
    if demand.price_effect.deflators is not None:
        sensitivity -= 1 / demand.prices[choices.block.rows]
    # A higher price lowers sales, and with them a rising marginal cost.
    easing = 0.0 if conditions.rising is None else (-conditions.rising * diagonal(conditions.slopes)).clip(0)
    step = -residual / (sensitivity * (conditions.retained + easing))
    moving = error > SETTLED * (1 + count)
    close = moving & (error < NEWTON_WITHIN)
    # Should Newton's steps not settle it, most rounds go back to the fixed point.
    if close.any() and (2 * close.sum() > moving.sum() if count < ALTERNATE_AFTER else count % 5 == 0):
        jacobian = conditions.jacobian(own_margins) - residual[..., None] * conditions.slopes
        jacobian *= (free / conditions.divisor)[..., None] * free[:, None]
        diagonal(jacobian)[:] += ~free
        step = np.where(close, -solve_once(jacobian, residual), step)
    step /= np.maximum(np.abs(step * sensitivity).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
    effect = demand.price_effect
    if effect.needs_positive_values:
        step = np.maximum(step, -0.5 * np.abs(demand.prices[choices.block.rows]))  # A logarithm needs a positive price.
    moving &= np.isfinite(step).all(axis=1, keepdims=True)
    return np.where(moving & free, step, 0)


def _verify(demand: Demand, game: Game, margins: Array, choices: Choices) -> dict[int, str]:
    conditions, own_margins, free, residual = _state(demand, game, margins, choices)
    stationary, concave = np.abs(residual).max(axis=1) <= VERIFIED, conditions.concave(own_margins, free)
    return {
        int(market): "a firm is not at a maximum of its profit"
        if solved
        else "no prices meet the first-order conditions"
        for market, solved, peak in zip(choices.block.markets, stationary, concave, strict=True)
        if not (solved and peak)
    }
