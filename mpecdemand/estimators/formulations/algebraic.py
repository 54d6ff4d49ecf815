"""The algebraic formulation: the MPEC as plain Pyomo expressions, which any solver can take.

Each consumer has a variable for the inclusive value v = log(1 + sum of exp(utility)), so that a choice probability is
one short exponential, exp(utility - v). With nests, each nest has an inclusive value as well.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Var, exp, log, quicksum
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.common.limits import require_memory
from mpecdemand.common.smooth import Smooth
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.effects import Effect
from mpecdemand.demand.responses import View, marginal_utility
from mpecdemand.estimators.formulations.formulation import SHARE_EQUATIONS, Formulation, Statistic, delta_scale
from mpecdemand.estimators.formulations.linear import LinearRows, linear_parts
from mpecdemand.estimators.formulations.logit_expressions import net_utilities, weighted_sum
from mpecdemand.estimators.parameters import row_keys
from mpecdemand.kernel import blocks
from mpecdemand.kernel.generic import Fork, SymbolicLogit, choose, utilities_of
from mpecdemand.kernel.traced import Chosen
from mpecdemand.solver.components.definitions import Definition
from mpecdemand.solver.components.expressions import Coefficients, exponentials, linear_sum, objects
from mpecdemand.solver.components.variables import set_values, values_of

# Past this many products times consumers, building the expressions alone takes minutes.
MOST_CELLS = 1_000_000
# Peak memory for each cell, which is one product and consumer, in Pyomo's expressions, the bridge's graph and IPOPT.
# These are rounded up from the peaks of simulated problems of up to 50,000 cells. The first two are for an exponential
# and its derivatives, and each of the others is what one feature adds.
BYTES_PER_CELL = 3000
BYTES_PER_CELL_AND_TASTE = 400
BYTES_FOR_NESTS = 6000
BYTES_FOR_A_STATISTIC = 800
BYTES_FOR_A_QUANTITY = 4000
# The firms' conditions also cost more for each product in the market, since a sum over a firm enters all of its rows.
BYTES_FOR_SUPPLY = 6000
BYTES_FOR_SUPPLY_AND_RIVAL = 80

REMEDY = "Use fewer markets or nodes, or formulation='reduced'."


def require_small(problem: Problem, with_supply: bool = False, n_statistics: int = 0) -> None:
    """Refuse a problem that is too large to write out, with any supply side and so many survey statistics."""
    sizes = np.diff(problem.table.starts)
    cells = sizes * problem.population.counts
    if cells.sum() > MOST_CELLS:
        raise InputError(
            f"The algebraic formulation would hold {cells.sum():,} exponentials (products times consumers), past the "
            f"limit of {MOST_CELLS:,}. {REMEDY}"
        )
    per_cell = np.full(len(sizes), BYTES_PER_CELL + BYTES_PER_CELL_AND_TASTE * problem.tastes.n_theta, dtype=float)
    per_cell += BYTES_FOR_A_STATISTIC * n_statistics
    if problem.nests is not None:
        per_cell += BYTES_FOR_NESTS
    if with_supply:
        per_cell += BYTES_FOR_SUPPLY + BYTES_FOR_SUPPLY_AND_RIVAL * sizes
    require_memory(float(cells @ per_cell), "The algebraic formulation", REMEDY)


def require_small_quantity(problem: Problem, markets: Indices, n_outputs: int) -> None:
    """Refuse a quantity in these markets that is too large to write out. Each output sums over a market's consumers."""
    sizes = np.diff(problem.table.starts)[markets]
    cells = float(sizes @ problem.population.counts[markets]) * max(1.0, n_outputs / sizes.sum())
    require_memory(cells * BYTES_FOR_A_QUANTITY, "Writing out this quantity", REMEDY)


def single_markets(problem: Problem) -> list[blocks.Block]:
    """Return one block for each market, in order, without padded products or consumers."""
    singles = []
    for stacked in problem.markets.blocks:
        for market in stacked.markets:
            single = stacked.select(stacked.markets == market)
            singles.append(single.trimmed(int(single.present.sum()), problem.population.counts[market]))
    return sorted(singles, key=lambda single: single.markets[0])


