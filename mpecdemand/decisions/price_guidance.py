"""What the one solve needs to know about pricing: where to start, what to refuse, and how to tell unbounded profit."""

import itertools

import numpy as np
from pyomo.core import value

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.decisions.price_decision import PriceDecision
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.variables import limits_of, set_values, values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser
from mpecdemand.solver.outcome import Outcome
from mpecdemand.solver.search.plan import SearchPlan
from mpecdemand.solver.search.starts import Starts
from mpecdemand.solver.search.tally import Tally
from mpecdemand.solver.tactics import Approach, Tactics

IPOPT_OPTIONS = {
    # Profit is flat at its peak, so the prices are less exact than it is. Two more digits than usual make up for that.
    "tol": 1e-11,
    # A small barrier that only falls keeps each solve near its start, and so on the peak that it was sent to.
    "mu_init": 1e-4,
    "mu_strategy": "monotone",
    # A sound solve takes tens of iterations. One that chases unbounded profit should end early.
    "max_iter": 200,
}

# Profit is tried at these multiples of the observed margins, in search of a second peak. Each is about twice the last.
SCANNED_MULTIPLES = (1.0, 1.5, 2.5, 4.0, 8.0, 16.0, 40.0)
# Every search starts from these multiples too: one on each side of the observed margins.
STANDARD_MULTIPLES = (2.0, 0.5)
# A random start multiplies all the margins by exp(u), with u uniform on this range, which leans to higher prices,
LOG_MULTIPLE_RANGE = (-1, 2)
# and each margin by a lognormal factor of its own with this spread, which typically halves or doubles it.
LOG_MARGIN_SPREAD = 0.7
# An automatic search ends after this many starts if they disagree, and gives up after this many if all have failed.
# Both are judgements, which trade time against the chance of missing a peak.
MOST_STARTS = 16
MOST_FAILED_STARTS = 6

# Profit counts as unbounded if it still rises when prices are raised by each of these multiples of the margins.
FAR = (1e6, 1e9, 1e12)
# The last rise must exceed this fraction of the objective's size, so that it is not rounding error on a plateau.
LEAST_RISE = 1e-7
# A solve from this many margins above the prices has run away if it ends ten times further out. It is given few
# iterations, since it only has to show its direction.
RUNAWAY_START = 1e4
RUNAWAY_END = 1e5
RUNAWAY_ITERATIONS = 60

UNBOUNDED = (
    "Profit is unbounded: some consumers like higher prices, or cut their spending too little, so it rises with the "
    "price for ever. Cap the prices, or estimate a '-lognormal' price coefficient."
)


class PriceStarts(Starts):
    """Any far peaks along the observed margins, then higher and lower margins, and then random ones.

    Only the firm's prices vary. The taxes and the user's variables start as they are in `centre`.
    """

    def __init__(self, centre: Array, costs: Array, margins: Array, peaks: list[Array], seed: int) -> None:
        super().__init__(centre)
        self._costs = costs
        self._margins = margins
        self._generator = np.random.default_rng(seed)
        self._prices = [*peaks, *(costs + multiple * margins for multiple in STANDARD_MULTIPLES)]
        self._least = 1 + len(self._prices)

    def numbered(self, number: int) -> Array:
        while len(self._prices) < number:
            common = self._generator.uniform(*LOG_MULTIPLE_RANGE)
            separate = LOG_MARGIN_SPREAD * self._generator.standard_normal(len(self._margins))
            self._prices.append(self._costs + self._margins * np.exp(common + separate))
        return _with_prices(self.centre, self._prices[number - 1])

    def suffice(self, tally: Tally) -> bool:
        """Random starts are tried only if the others have failed, or have found several optima."""
        if len(tally.basins) > 1:
            return tally.starts >= MOST_STARTS
        return tally.starts >= (self._least if tally.basins else max(self._least, MOST_FAILED_STARTS))


