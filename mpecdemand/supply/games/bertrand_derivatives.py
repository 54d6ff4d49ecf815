"""The fast form of Bertrand's conditions as a function of the parameters, for the supply side of an estimator.

In the mixed logit, with consumer weights w and marginal utilities a, the residual of product j is

    1 + (the sum over consumers i of w[i] * a[j, i] * P[j, i] * (margin[j] - expected[f, i])) / share[j],

where expected[f, i] is the sum over k of W[f, k] * margin[k] * P[k, i]: the margin that j's price setter f expects
from consumer i. So all that is needed are sums by firm, and no array has parameters, products and consumers at once.
With shares of expenditure, each margin here is over its price, the sum is times price[j], and a term that is linear
in the margins is added.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.threads import map_blocks
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.fast_view import FastView
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import LogitChoices
from mpecdemand.kernel.factorisation import diagonal
from mpecdemand.kernel.markets import Markets
from mpecdemand.kernel.mean_utilities import UtilityAdjoint
from mpecdemand.kernel.sums import Groups, LogitSums
from mpecdemand.kernel.tape import Traced
from mpecdemand.kernel.traced import Trace
from mpecdemand.supply.conditions import StatesConditions
from mpecdemand.supply.derivatives import ConditionDerivatives, MarginInputs, traced_margins
from mpecdemand.supply.ownership import Ownership
from mpecdemand.supply.systems import Systems, SystemStack

# Firms' systems are stacked with those up to this many times their size. A larger ratio means more padding, and a
# smaller one more passes through Python.
STACKED_SIZE_RATIO = 2.5


@dataclass(frozen=True)
class _Setters:
    """The groups of a block's products that sums are taken over."""

    weighted: Groups  # For each price setter, the weights W that it puts on every product's profit.
    members: Groups  # For each price setter, the products whose prices it sets.
    everyone: Groups  # One group with all of a market's products.
    of_product: Indices  # Each product's setter, with both flattened over markets.

    @classmethod
    def of(cls, ownership: Ownership, block: Block) -> "_Setters":
        codes = ownership.setters(block)
        markets = np.arange(len(block.rows))[:, None]
        first_products = np.stack([products[:, 0] for products in ownership.portfolios(block)], axis=1)
        n_setters = first_products.shape[1]
        setter = (codes[:, None] == codes[markets, first_products][..., None]).argmax(axis=1)
        members = (setter[:, None] == np.arange(n_setters)[:, None]) & block.present[:, None]
        # A market with fewer setters than the most has empty groups.
        weights = ownership.matrix(block)[markets, first_products] * members.any(axis=2, keepdims=True)
        return cls(
            weighted=Groups.of(weights),
            members=Groups.of(1.0 * members),
            everyone=Groups.of(1.0 * block.present[:, None]),
            of_product=(setter + n_setters * markets).ravel(),
        )


class _PriceTerm(NamedTuple):
    """One term of marginal utility: a value for each product, times a sum of some coefficients."""

    column: Array  # (rows,)
    linear: Array  # One for each of the price's betas that is in the sum, and otherwise zero.
    random: Array  # Likewise for every random coefficient.


class _BlockTape(NamedTuple):
    """The start of one block's tape."""

    trace: Trace
    kappa: list[Traced]
    sums: LogitSums
    # The terms of w * a: each has a (markets, products) column and a traced (markets, 1, consumers) factor.
    terms: list[tuple[Array, Traced]]


