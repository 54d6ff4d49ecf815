"""One market's shares as linear expressions, which are exact wherever the offers are zero or one.

There are two forms. `LogitShares` is for the mixed logit, and `SubsetShares` for any demand and few products. Each
takes the firm's products `own` and their binary variables `offered`, and has `shares`, an expression for each of them.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import ConstraintList, UnitInterval, Var
from scipy.special import logsumexp

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.common.limits import require_memory
from mpecdemand.decisions.setting import MarketDraw
from mpecdemand.kernel.choices import NEVER_CHOSEN
from mpecdemand.solver.components.expressions import linear_sum, objects
from mpecdemand.solver.components.variables import set_values, values_of

# With nests every subset of the firm's products is listed. Twelve products have 4,096, and each more doubles that.
MOST_NESTED_PRODUCTS = 12
# The memory allowed for one product and one consumer: a variable and eight rows, in Pyomo and again in the solver.
# It is a rough figure, which serves only to refuse a model that is far too large before building it.
BYTES_PER_CELL = 20_000
# The tangents added for each consumer. More would tighten the relaxation, but make each of its solves slower.
N_TANGENTS = 5
# They touch where the consumer's total odds are their largest possible value to powers from one down to this. Good
# assortments tend to use the room that they have, so the small totals are left out.
LOWEST_TANGENT_POWER = 0.3
# Stands in for a size of zero in a division, so that a product that takes no room is ranked first.
LEAST_SIZE = 1e-200
# A subset fits a limit if it exceeds it by less than this fraction, which allows for rounding in the sum of sizes.
ROOM_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Knapsack:
    """A limit on the assortment: sizes'offered <= room, with no negative size."""

    sizes: Array
    room: float


def shares_offering(drawn: MarketDraw, offers: np.ndarray) -> Array:
    """Return the market's shares under each row of `offers`. Both are (assortments, products)."""
    choices = drawn.demand.choices()
    rows = choices.block.rows[0]
    columns = np.argsort(rows)
    shares = np.empty(offers.shape)
    with np.errstate(all="ignore"):
        for n, offered in enumerate(offers):
            shares[n] = choices.moved(choices.delta + NEVER_CHOSEN * ~offered[rows]).shares[0, columns]
    return shares


class LogitShares:
    """The mixed logit, in which consumer i buys product j with probability odds[j, i] * offered[j] * elsewhere[i].

    `odds` are against buying a rival's product or nothing, and `elsewhere` is the chance of doing that. The variable
    `product[j, i]` stands for offered[j] * elsewhere[i]. Linear rows force it to that value when the offer is binary.
    """

    def __init__(self, block: Any, drawn: MarketDraw, own: Mask, offered: np.ndarray) -> None:
        self.block = block
        self.offered = offered
        choices = drawn.demand.choices()
        self.weights = drawn.demand.weights(choices)[0, 0]
        n_products = len(offered)
        n_consumers = len(self.weights)
        require_memory(BYTES_PER_CELL * n_products * n_consumers, "The assortment model", "Use fewer consumers.")
        utilities = choices.utilities()[0]
        utility_elsewhere = logsumexp(np.vstack([utilities[~own], np.zeros(n_consumers)]), axis=0)
        self.odds = np.exp(utilities[own] - utility_elsewhere)

        block.elsewhere = Var(
            range(n_consumers), bounds=(0, 1), doc="The chance `e_i` that consumer `i` buys nothing from the firm."
        )
        block.product = Var(range(n_products), range(n_consumers), bounds=(0, 1), doc="The products `z_ji = x_j e_i`.")
        self.elsewhere = objects(block.elsewhere.values())
        self.product = objects(block.product.values()).reshape(n_products, n_consumers)
        block.adding_up = ConstraintList(doc="`e_i + sum_j a_ji z_ji = 1`, where `a_ji` are the odds of buying `j`.")
        block.envelope = ConstraintList(doc="McCormick's rows, which make `z_ji = x_j e_i` where `x_j` is 0 or 1.")
        for i, elsewhere in enumerate(self.elsewhere):
            block.adding_up.add(linear_sum(np.append(self.odds[:, i], 1.0), [*self.product[:, i], elsewhere]) == 1)
        self._add_envelope(block.envelope, *self._largest_odds([]))
        self.shares = [linear_sum(self.weights * odds, row) for odds, row in zip(self.odds, self.product, strict=True)]

    def tighten(self, rows: Any, knapsacks: list[Knapsack]) -> list[Any]:
        """Add to `rows` constraints that every assortment within the limits meets, and that cut off fractional ones.

        Returns the components that they make needless.
        """
        with_product, without_product = self._largest_odds(knapsacks)
        self._add_envelope(rows, with_product, without_product)
        largest = np.maximum(with_product, without_product).max(axis=0, initial=0)
        powers = np.linspace(1, LOWEST_TANGENT_POWER, N_TANGENTS)
        for i, elsewhere in enumerate(self.elsewhere):
            # Each limit, multiplied through by elsewhere[i].
            for knapsack in knapsacks:
                rows.add(linear_sum(np.append(knapsack.sizes, -knapsack.room), [*self.product[:, i], elsewhere]) <= 0)
            # elsewhere = 1 / (1 + odds'offered) is convex, and so lies above its tangent where the denominator is t:
            # t * elsewhere + odds'offered / t >= 2 - 1 / t.
            for t in ((1 + largest[i]) ** powers).tolist():
                rows.add(linear_sum(np.append(self.odds[:, i] / t, t), [*self.offered, elsewhere]) >= 2 - 1 / t)
        return [self.block.envelope]

    def profits(self, margins: Array, offers: Array) -> Array:
        """Return the firm's profit under each row of the (assortments, own products) `offers`."""
        by_consumer = (offers * margins) @ self.odds / (1 + offers @ self.odds)
        return by_consumer @ self.weights

    def settle(self) -> None:
        """Set the other variables to the values that the model's offers give them."""
        offered = values_of(self.offered).round()
        elsewhere = 1 / (1 + offered @ self.odds)
        set_values(self.elsewhere, elsewhere)
        set_values(self.product.ravel(), np.outer(offered, elsewhere).ravel())

    def _largest_odds(self, knapsacks: list[Knapsack]) -> tuple[Array, Array]:
        """Bound each consumer's total odds over the assortments that have product j, and over those that do not.

        Both bounds are (products, consumers).
        """
        total = self.odds.sum(axis=0)
        with_product = np.tile(total, (len(self.odds), 1))
        without_product = total - self.odds
        for knapsack, j in itertools.product(knapsacks, range(len(self.odds))):
            filling = _GreedyFilling(np.delete(self.odds, j, axis=0), np.delete(knapsack.sizes, j))
            with_j = self.odds[j] + filling.largest_total(knapsack.room - knapsack.sizes[j])
            with_product[j] = np.minimum(with_product[j], with_j)
            without_product[j] = np.minimum(without_product[j], filling.largest_total(knapsack.room))
        return with_product, without_product

    def _add_envelope(self, rows: Any, odds_with: Array, odds_without: Array) -> None:
        """Add McCormick's four rows for each `product`, from the range of `elsewhere` with the offer and without it."""
        for (j, i), product in np.ndenumerate(self.product):
            offered = self.offered[j]
            variables = [product, self.elsewhere[i], offered]
            least_with = 1 / (1 + float(odds_with[j, i]))
            least_without = 1 / (1 + float(odds_without[j, i]))
            # These two make it zero if the product is not offered.
            rows.add(product <= offered / (1 + float(self.odds[j, i])))
            rows.add(product >= least_with * offered)
            # These two make it equal `elsewhere` if the product is offered.
            rows.add(linear_sum(np.array([1.0, -1.0, -least_without]), variables) <= -least_without)
            rows.add(linear_sum(np.array([1.0, -1.0, -1.0]), variables) >= -1)


