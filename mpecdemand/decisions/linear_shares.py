"""One market's shares as linear expressions, which are exact wherever the offers are zero or one."""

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
from mpecdemand.estimators.modeling.expressions import linear_sum, objects
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.kernel.choices import NEVER_CHOSEN

MOST_NESTED_PRODUCTS, BYTES_PER_CELL = 12, 20_000
TANGENTS = 5


@dataclass(frozen=True)
class Knapsack:
    """sizes'offered <= room, with no negative size."""

    sizes: Array
    room: float


def shares_offering(drawn: MarketDraw, offers: np.ndarray) -> Array:
    """The market's shares under each row of `offers`."""
    choices = drawn.demand.choices()
    rows = choices.block.rows[0]
    with np.errstate(all="ignore"):
        return np.array(
            [choices.moved(choices.delta + NEVER_CHOSEN * ~own[rows]).shares[0, np.argsort(rows)] for own in offers]
        )


class LogitShares:
    """Consumer i buys product j with probability odds[j, i] * offered[j] * elsewhere[i].

    `elsewhere` is the chance of buying none of the firm's products, and `product` stands for offered * elsewhere.
    """

    def __init__(self, block: Any, drawn: MarketDraw, own: Mask, offered: np.ndarray) -> None:
        choices = drawn.demand.choices()
        utilities, self.weights = choices.utilities()[0], choices.block.weights[0, 0]
        require_memory(BYTES_PER_CELL * own.sum() * len(self.weights), "The assortment model", "Use fewer consumers.")
        self.odds = np.exp(
            utilities[own] - logsumexp(np.vstack([utilities[~own], np.zeros(len(self.weights))]), axis=0)
        )
        self.block, self.offered, (count, people) = block, offered, self.odds.shape
        block.elsewhere, block.product = (
            Var(range(people), bounds=(0, 1)),
            Var(range(count), range(people), bounds=(0, 1)),
        )
        self.elsewhere, self.product = (
            objects(block.elsewhere.values()),
            objects(block.product.values()).reshape(count, people),
        )
        block.adding_up, block.envelope = ConstraintList(), ConstraintList()
        for i, elsewhere in enumerate(self.elsewhere):
            block.adding_up.add(linear_sum(np.append(self.odds[:, i], 1.0), [*self.product[:, i], elsewhere]) == 1)
        self._envelope(block.envelope, [])
        self.shares = [linear_sum(self.weights * odds, row) for odds, row in zip(self.odds, self.product, strict=True)]

    def _most_odds(self, knapsacks: list[Knapsack]) -> tuple[Array, Array]:
        """The most that each consumer's odds can sum to with each product, and without it."""
        odds = self.odds
        with_it, without = np.broadcast_to(odds.sum(axis=0), odds.shape).copy(), odds.sum(axis=0) - odds
        for knapsack, j in itertools.product(knapsacks, range(len(odds))):
            others, sizes = np.delete(odds, j, axis=0), np.delete(knapsack.sizes, j)
            order = np.argsort(-others / sizes.clip(1e-200)[:, None], axis=0)
            ranked, used = np.take_along_axis(others, order, axis=0), sizes[order]
            for most, room, sure in (
                (with_it, knapsack.room - knapsack.sizes[j], odds[j]),
                (without, knapsack.room, 0),
            ):
                taken = np.where(used > 0, ((room - used.cumsum(axis=0) + used) / used.clip(1e-200)).clip(0, 1), 1)
                most[j] = np.minimum(most[j], sure + (ranked * taken).sum(axis=0))
        return with_it, without

    def _envelope(self, rows: Any, knapsacks: list[Knapsack]) -> None:
        """McCormick's four rows, from the range of `elsewhere` with the product and without it."""
        low_with, low_without = (1 / (1 + most) for most in self._most_odds(knapsacks))
        for (j, i), product in np.ndenumerate(self.product):
            offered, elsewhere, floor = self.offered[j], self.elsewhere[i], float(low_without[j, i])
            rows.add(product <= offered / (1 + float(self.odds[j, i])))
            rows.add(product >= float(low_with[j, i]) * offered)
            rows.add(linear_sum(np.array([1.0, -1.0, -floor]), [product, elsewhere, offered]) <= -floor)
            rows.add(linear_sum(np.array([1.0, -1.0, -1.0]), [product, elsewhere, offered]) >= -1)

    def tighten(self, rows: Any, knapsacks: list[Knapsack]) -> list[Any]:
        """Add rows that every feasible assortment meets, and return the components that they make needless."""
        self._envelope(rows, knapsacks)
        most = np.maximum(*self._most_odds(knapsacks)).max(axis=0, initial=0)
        for i, elsewhere in enumerate(self.elsewhere):
            for knapsack in knapsacks:
                rows.add(linear_sum(np.append(knapsack.sizes, -knapsack.room), [*self.product[:, i], elsewhere]) <= 0)
            # elsewhere = 1 / (1 + odds'offered) is convex, and so lies above its tangents.
            for total in ((1 + most[i]) ** np.linspace(1, 0.3, TANGENTS)).tolist():
                rows.add(
                    linear_sum(np.append(self.odds[:, i] / total, total), [*self.offered, elsewhere]) >= 2 - 1 / total
                )
        return [self.block.envelope]

    def profits(self, margins: Array, offers: Array) -> Array:
        return (offers * margins) @ self.odds / (1 + offers @ self.odds) @ self.weights

    def refresh(self) -> None:
        offered = values_of(self.offered).round()
        set_values(self.elsewhere, elsewhere := 1 / (1 + offered @ self.odds))
        set_values(self.product.ravel(), np.outer(offered, elsewhere).ravel())


class SubsetShares:
    """For any demand: `subset` marks the one set of products on offer, among all that there are."""

    def __init__(self, block: Any, drawn: MarketDraw, own: Mask, offered: np.ndarray) -> None:
        if len(offered) > MOST_NESTED_PRODUCTS:
            raise InputError(
                f"With nests, shares have no linear form, so every assortment is listed. That is done for up to "
                f"{MOST_NESTED_PRODUCTS} products in a market, and this firm has {len(offered)}. Use a fit without "
                "nests."
            )
        self.offered, self._subsets = offered, np.array(list(itertools.product((0.0, 1.0), repeat=len(offered))))
        offers = np.ones((len(self._subsets), len(own)), dtype=bool)
        offers[:, own] = self._subsets
        block.subset, block.adding_up = Var(range(len(offers)), domain=UnitInterval), ConstraintList()
        self._marks = list(block.subset.values())
        block.adding_up.add(linear_sum(np.ones(len(offers)), self._marks) == 1)
        for variable, holding in zip(offered, self._subsets.T, strict=True):
            block.adding_up.add(linear_sum(holding, self._marks) == variable)
        self.shares = [linear_sum(row, self._marks) for row in shares_offering(drawn, offers)[:, own].T]

    def tighten(self, rows: Any, knapsacks: list[Knapsack]) -> list[Any]:
        for knapsack in knapsacks:
            if (barred := self._subsets @ knapsack.sizes > knapsack.room * (1 + 1e-9)).any():
                rows.add(linear_sum(1.0 * barred, self._marks) <= 0)
        return []

    def refresh(self) -> None:
        set_values(self._marks, 1.0 * (self._subsets == values_of(self.offered).round()).all(axis=1))