class Algebraic(Formulation):
    """Declares `delta`, `inclusive`, `adding_up` and `shares`; with nests, `nest_inclusive` and `nest_adding_up`.

    `markets` holds each market's choices as Pyomo expressions.
    """

    name = "algebraic"

    def declare(self, block: Any, statistic: Statistic) -> Definition:
        problem = self.problem
        require_small(problem)
        keys, singles = row_keys(problem), single_markets(problem)
        self._labels = problem.table.markets.levels.tolist()
        consumers = [(self._labels[s.markets[0]], i) for s in singles for i in range(s.weights.size)]
        block.delta = Var(keys, doc="The mean utilities, `delta`, by market and product.")
        block.inclusive = Var(consumers, doc="The inclusive values, `v`, by market and consumer.")
        block.shares = Constraint(keys, doc=f"The share equations, {SHARE_EQUATIONS}, with `s_j = sum_i w_i P_ij`.")
        block.adding_up = Constraint(consumers, doc="The probabilities `P_ij = exp(u_ij - v_i)` sum to one.")
        if problem.nests is not None:
            members = [
                (self._labels[s.markets[0]], g, i) for s in singles for g in _nests(s) for i in range(s.weights.size)
            ]
            block.nest_inclusive = Var(members, doc="The nests' inclusive values, by market, nest and consumer.")
            block.nest_adding_up = Constraint(members, doc="The probabilities within each nest sum to one.")
        self.delta = list(block.delta.values())
        self.observed = Coefficients(block, "observed", self.inversion.shares, "The observed shares, `S`.")

        declare_choices = self._declare_logit if problem.nests is None else self._declare_nested
        delta = objects(self.delta)
        self.markets = [declare_choices(single, delta[single.rows][..., None]) for single in singles]
        for market in self.markets:
            weights = market.block.weights.ravel().tolist()
            for row, probabilities in zip(market.block.rows[0], market.probabilities[0].tolist(), strict=True):
                block.shares[keys[row]] = log(weighted_sum(weights, probabilities)) == log(self.observed.symbols[row])
        if problem.nests is None:
            self._scale()
        block.statistic = Block(doc=statistic.doc)
        return self.define(block.statistic, statistic)

    def define(self, block: Any, statistic: Statistic) -> Definition:
        if linear_parts(statistic.smooth) is not None:
            return LinearRows(block, self, statistic, self.delta)
        # A nonlinear statistic knows the conditions that define it.
        nonlinear: Any = statistic.smooth
        return nonlinear.declare_conditions(block, self.evaluator, statistic.variables, self.delta)

    @property
    def coefficients(self) -> Sequence[Coefficients]:
        return [self.observed, *super().coefficients]

    def load_inversion(self, inversion: Smooth) -> None:
        super().load_inversion(inversion)
        self.observed.load(self.inversion.shares)

    def settle(self) -> None:
        super().settle()
        theta, delta = values_of(self.evaluator.variables[self.problem.theta]), self.inverted_delta()
        in_markets, in_nests = [], []
        for market in self.markets:
            choices = self.problem.markets.choices(market.block, theta, delta)
            in_markets.append(choices.surplus.ravel())
            if market.block.nests is not None:
                inclusive = choose(market.block, choices.utilities(), [choices.tiers[0].scale])[0].inclusive[0]
                in_nests += [inclusive[rows[0]] for rows in _nests(market.block).values()]
        set_values(self.block.inclusive.values(), np.concatenate(in_markets))
        if in_nests:
            set_values(self.block.nest_inclusive.values(), np.concatenate(in_nests))

    def _coefficients(self, single: blocks.Block) -> np.ndarray:
        """Return each consumer's random coefficients as expressions, as (1, characteristics, consumers)."""
        tastes, theta = self.problem.tastes, objects(self.evaluator.variables[self.problem.theta])
        coefficients = np.empty((1, len(tastes.signs), single.weights.size), dtype=object)
        for k, sign in enumerate(tastes.signs.tolist()):
            indices = np.flatnonzero(tastes.characteristic == k)
            index = objects(linear_sum(row, theta[indices]) for row in single.variables[0, tastes.variable[indices]].T)
            coefficients[0, k] = sign * exponentials(index) if sign else index
        return coefficients

    def _declare_logit(self, single: blocks.Block, delta: np.ndarray) -> Chosen:
        """Return the choices in a market without nests, and declare the rows that define its inclusive values."""
        block, label, theta = self.block, self._labels[single.markets[0]], self.evaluator.variables[self.problem.theta]
        inclusive = [block.inclusive[label, i] for i in range(single.weights.size)]
        coefficients = self._coefficients(single)
        utilities = net_utilities(single.x[0], coefficients[0], delta.ravel().tolist(), inclusive)
        for p, term in self.problem.tastes.pair_terms(single.x, single.pairs):
            utilities = utilities + term[0] * objects([theta[p]])
        if single.log_availability is not None:
            utilities = utilities + single.log_availability[0]
        probabilities = exponentials(utilities)
        for i, inside in enumerate(probabilities.T.tolist()):
            # In logarithms the row is linear in the inclusive value, so Newton's steps meet it sooner.
            block.adding_up[label, i] = log(SumExpression([exp(-inclusive[i]), *inside])) == 0
        return Chosen(single, coefficients, probabilities[None])

    def _scale(self) -> None:
        """Scale the model as the full formulation is, which about halves IPOPT's iterations.

        The three parts go together. Left to the bridge, the rows would be scaled to their gradients in the scaled
        variables, which loosens the cap on infeasibility fifty times. An error in one consumer's row moves the log
        shares by about that consumer's weight, so that is its factor.
        """
        block, factors = self.block, self.block.parent_block().scaling_factor
        factors.update((v, delta_scale(len(self.delta))) for v in (*self.delta, *block.inclusive.values()))
        factors[block.shares] = 1.0
        factors[block.adding_up] = len(self.markets) / len(block.adding_up)

    def _declare_nested(self, single: blocks.Block, delta: np.ndarray) -> Chosen:
        """Return the choices in a market with nests, and declare the rows that define its inclusive values."""
        assert single.nests is not None
        tastes, label = self.problem.tastes, self._labels[single.markets[0]]
        theta, coefficients = objects(self.evaluator.variables[self.problem.theta]), self._coefficients(single)
        utilities = utilities_of(single, tastes, delta, coefficients, lambda p: theta[p : p + 1])
        scale = 1 - theta[tastes.n_tastes + single.nests.rho_index[0, ..., None]]
        levels = choose(single, utilities, [scale], SymbolicLogit(exponentials, partial(self._inclusive, single)))
        nests = _nests(single)
        branches = [rows[0] for rows in nests.values()]
        for i in range(single.weights.size):
            inside = quicksum(levels[-1].branch[0, branches, i])
            self.block.adding_up[label, i] = exp(-self.block.inclusive[label, i]) + inside == 1
            for g, rows in nests.items():
                self.block.nest_adding_up[label, g, i] = quicksum(levels[0].within[0, rows, i]) == 1
        return Chosen.of(single, coefficients, levels)

    def _inclusive(self, single: blocks.Block, values: np.ndarray, fork: Fork, products: Indices) -> np.ndarray:
        """Return the variables for each consumer's inclusive value, of the market or of the nest of these products."""
        label, consumers = self._labels[single.markets[0]], range(single.weights.size)
        if fork.nests is None:
            return objects(self.block.inclusive[label, i] for i in consumers)
        g = next(g for g, rows in _nests(single).items() if rows[0] == products[0])
        return objects(self.block.nest_inclusive[label, g, i] for i in consumers)