class BertrandDerivatives(ConditionDerivatives):
    """Gives what `ConditionDerivatives` does from the conditions in `bertrand.py`.

    With nests or pair terms the formula above does not hold, and the derivatives are traced from those conditions.
    """

    def __init__(self, conduct: StatesConditions, markets: Markets, effect: Effect) -> None:
        super().__init__(conduct, markets, effect)
        self._n_cached = markets.n_cached
        self._is_mixed_logit = self.blocks[0].nests is None and not markets.tastes.pairs
        self._deflators = effect.values if effect.deflates else np.ones(len(effect.values))
        self._weights: dict[int, Array] = {}
        self._stacked_firms: dict[int, list[tuple[Indices, Mask]]] = {}
        if self._is_mixed_logit:
            self._setters = [_Setters.of(conduct.ownership, block) for block in self.blocks]
            self._terms = _price_terms(effect, len(markets.tastes.signs))

    def systems(self, at: MarginInputs, b: int) -> Systems:
        view = FastView.of(at.inverted.choices(b), self.effect, at.beta)
        is_by_firm = self.conduct.ownership.is_selfish and not len(at.kappa) and not view.nests and not view.deflated
        return self._systems_by_firm(view, b) if is_by_firm else self._systems_by_market(view, b, at.kappa)

    def jacobian(self, at: MarginInputs, margins: Array) -> Array:
        if not self._is_mixed_logit:
            return super().jacobian(at, margins)
        _ = at.inverted.theta_jacobian  # Computed here, once, and not by each thread.
        per_share = margins / self._deflators
        pieces = map_blocks(lambda b: self._block_jacobian(at, b, per_share), range(len(self.blocks)))
        return at.inverted.markets.stack(pieces) * (self._deflators / at.inverted.shares)[:, None]

    def hessian(
        self, at: MarginInputs, multipliers: Array, margins: Array, margin_jacobian: Array
    ) -> tuple[Array, Any]:
        if not self._is_mixed_logit:
            return super().hessian(at, multipliers, margins, margin_jacobian)
        _ = at.inverted.theta_jacobian  # Computed here, once, and not by each thread.
        on_sums = multipliers * self._deflators / at.inverted.shares
        per_share = margins / self._deflators
        per_share_jacobian = margin_jacobian / self._deflators[:, None]

        def in_block(b: int) -> tuple[Array, UtilityAdjoint]:
            return self._block_hessian(at, b, on_sums, per_share, per_share_jacobian)

        hessians, adjoints = zip(*map_blocks(in_block, range(len(self.blocks))), strict=True)
        return np.sum(hessians, axis=0), sum(adjoints, UtilityAdjoint())

    def _systems_by_market(self, view: FastView, b: int, kappa: Array) -> Systems:
        block = view.block
        weights = self._weights.get(b)
        if weights is None:
            weights = self.conduct.ownership.matrix(block)
            if b < self._n_cached:
                self._weights[b] = weights
        if len(kappa):
            weights = weights + kappa[0] * (1 - weights)
        matrices = view.jacobian.mT * weights
        matrices /= view.quantities
        diagonal(matrices)[:] -= block.absent
        return Systems.by_market(block, matrices, view.present, diagonal(matrices) < 0)

    def _systems_by_firm(self, view: FastView, b: int) -> Systems:
        """Make a small system for each firm, whose conditions involve no other's margins."""
        block = view.block
        if b not in self._stacked_firms:
            self._stacked_firms[b] = _stack_firms(self.conduct.ownership.setters(block))
        n_consumers = view.probabilities.shape[2]
        probabilities = view.probabilities.reshape(-1, n_consumers)
        weighted = view.weighted.reshape(-1, n_consumers)
        slopes_down = np.ones(block.rows.size, dtype=bool)
        stacks = []
        for products, real in self._stacked_firms[b]:
            of_firms = weighted[products]
            matrices = of_firms @ probabilities[products].mT
            diagonal(matrices)[:] -= of_firms.sum(axis=2)
            matrices *= (real / -view.shares.ravel()[products])[..., None] * real[:, None]
            diagonal(matrices)[:] -= ~real
            slopes_down[products[real]] = diagonal(matrices)[real] < 0
            stacks.append(SystemStack(products, real, matrices))
        return Systems.of(stacks, view.present, slopes_down.reshape(block.rows.shape))

    def _start_tape(self, at: MarginInputs, b: int) -> _BlockTape:
        choices = at.inverted.choices(b)
        assert isinstance(choices, LogitChoices)
        block = choices.block
        trace, kappa = at.trace()
        coefficients = trace.coefficients(block)
        terms = []
        for term in self._terms:
            coefficient = term.linear[None, None] @ trace.beta + term.random[None, None] @ coefficients
            terms.append((block.gather(term.column), coefficient * trace.weights(block)))
        sums = LogitSums(trace.tape, at.theta_indices, choices, at.inverted.directions(b))
        return _BlockTape(trace, kappa, sums, terms)

    def _expected_margins(self, tape: _BlockTape, b: int, factors: Array, traced_factors: Traced | None) -> Traced:
        """Return expected[f, i], as (markets, setters, consumers). The margins are the product of the two factors."""
        expected = tape.sums.over(self._setters[b].weighted, factors, traced_factors)
        if not tape.kappa:
            return expected
        of_industry = tape.sums.over(self._setters[b].everyone, factors, traced_factors)
        return expected + (of_industry - expected) * tape.kappa[0]

    def _block_jacobian(self, at: MarginInputs, b: int, margins: Array) -> Array:
        """Differentiate each product's sum over consumers, by the product rule over its three factors."""
        tape = self._start_tape(at, b)
        block = self.blocks[b]
        probabilities = tape.sums.choices.probabilities
        n_consumers = probabilities.shape[2]
        setter = self._setters[b].of_product
        margins = block.gather(margins)
        expected = self._expected_margins(tape, b, margins, None)
        gains = margins[..., None] - expected.value.reshape(-1, n_consumers)[setter].reshape(probabilities.shape)
        gains *= probabilities
        marginal: Any = sum(_thin(column, block) * factor.value for column, factor in tape.terms)
        # Through the probabilities P[j, i].
        jacobian = tape.sums.by_product(gains * marginal)
        # Through the marginal utilities.
        for column, factor in tape.terms:
            jacobian += column[..., None] * (gains @ np.moveaxis(factor.tangent[:, :, 0], 0, -1))
        # Through the expected margins, one parameter at a time to keep the arrays small.
        weighted = (probabilities * marginal).reshape(-1, n_consumers)
        for p, tangent in enumerate(expected.tangent):
            jacobian[..., p] -= np.vecdot(weighted, tangent.reshape(-1, n_consumers)[setter]).reshape(margins.shape)
        tape.trace.tape.steps.clear()  # The tape and its steps refer to each other.
        return jacobian

    def _block_hessian(
        self, at: MarginInputs, b: int, multipliers: Array, margins: Array, margin_jacobian: Array
    ) -> tuple[Array, UtilityAdjoint]:
        """Trace multipliers'(the sums over consumers) as sums by firm, and run the tape backward."""
        tape = self._start_tape(at, b)
        block = self.blocks[b]
        setters = self._setters[b]
        traced = traced_margins(tape.trace, block, margins, margin_jacobian)
        multipliers = block.gather(multipliers)
        expected = self._expected_margins(tape, b, 1 - block.absent, traced)
        total: Any = 0.0
        for column, factor in tape.terms:
            earned = tape.sums.over(setters.everyone, multipliers * column, traced)
            forgone = tape.sums.over(setters.members, multipliers * column).dot(expected)
            total = total + (earned - forgone) * factor
        hessian, gradient = tape.sums.backward(total, np.ones((1, 1, 1)))
        return hessian, at.inverted.utility_adjoint(b, gradient) if len(at.theta) else UtilityAdjoint()


