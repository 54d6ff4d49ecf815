"""The search for the prices that meet a game's first-order conditions, and the check that they are an equilibrium."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.demand.fast_view import FastView
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.choices import Choices
from mpecdemand.supply.costs import CostCurves
from mpecdemand.supply.incentives import Incentives

# A market stops moving once its largest residual is below this, times the number of rounds so far. Residuals are sums
# of terms near one, so this is a few hundred rounding errors. It grows so that rounding cannot keep a market going.
SETTLED = 1e-13
# The largest residual of a verified equilibrium. It is well above SETTLED * MOST_ROUNDS, so a settled market passes.
VERIFIED = 1e-9
# When to give up. More rounds would let a slow fixed point finish, but each market without an equilibrium uses all.
MOST_ROUNDS = 300
# Newton's step is taken where the largest residual is below this. More would save rounds, but from far away Newton's
# method can reach a root that is no maximum.
NEWTON_WITHIN = 0.3
# Newton's method converges in a few rounds or not at all. So from this round on, it is tried only now and then.
PATIENT_ROUNDS = 15
# How often that is. The rounds between give the distant step time to leave the place where Newton's failed.
NEWTON_EVERY = 5
# The most that one step may change a product's utility. It changes the odds of a purchase about twentyfold.
LONGEST_STEP = 3.0
# Where prices must stay positive, a step removes at most this fraction of one. Any fraction below one would do.
DEEPEST_CUT = 0.5

NOT_STATIONARY = "no prices meet the first-order conditions"
NOT_MAXIMUM = "a firm is not at a maximum of its profit"

# Gives a game's incentives in a block, from its view and the fraction of each price that sellers keep.
IncentivesOf = Callable[[FastView, Array], Incentives]


@dataclass(frozen=True)
class Sellers:
    """What sellers face, by row: they pay `costs` for each unit, keep `retained` of the price, and set those `free`.

    Marginal costs that depend on sales are in `curves`, and add to `costs`.
    """

    costs: Array
    retained: Array
    free: Mask
    curves: CostCurves | None = None

    @classmethod
    def untaxed(cls, costs: Array, curves: CostCurves | None = None) -> "Sellers":
        """Return sellers who keep the whole price, and set every one."""
        return cls(costs, np.ones(len(costs)), np.ones(len(costs), dtype=bool), curves)

    def marginal_costs(self, demand: Demand) -> tuple[Array, Array | None]:
        """Return the marginal costs at this demand's sales, and their derivatives in own shares if they have any."""
        if self.curves is None:
            return self.costs, None
        costs, slopes = self.curves.at(demand.shares)
        return self.costs + costs, slopes

    def margins(self, demand: Demand) -> Array:
        """Return what sellers keep of each price, less marginal cost."""
        return demand.prices * self.retained - self.marginal_costs(demand)[0]


class Equilibrium(NamedTuple):
    """Demand at the prices that the search ended on, and the reason for each market's code where they failed."""

    demand: Demand
    failures: dict[int, str]


def find_equilibrium(incentives_of: IncentivesOf, demand: Demand, sellers: Sellers) -> Equilibrium:
    """Step the free prices from where `demand` has them until each market settles, and then verify every market."""
    blocks = demand.blocks
    for round_number in range(MOST_ROUNDS):
        prices = _TrialPrices(incentives_of, demand, sellers)
        steps = np.zeros(len(demand.table))
        unsettled = []
        for block, step in zip(blocks, demand.map(partial(prices.step, round_number), blocks), strict=True):
            block.scatter(step, steps)
            unsettled.append(block.markets[step.any(axis=1)])
        if not steps.any():
            break
        demand = demand.with_prices(demand.prices + steps)
        blocks = demand.blocks_of(np.concatenate(unsettled))
    return Equilibrium(demand, verify_equilibrium(incentives_of, demand, sellers))


def verify_equilibrium(incentives_of: IncentivesOf, demand: Demand, sellers: Sellers) -> dict[int, str]:
    """Return, by market code, why the demand's prices fail the first-order or the second-order conditions."""
    by_block = demand.map(_TrialPrices(incentives_of, demand, sellers).failures)
    return dict(sorted(failure for failures in by_block for failure in failures.items()))


class _BlockState(NamedTuple):
    """The arguments of a step in one block, each (markets, products). A held price's residual is zero."""

    margins: Array
    residuals: Array
    free: Mask
    cost_slopes: Array | None


class _TrialPrices:
    """The margins and costs at one demand's prices, from which each block takes its step or its verdict."""

    def __init__(self, incentives_of: IncentivesOf, demand: Demand, sellers: Sellers) -> None:
        self.incentives_of = incentives_of
        self.demand = demand
        self.sellers = sellers
        costs, self.cost_slopes = sellers.marginal_costs(demand)
        self.margins = demand.prices * sellers.retained - costs

    def step(self, round_number: int, choices: Choices) -> Array:
        """Return the change in a block's prices. It is zero in a market that has settled, or that cannot go on."""
        incentives, state = self._in_block(choices)
        error = np.abs(state.residuals).max(axis=1, keepdims=True)
        moving = error > SETTLED * (1 + round_number)
        by_newton = _takes_newton_step(moving, error, round_number)
        step = np.zeros(state.margins.shape)
        if (moving & ~by_newton).any():
            step = incentives.distant_step(*state)
        if by_newton.any():
            step = np.where(by_newton, incentives.newton_step(*state), step)
        in_utility = np.abs(np.where(state.free, step * incentives.price_sensitivity, 0)).max(axis=1, keepdims=True)
        step /= np.maximum(in_utility / LONGEST_STEP, 1)
        if self.demand.price_effect.needs_positive_values:
            step = np.maximum(step, -DEEPEST_CUT * np.abs(self.demand.prices[choices.block.rows]))
        moving &= np.isfinite(step).all(axis=1, keepdims=True)
        return np.where(moving & state.free, step, 0)

    def failures(self, choices: Choices) -> dict[int, str]:
        """Return the reason for each of a block's markets that is not in equilibrium."""
        incentives, state = self._in_block(choices)
        stationary = np.abs(state.residuals).max(axis=1) <= VERIFIED
        maximum = incentives.is_maximum(state.margins, state.free, state.cost_slopes)
        markets = choices.block.markets
        failures = dict.fromkeys(markets[~maximum].tolist(), NOT_MAXIMUM)
        return failures | dict.fromkeys(markets[~stationary].tolist(), NOT_STATIONARY)

    def _in_block(self, choices: Choices) -> tuple[Incentives, _BlockState]:
        block = choices.block
        incentives = self.incentives_of(self.demand.view(choices), self.sellers.retained)
        margins = block.gather(self.margins)
        free = self.sellers.free[block.rows] & block.present
        cost_slopes = None if self.cost_slopes is None else block.gather(self.cost_slopes)
        return incentives, _BlockState(margins, np.where(free, incentives.residuals(margins), 0), free, cost_slopes)


def _takes_newton_step(moving: Mask, error: Array, round_number: int) -> Mask:
    """Mark the markets of a block that take Newton's step in this round.

    The Jacobian is computed for the whole block or not at all, so at first it waits until most markets can use it.
    """
    close = moving & (error < NEWTON_WITHIN)
    if round_number < PATIENT_ROUNDS:
        return close & (2 * close.sum() > moving.sum())
    return close & (round_number % NEWTON_EVERY == 0)