def algebraic_choices(demand: Formulation, single: blocks.Block) -> Chosen:
    """Return one market's choices as Pyomo expressions, or as numbers if there are no tastes to estimate."""
    if isinstance(demand, Algebraic):
        return demand.markets[single.markets[0]]
    choices = demand.problem.markets.choices(single, np.empty(0), demand.inverted_delta())
    return Chosen(single, None, choices.probabilities)


def algebraic_view(demand: Formulation, single: blocks.Block, effect: Effect, prices: Array) -> View:
    """Return one market's responses to prices, in the model's variables."""
    chosen, parameters = algebraic_choices(demand, single), objects(demand.evaluator.variables)
    beta, theta = parameters[effect.linear_indices][None, :, None], parameters[demand.problem.theta]
    shares = demand.observed.symbols if isinstance(demand, Algebraic) else demand.inversion.shares
    tastes = demand.problem.tastes
    return View(
        single,
        shares=shares[single.rows][..., None],
        prices=prices[single.rows][..., None],
        marginal=marginal_utility(single, effect, beta, chosen.coefficients, tastes, lambda p: theta[p : p + 1]),
        probabilities=chosen.probabilities,
        deflated=effect.deflates,
        weights=single.weights,
        nests=chosen.nests,
    )


def _nests(single: blocks.Block) -> dict[int, Indices]:
    """Return the products of each of a market's nests, which are numbered from zero."""
    if single.nests is None:
        return {}
    codes = single.nests.codes[0, 0]
    return {g: np.flatnonzero(codes == code) for g, code in enumerate(np.unique(codes))}