class PriceSearch(SearchPlan[PriceDecision]):
    """Mixed-logit profit can have several maxima, so prices are solved from several starts."""

    in_place = True

    def starts(self, model: OpenModel[PriceDecision], centre: Array, seed: int) -> PriceStarts:
        costs, margins = model.program.costs_and_margins
        # A few consumers who hardly mind the price can make a second, higher peak, far from the first.
        scanned = [costs + multiple * margins for multiple in SCANNED_MULTIPLES]
        profits = [*(_profit_at(model, _with_prices(centre, prices)) for prices in scanned), -np.inf]
        # A peak at the first two multiples is the one that the standard starts lead to.
        peaks = [scanned[k] for k in range(2, len(scanned)) if profits[k - 1] < profits[k] >= profits[k + 1]]
        return PriceStarts(centre, costs, margins, peaks, seed)

    def complete(self, model: OpenModel[PriceDecision], start: Array) -> None:
        _move_within_bounds(model, start)


class PriceTactics(Tactics[PriceDecision]):
    """An answer counts only if the rivals are at maxima, and if profit does not rise for ever beyond it."""

    lifts_restrictions = True

    def objective_scale(self, model: OpenModel[PriceDecision]) -> float:
        return 1 / model.program.objective_size(model.root)

    def approach(self, model: OpenModel[PriceDecision]) -> Approach:
        model.program.settle()
        return Approach(IPOPT_OPTIONS)

    def objection(self, model: OpenModel[PriceDecision]) -> str | None:
        if all(market.rivals_at_maxima() for market in model.program.markets):
            return None
        return "A rival meets its first-order conditions, but is not at a maximum of its own profit."

    def divergence(self, model: OpenModel[PriceDecision], outcome: Outcome) -> str | None:
        """Look far above the prices that the model holds, and then put it back."""
        if not model.program.unknowns:
            return None
        here = model.values()
        unbounded = _is_unbounded(model, here, model.program.objective_size(model.root))
        model.move_to(here)
        if outcome.converged:
            outcome.point.program.load(outcome.point.x)
        return UNBOUNDED if unbounded else None


def _with_prices(point: Array, prices: Array) -> Array:
    """Return the decision variables' values, with the firm's prices replaced."""
    return np.concatenate([prices, point[len(prices) :]])


def _move_within_bounds(model: OpenModel[PriceDecision], point: Array) -> None:
    """Set the decision variables, with each price moved to the nearest that its bounds allow."""
    prices = model.program.variables
    model.move_to(_with_prices(point, point[: len(prices)].clip(*limits_of(prices))))


def _profit_at(model: OpenModel[PriceDecision], point: Array) -> float:
    """Move to a point, within the bounds, and return the firm's profit there while the rivals' prices stay."""
    _move_within_bounds(model, point)
    try:
        model.program.settle_shares()
    except NumericalError:
        return -np.inf
    return float(value(model.program.criterion))


def _is_unbounded(model: OpenModel[PriceDecision], point: Array, size: float) -> bool:
    """Say whether the objective, of this ordinary size, improves without end as prices rise from a point."""
    _, margins = model.program.costs_and_margins
    prices = point[: len(margins)]

    def raised_by(multiple: float) -> Array:
        return _with_prices(point, prices + multiple * margins)

    # Nearly every model is cleared by this first test, which costs two evaluations of demand.
    if not _profit_at(model, raised_by(FAR[-1])) > _profit_at(model, raised_by(FAR[0])) > 0:
        return False
    if any(_improves_along(model, prices, ray, size) for ray in itertools.chain([margins], np.diag(margins))):
        return True
    # The prices may be tied to variables of the user's, which only a solve can move with them.
    _move_within_bounds(model, raised_by(RUNAWAY_START))
    try:
        outcome = Optimiser(model, {"max_iter": RUNAWAY_ITERATIONS}, objective_scale=1 / size).run()
    except (NumericalError, InputError):  # The second is IPOPT's refusal of a model that was meant for another solver.
        return False
    ran_away = values_of(model.program.variables) > prices + RUNAWAY_END * margins
    return bool(not outcome.point.optimal and ran_away.any())


def _improves_along(model: OpenModel[PriceDecision], prices: Array, ray: Array, size: float) -> bool:
    """Say whether the objective keeps improving far out along a ray of prices, with every restriction met."""
    objective = active_objective(model.root)
    gains = []
    for distance in FAR:
        set_values(model.program.variables, prices + distance * ray)
        try:
            model.program.settle_shares()
        except NumericalError:
            return False
        if any(restriction.is_broken() for restriction in model.restrictions):
            return False
        gains.append(-int(objective.sense) * value(objective))
    return bool(gains[0] < gains[1] < gains[2] - LEAST_RISE * size)