class _GreedyFilling:
    """Each consumer's products in order of odds for their size, which solves the knapsack that allows fractions."""

    def __init__(self, odds: Array, sizes: Array) -> None:
        order = np.argsort(-odds / sizes.clip(LEAST_SIZE)[:, None], axis=0)
        self.odds = np.take_along_axis(odds, order, axis=0)
        self.sizes = sizes[order]

    def largest_total(self, room: float) -> Array:
        """Return, for each consumer, the most odds that fit in `room`. No assortment of whole products has more."""
        room_left = room - self.sizes.cumsum(axis=0) + self.sizes
        fractions = np.where(self.sizes > 0, (room_left / self.sizes.clip(LEAST_SIZE)).clip(0, 1), 1)
        return (self.odds * fractions).sum(axis=0)


class SubsetShares:
    """Any demand, by listing the shares under every subset of the firm's products.

    The variables `subset` are weights on those subsets that sum to one and average to the offers. If the offers are
    binary, only the subset that they describe can have any weight.
    """

    def __init__(self, block: Any, drawn: MarketDraw, own: Mask, offered: np.ndarray) -> None:
        if len(offered) > MOST_NESTED_PRODUCTS:
            raise InputError(
                f"With nests, shares have no linear form, so every assortment is listed. That is done for up to "
                f"{MOST_NESTED_PRODUCTS} products in a market, and this firm has {len(offered)}. Use a fit without "
                "nests."
            )
        self.offered = offered
        self._subsets = np.array(list(itertools.product((0.0, 1.0), repeat=len(offered))))
        block.subset = Var(
            range(len(self._subsets)), domain=UnitInterval, doc="A weight `w_k` on each subset of the firm's products."
        )
        block.adding_up = ConstraintList(doc="`sum_k w_k = 1`, and the weights of the subsets with `j` sum to `x_j`.")
        self._weights = list(block.subset.values())
        block.adding_up.add(linear_sum(np.ones(len(self._subsets)), self._weights) == 1)
        for variable, has_product in zip(offered, self._subsets.T, strict=True):
            block.adding_up.add(linear_sum(has_product, self._weights) == variable)
        offers = np.ones((len(self._subsets), len(own)), dtype=bool)
        offers[:, own] = self._subsets
        self.shares = [linear_sum(by_subset, self._weights) for by_subset in shares_offering(drawn, offers)[:, own].T]

    def tighten(self, rows: Any, knapsacks: list[Knapsack]) -> list[Any]:
        """Add to `rows` a constraint for each limit, that bars the subsets which break it. Nothing becomes needless."""
        for knapsack in knapsacks:
            barred = self._subsets @ knapsack.sizes > knapsack.room * (1 + ROOM_TOLERANCE)
            if barred.any():
                rows.add(linear_sum(1.0 * barred, self._weights) <= 0)
        return []

    def settle(self) -> None:
        """Put all the weight on the subset that the model's offers describe."""
        set_values(self._weights, 1.0 * (self._subsets == values_of(self.offered).round()).all(axis=1))


LinearShares = LogitShares | SubsetShares
