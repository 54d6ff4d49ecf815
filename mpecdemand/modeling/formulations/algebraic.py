"""The share equations as plain Pyomo expressions, with one inclusive value for each consumer (and nest)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, exp, log, quicksum
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse
from scipy.special import logsumexp

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.common.limits import require_memory
from mpecdemand.kernel.blocks import Block
from mpecdemand.modeling.variables import set_values
from mpecdemand.problem.problem import Problem

MOST_CELLS = 1_000_000
exponentials = np.frompyfunc(exp, 1, 1)


def objects(items: Any) -> np.ndarray:
    """Pyomo objects in an array, which NumPy must not look inside."""
    return np.fromiter(items, dtype=object)


def linear_sum(coefficients: Array, variables: Any, constant: float = 0.0) -> Any:
    terms = [MonomialTermExpression((c, v)) for c, v in zip(coefficients.tolist(), variables, strict=True) if c]
    return LinearExpression([constant, *terms] if constant else terms)


def matrix_rows(matrix: Any, variables: np.ndarray) -> list[Any]:
    """matrix @ variables, for a dense or sparse matrix."""
    rows = sparse.csr_array(matrix)
    spans = zip(rows.indptr, rows.indptr[1:], strict=False)
    return [linear_sum(rows.data[a:b], variables[rows.indices[a:b]]) for a, b in spans]


def require_small(problem: Problem) -> None:
    cells = int(np.diff(problem.table.starts) @ problem.population.counts)
    remedy = "Use fewer markets or nodes, or formulation='reduced'."
    if cells > MOST_CELLS:
        raise InputError(
            f"The algebraic formulation would hold {cells:,} exponentials (products times consumers), past the limit "
            f"of {MOST_CELLS:,}. {remedy}"
        )
    require_memory(cells * (3000 + 400 * problem.tastes.n_theta), "The algebraic formulation", remedy)


@dataclass(frozen=True)
class MarketAlgebra:
    """One market without padding. Arrays hold Pyomo expressions, shaped like the kernel's."""

    block: Block
    coefficients: np.ndarray
    probabilities: np.ndarray
    within: np.ndarray | None
    scale: np.ndarray | None


def single_markets(problem: Problem) -> list[Block]:
    """One block for each market, in order, without padded products or consumers."""
    singles = []
    for block in problem.markets.blocks:
        for market in block.markets:
            one = block.select(block.markets == market)
            j, i = int(one.present.sum()), problem.population.counts[market]
            nests = one.nests and type(one.nests)(one.nests.codes[..., :j], one.nests.rho_index[..., :j])
            arrays = one.rows[:, :j], one.present[:, :j], one.x[:, :j], one.variables[..., :i], one.weights[..., :i]
            singles.append(Block(one.markets, *arrays, nests))
    return sorted(singles, key=lambda single: single.markets[0])


class ShareAlgebra:
    """Declares `inclusive`, `adding_up` and `shares` on a block that has `delta`; with nests, two more."""

    def __init__(self, block: Any, problem: Problem, shares: Array, theta: list[Any], keys: list[Any]) -> None:
        self.problem, self._block, self._theta = problem, block, objects(theta)
        self._labels = problem.table.markets.levels.tolist()
        singles = single_markets(problem)
        consumers = [(self._labels[s.markets[0]], i) for s in singles for i in range(s.weights.size)]
        block.inclusive, block.adding_up, block.shares = Var(consumers), Constraint(consumers), Constraint(keys)
        if problem.nests is not None:
            members = [
                (self._labels[s.markets[0]], g, i) for s in singles for g in _nests(s) for i in range(s.weights.size)
            ]
            block.nest_inclusive, block.nest_adding_up = Var(members), Constraint(members)
        delta = objects(block.delta.values())
        self.markets = [self._declare(single, delta[single.rows[0]]) for single in singles]
        self._keys = keys
        self.match(shares)

    def match(self, shares: Array) -> None:
        for market in self.markets:
            for row, probabilities in zip(market.block.rows[0], market.probabilities[0], strict=True):
                share = quicksum(
                    w * p for w, p in zip(market.block.weights.ravel().tolist(), probabilities, strict=True)
                )
                self._block.shares[self._keys[row]] = log(share) == float(np.log(shares[row]))

    def _declare(self, single: Block, delta: np.ndarray) -> MarketAlgebra:
        tastes, block, label = self.problem.tastes, self._block, self._labels[single.markets[0]]
        consumers = range(single.weights.size)
        coefficients = np.empty((len(tastes.signs), len(consumers)), dtype=object)
        for k, sign in enumerate(tastes.signs.tolist()):
            own = np.flatnonzero(tastes.characteristic == k)
            index = objects(matrix_rows(single.variables[0, tastes.variable[own]].T, self._theta[own]))
            coefficients[k] = sign * exponentials(index) if sign else index
        utilities = delta[:, None] + single.x[0].astype(object) @ coefficients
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
        return MarketAlgebra(single, coefficients[None], probabilities[None], within, scale)

    def refresh(self, theta: Array, delta: Array) -> None:
        """Give the inclusive values the numbers that theta and delta imply."""
        choices = [self.problem.markets.choices(market.block, theta, delta) for market in self.markets]
        set_values(self._block.inclusive.values(), np.concatenate([c.surplus.ravel() for c in choices]))
        if self.problem.nests is not None:
            scaled = [(c.block, c.utilities()[0] / c.tiers[0].scale[0], c.tiers[0].scale[0]) for c in choices]
            values = [s[rows[0]] * logsumexp(u[rows], axis=0) for b, u, s in scaled for rows in _nests(b).values()]
            set_values(self._block.nest_inclusive.values(), np.concatenate(values))


def _nests(single: Block) -> dict[int, Indices]:
    assert single.nests is not None
    codes = single.nests.codes[0, 0]
    return {g: np.flatnonzero(codes == code) for g, code in enumerate(np.unique(codes))}