def _price_terms(effect: Effect, n_characteristics: int) -> list[_PriceTerm]:
    """Write marginal utility with as few terms as possible, by adding up the coefficients of equal columns.

    With a linear and a random term in the price, both columns are all ones, and there is one term.
    """
    terms: list[_PriceTerm] = []
    n_linear = len(effect.linear_indices)
    for c, column in enumerate(np.hstack([effect.linear[1], effect.random[1]]).T):
        term = next((term for term in terms if np.array_equal(term.column, column)), None)
        if term is None:
            term = _PriceTerm(column.copy(), np.zeros(n_linear), np.zeros(n_characteristics))
            terms.append(term)
        if c < n_linear:
            term.linear[c] = 1.0
        else:
            term.random[effect.random_indices[c - n_linear]] = 1.0
    return terms


def _thin(column: Array, block: Block) -> Array:
    """Return a (markets, products) column as (markets, products, 1), or as (markets, 1, 1) if that says as much."""
    is_common = (column == column[:, :1] * block.present).all()
    return (column[:, :1] if is_common else column)[..., None]


def _stack_firms(setters: Indices) -> list[tuple[Indices, Mask]]:
    """Group a block's firms by size, and return the `products` and `real` of a `SystemStack` for each group."""
    products = np.flatnonzero(setters >= 0)
    markets = products // setters.shape[1]
    firms = markets * (setters.max() + 1) + setters.ravel()[products]
    products = products[np.argsort(firms, kind="stable")]
    sizes = np.unique(firms, return_counts=True)[1]
    starts = np.cumsum(sizes) - sizes
    size_classes = np.floor(np.log(sizes) / np.log(STACKED_SIZE_RATIO))
    stacks = []
    for size_class in np.unique(size_classes):
        chosen = size_classes == size_class
        offsets = np.arange(sizes[chosen].max())
        real = offsets < sizes[chosen, None]
        stacks.append((products[starts[chosen, None] + offsets * real], real))
    return stacks
