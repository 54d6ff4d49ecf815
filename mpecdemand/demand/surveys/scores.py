"""Conlon and Gortmaker's optimal micro moments: the mean score of a choice given demographics, at a first fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.limits import require_memory
from mpecdemand.data import formulas
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.names import Names
from mpecdemand.demand.surveys.rows import CHOICE, SECOND_CHOICE, Rows
from mpecdemand.kernel.blocks import Block, Nests, blocks_of
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.kernel.markets import block_choices
from mpecdemand.kernel.second_choices import all_probabilities, second_choice_terms
from mpecdemand.kernel.traced import Trace, in_small_blocks

MOST_NODES = 48  # Any function of what is observed makes a valid moment, so a rough integral costs only efficiency.


class ScoreNames(Names):
    """Adds the names score[parameter]. `groups` are those removed for a second choice, if there is one."""

    def __init__(
        self, problem: Problem, outside: Mapping[str, float], at: Mapping[str, float], groups: Indices | None
    ) -> None:
        parameters = problem.parameters[problem.theta]
        if problem.population.pairs is not None:
            raise InputError("Scores need every term of utility in the survey's rows, and those by pair are not there.")
        if not isinstance(at, Mapping) or (missing := [p.name for p in parameters if p.name not in at]):
            raise InputError(
                f"scores must give a value to {listing(missing if isinstance(at, Mapping) else ['each taste'])}."
            )
        self._theta, self._groups = np.array([at[p.name] for p in parameters], dtype=float), groups
        # At a sigma of zero the score vanishes.
        moving = [not (p.is_spread and abs(at[p.name]) < 1e-3 * p.unit) for p in parameters]
        self.scores = {f"score[{p.name}]": q for q, p in enumerate(parameters) if moving[q]}
        utilities = MeanUtilities(problem.markets, problem.shares)
        self._delta, self._directions = utilities(self._theta), utilities.jacobian(self._theta)
        self._of_agents: dict[int, tuple[Indices, Array]] = {}
        super().__init__(problem, outside)

    def axes(self, name: str) -> str:
        return super().axes(name) if name not in self.scores else "ij" if self._groups is None else "ijk"

    def on(self, block: Block, name: str) -> Array:
        if name not in self.scores:
            return super().on(block, name)
        width = block.rows.shape[1] + 1
        values = np.zeros((len(block.markets), width, 1 if self._groups is None else width, block.weights.shape[2]))
        for t, market in enumerate(block.markets.tolist()):
            agents, scores = self._in_market(market)
            own = 0 if block.agents is None else np.searchsorted(agents, block.agents[t % len(block.agents)])
            size = int(block.present[t].sum()) + 1
            values[t, :size, :size] = scores[self.scores[name], :size, :size][..., np.atleast_1d(own)]
        return values

    def of_rows(self, rows: Rows) -> dict[str, Array]:
        problem, values = self.problem, np.zeros((len(self._theta), len(rows.table)))
        demographics = formulas.evaluate(problem.taste_model.demographics, rows.table).T
        demographics = np.vstack([demographics, np.ones((int(problem.tastes.signs.any()), len(rows.table)))])
        choices = [rows.chosen(CHOICE), *([] if self._groups is None else [rows.chosen(SECOND_CHOICE)])]
        for market in np.unique(rows.markets).tolist():
            own, block = np.flatnonzero(rows.markets == market), self._block(market)
            kinds, which = np.unique(demographics[:, own], axis=1, return_inverse=True)
            places = {row: place + 1 for place, row in enumerate(block.rows[0, block.present[0]].tolist())} | {-1: 0}
            first, *second = ([places[row] for row in chosen[own].tolist()] for chosen in choices)
            values[:, own] = self._scores(block, kinds)[:, first, second[0] if second else 0, which.ravel()]
        return {name: values[q] for name, q in self.scores.items()}

    def _block(self, market: int) -> Block:
        return blocks_of(self.problem.markets.blocks, np.array([market]))[0]

    def _in_market(self, market: int) -> tuple[Indices, Array]:
        if market not in self._of_agents:
            block = self._block(market)
            agents, first = np.unique(
                np.zeros(1, dtype=int) if block.agents is None else block.agents[0], return_index=True
            )
            self._of_agents[market] = (
                agents,
                self._scores(block, block.variables[0, self.problem.population.n_nodes :][:, first]),
            )
        return self._of_agents[market]

    def _scores(self, market: Block, demographics: Array) -> Array:
        """As (parameters, first, second, people). Each person is treated as a market, whose consumers are nodes."""
        problem, count, width = self.problem, demographics.shape[1], market.rows.shape[1] + 1
        shape = len(self._theta), width, 1 if self._groups is None else width, count
        require_memory(
            8.0 * np.prod(shape) * len(problem.table.markets.levels),
            "The scores",
            "Use fewer agents, or leave out second_choice.",
        )
        n_nodes, reached = problem.population.n_nodes, np.cumsum(market.weights[0, 0].clip(0))
        picks = np.arange(MOST_NODES if n_nodes else 1)
        picked = np.searchsorted(reached, (picks + (picks * 0.6180339887 + 0.5) % 1) / len(picks) * reached[-1])
        nodes = np.broadcast_to(market.variables[0, :n_nodes][:, picked], (count, n_nodes, len(picks)))
        variables = np.concatenate([nodes, np.repeat(demographics.T[..., None], len(picks), axis=2)], axis=1)
        same = np.zeros(count, dtype=int)
        nests = market.nests and Nests(market.nests.codes[:, same], market.nests.rho_index[:, same])
        people = Block(
            np.arange(count),
            market.rows[same],
            market.present[same],
            market.x[same],
            variables,
            np.ones((count, 1, len(picks))),
            nests,
        )
        pieces = [self._of_people(own) for own in in_small_blocks([people], len(self._theta))]
        return np.moveaxis(np.concatenate(pieces, axis=1), 1, -1)

    def _of_people(self, block: Block) -> Array:
        tastes, delta, directions = self.problem.tastes, block.gather(self._delta), block.gather(self._directions)
        if self._groups is None:
            choices = block_choices(block, tastes, self._theta, delta)
            slopes = choices.theta_jacobian() + choices.jacobian() @ directions
            values = np.concatenate([choices.outside, choices.shares], axis=1)[..., None]
            tangent = np.moveaxis(np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1), -1, 0)[
                ..., None
            ]
        else:
            trace = Trace(tastes, np.empty(0), self._theta, True)
            probabilities = all_probabilities(chosen := trace.choices(block, delta, directions))
            terms = second_choice_terms(chosen, probabilities, self._groups[block.rows])
            joint: Any = sum((factor @ probabilities.mT) * allowed for factor, allowed in terms)
            values, tangent = joint.value, joint.tangent
            trace.tape.steps.clear()
        return np.divide(tangent, values, out=np.zeros(tangent.shape), where=values > 1e-200)
