"""The algebraic formulation: plain Pyomo expressions, with one inclusive value for each consumer (and nest)."""

from typing import Any

import numpy as np
from pyomo.core import Block as PyomoBlock
from pyomo.core import Constraint, Var, exp, log, quicksum
from scipy.special import logsumexp

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.common.limits import require_memory
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.responses import View, marginal_utility
from mpecdemand.demand.system import Effect
from mpecdemand.estimators.modeling.expressions import Coefficients, exponentials, linear_sum, matrix_rows, objects
from mpecdemand.estimators.modeling.formulations.demand import Definition, DemandBlock
from mpecdemand.estimators.modeling.formulations.linear import LinearRows
from mpecdemand.estimators.modeling.inversion import Inversion
from mpecdemand.estimators.modeling.statistic import NonlinearStatistic, Statistic
from mpecdemand.estimators.modeling.variables import row_keys, set_values, values_of
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.traced import Chosen

MOST_CELLS = 1_000_000


def require_small(problem: Problem) -> None:
    cells = int(np.diff(problem.table.starts) @ problem.population.counts)
    remedy = "Use fewer markets or nodes, or formulation='reduced'."
    if cells > MOST_CELLS:
        raise InputError(
            f"The algebraic formulation would hold {cells:,} exponentials (products times consumers), past the limit "
            f"of {MOST_CELLS:,}. {remedy}"
        )
    require_memory(cells * (3000 + 400 * problem.tastes.n_theta), "The algebraic formulation", remedy)


def single_markets(problem: Problem) -> list[Block]:
    """One block for each market, in order, without padded products or consumers."""
    singles = []
    for block in problem.markets.blocks:
        for market in block.markets:
            one = block.select(block.markets == market)
            singles.append(one.trimmed(int(one.present.sum()), problem.population.counts[market]))
    return sorted(singles, key=lambda single: single.markets[0])


class Algebraic(DemandBlock):
    """Declares `delta`, `inclusive`, `adding_up` and `shares`; with nests, `nest_inclusive` and `nest_adding_up`."""

    name = "algebraic"

    def _declare(self, statistic: Statistic, outputs: list[Any]) -> Definition:
        block, problem = self.block, self.inversion.problem
        require_small(problem)
        self.problem, self._theta = problem, objects(self.inversion.theta)
        self._labels, keys, singles = problem.table.markets.levels.tolist(), row_keys(problem), single_markets(problem)
        consumers = [(self._labels[s.markets[0]], i) for s in singles for i in range(s.weights.size)]
        block.delta, block.shares = Var(keys), Constraint(keys)
        block.inclusive, block.adding_up = Var(consumers), Constraint(consumers)
        if problem.nests is not None:
            members = [
                (self._labels[s.markets[0]], g, i) for s in singles for g in _nests(s) for i in range(s.weights.size)
            ]
            block.nest_inclusive, block.nest_adding_up = Var(members), Constraint(members)
        self.delta, self.observed = (
            list(block.delta.values()),
            Coefficients(block, "observed", self.inversion.utilities.shares),
        )
        delta = objects(self.delta)
        self.markets = [self._declare_market(single, delta[single.rows[0]]) for single in singles]
        for market in self.markets:
            weights = market.block.weights.ravel().tolist()
            for row, probabilities in zip(market.block.rows[0], market.probabilities[0], strict=True):
                share = quicksum(w * p for w, p in zip(weights, probabilities, strict=True))
                block.shares[keys[row]] = log(share) == log(self.observed.symbols[row])
        block.statistic = PyomoBlock()
        return self.define(block.statistic, statistic, outputs)

    def define(self, block: Any, statistic: Statistic, outputs: list[Any]) -> Definition:
        if isinstance(statistic, NonlinearStatistic):
            return ConditionRows(block, self.inversion, statistic, outputs, self.delta)
        return LinearRows(block, self.inversion, statistic, outputs, self.delta)

    def replace_shares(self, shares: Array) -> None:
        super().replace_shares(shares)
        self.observed.assign(shares)

    @property
    def coefficients(self) -> list[Coefficients]:
        return [self.observed, *super().coefficients]

    def _declare_market(self, single: Block, delta: np.ndarray) -> Chosen:
        tastes, block, label = self.problem.tastes, self.block, self._labels[single.markets[0]]
        consumers = range(single.weights.size)
        coefficients = np.empty((len(tastes.signs), len(consumers)), dtype=object)
        for k, sign in enumerate(tastes.signs.tolist()):
            own = np.flatnonzero(tastes.characteristic == k)
            index = objects(matrix_rows(single.variables[0, tastes.variable[own]].T, self._theta[own]))
            coefficients[k] = sign * exponentials(index) if sign else index
        utilities = delta[:, None] + single.x[0].astype(object) @ coefficients
        for p, term in tastes.pair_terms(single.x, single.pairs):
            utilities = utilities + term[0] * self._theta[p : p + 1]
        if single.barriers is not None:
            utilities = utilities + single.barriers[0]
        inclusive = objects(block.inclusive[label, i] for i in consumers)
        within = scale = None
        if single.nests is None:
            probabilities = branches = exponentials(utilities - inclusive)
        else:
            scale = 1 - self._theta[tastes.n_tastes + single.nests.rho_index[0, 0], None]
            within, probabilities, branches = np.empty_like(utilities), np.empty_like(utilities), []
            for g, rows in _nests(single).items():
                value = objects(block.nest_inclusive[label, g, i] for i in consumers)
                within[rows] = exponentials((utilities[rows] - value) / scale[rows])
                branches.append(exponentials(value - inclusive))
                probabilities[rows] = within[rows] * branches[-1]
                for i in consumers:
                    block.nest_adding_up[label, g, i] = quicksum(within[rows, i]) == 1
            within, scale = within[None], scale[None]
        for i in consumers:
            block.adding_up[label, i] = exp(-inclusive[i]) + quicksum(branch[i] for branch in branches) == 1
        return Chosen(single, coefficients[None], probabilities[None], within, scale)

    def refresh(self) -> None:
        super().refresh()
        theta, delta = values_of(self.inversion.theta), self.inversion.delta()
        choices = [self.problem.markets.choices(market.block, theta, delta) for market in self.markets]
        set_values(self.block.inclusive.values(), np.concatenate([c.surplus.ravel() for c in choices]))
        if self.problem.nests is not None:
            scaled = [(c.block, c.utilities()[0] / c.tiers[0].scale[0], c.tiers[0].scale[0]) for c in choices]
            values = [s[rows[0]] * logsumexp(u[rows], axis=0) for b, u, s in scaled for rows in _nests(b).values()]
            set_values(self.block.nest_inclusive.values(), np.concatenate(values))


def algebraic_choices(demand: DemandBlock, single: Block) -> Chosen:
    """One market's choices as Pyomo expressions, or as numbers if there are no tastes to estimate."""
    if isinstance(demand, Algebraic):
        return demand.markets[single.markets[0]]
    choices = demand.inversion.problem.markets.choices(single, np.empty(0), demand.inversion.delta())
    return Chosen(single, None, choices.probabilities)


def algebraic_view(demand: DemandBlock, single: Block, effect: Effect, prices: Array) -> View:
    inversion, own = demand.inversion, algebraic_choices(demand, single)
    beta = objects(inversion.beta(effect.linear_places))[None, :, None]
    data = demand.observed.symbols if isinstance(demand, Algebraic) else inversion.utilities.shares, prices
    shares, prices = (values[single.rows][..., None] for values in data)
    marginal = marginal_utility(
        single, effect, beta, own.coefficients, inversion.problem.tastes, lambda p: objects([inversion.theta[p]])
    )
    return View(
        single, shares, prices, marginal, own.probabilities, own.within, own.scale, effect.deflators is not None
    )


class ConditionRows(Definition):
    """A nonlinear statistic, by the algebraic conditions that it declares itself."""

    def __init__(
        self, block: Any, inversion: Inversion, statistic: NonlinearStatistic, outputs: list[Any], delta: list[Any]
    ) -> None:
        super().__init__(inversion, statistic, outputs)
        x, beta = inversion.problem.x[:, statistic.places], inversion.beta(statistic.places)
        residuals = [d - linear_sum(row, beta) for d, row in zip(delta, x, strict=True)]
        self._meet_conditions = statistic.declare(block, inversion.xi(statistic.places), residuals, outputs)

    def refresh(self) -> None:
        super().refresh()
        self._meet_conditions(self.inversion.xi(self.statistic.places))


def _nests(single: Block) -> dict[int, Indices]:
    assert single.nests is not None
    codes = single.nests.codes[0, 0]
    return {g: np.flatnonzero(codes == code) for g, code in enumerate(np.unique(codes))}
