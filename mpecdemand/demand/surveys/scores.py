"""Conlon and Gortmaker's optimal micro moments: the mean score of a choice given demographics, at a first fit.

A respondent's score for a parameter is

    d log P(choice | demographics) / d theta,

where the probability is integrated over the unobserved tastes, delta moves with theta so as to hold the market shares,
and the choice includes the second choice if the survey has one. The scores are computed once, at the first fit. After
that each is a fixed function of the outcome, like any column, and its mean is matched like any other statistic.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.limits import require_memory
from mpecdemand.data import formulas
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.names import Names
from mpecdemand.demand.surveys.rows import CHOICE, SECOND_CHOICE, SurveyRows
from mpecdemand.kernel.blocks import Block, Nests, blocks_of
from mpecdemand.kernel.markets import block_choices
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.kernel.second_choices import all_probabilities, second_choice_terms
from mpecdemand.kernel.traced import Trace, in_small_blocks

# The number of nodes that integrate over one person's unobserved tastes. Any function of what is observed makes a
# valid moment, so a rough integral costs only efficiency, whereas the time grows in proportion to the nodes.
N_NODES = 48

# The fractional part of the golden ratio. Its multiples, modulo one, spread evenly and have no period.
GOLDEN_FRACTION = 0.6180339887

# At a sigma of zero its score vanishes, since the nodes are symmetric, and the moment would be empty. So a sigma gets
# no score if it is below this fraction of its natural unit.
LEAST_SIGMA = 1e-3

# An outcome that is less likely than this is impossible or has underflowed. Its score is zero, in place of 0 / 0.
LEAST_PROBABILITY = 1e-200


class ScoreNames(Names):
    """The usual names, and also "score[parameter]" for each nonlinear parameter.

    `at` gives the parameters' values at the first fit, by name. `groups` is `SurveyDesign.groups` if the survey has
    second choices, and otherwise None. The attribute `scores` maps each new name to its parameter's index in theta.
    """

    def __init__(
        self, problem: Problem, outside: Mapping[str, float], at: Mapping[str, float], groups: Indices | None
    ) -> None:
        parameters = problem.parameters[problem.theta]
        if problem.population.pairs is not None:
            raise InputError("Scores need every term of utility in the survey's rows, and those by pair are not there.")
        if not isinstance(at, Mapping):
            raise InputError("scores must give a value to each taste.")
        if missing := [parameter.name for parameter in parameters if parameter.name not in at]:
            raise InputError(f"scores must give a value to {listing(missing)}.")

        self.scores = {
            f"score[{parameter.name}]": index
            for index, parameter in enumerate(parameters)
            if not (parameter.is_spread and abs(at[parameter.name]) < LEAST_SIGMA * parameter.unit)
        }
        self._theta = np.array([at[parameter.name] for parameter in parameters], dtype=float)
        self._groups = groups
        inverted = MeanUtilities(problem.markets, problem.shares).at(self._theta)
        self._delta = inverted.value
        self._delta_jacobian = inverted.theta_jacobian
        self._by_market: dict[int, tuple[Indices, Array]] = {}
        super().__init__(problem, outside)  # This comes last because it calls `axes`, which needs `scores`.

    def axes(self, name: str) -> str:
        if name not in self.scores:
            return super().axes(name)
        return "ij" if self._groups is None else "ijk"

    def on(self, block: Block, name: str) -> Array:
        if name not in self.scores:
            return super().on(block, name)
        values = np.zeros((len(block.markets), *self._choice_shape(block), block.weights.shape[2]))
        for t, market in enumerate(block.markets.tolist()):
            agents, scores = self._of_agents(market)
            # The consumers that come from one agent differ only in their nodes, so they have the same scores.
            which = np.zeros(1, dtype=int) if block.agents is None else np.searchsorted(agents, block.agents[t])
            n_choices = int(block.present[t].sum()) + 1
            values[t, :n_choices, :n_choices] = scores[self.scores[name], :n_choices, :n_choices][..., which]
        return values

    def of_rows(self, rows: SurveyRows) -> dict[str, Array]:
        """Return each score's value for each of the survey's respondents, by the score's name."""
        problem = self.problem
        n_rows = len(rows.table)
        demographics = formulas.evaluate(problem.taste_model.demographics, rows.table).T
        if problem.tastes.signs.any():  # A lognormal coefficient's mu multiplies a last variable of ones.
            demographics = np.vstack([demographics, np.ones((1, n_rows))])
        first_rows = rows.chosen(CHOICE)
        second_rows = None if self._groups is None else rows.chosen(SECOND_CHOICE)

        values = np.zeros((len(self._theta), n_rows))
        for market in np.unique(rows.markets).tolist():
            block = self._block(market)
            respondents = np.flatnonzero(rows.markets == market)
            distinct, which = np.unique(demographics[:, respondents], axis=1, return_inverse=True)
            first = _choice_indices(block, first_rows[respondents])
            second = 0 if second_rows is None else _choice_indices(block, second_rows[respondents])
            values[:, respondents] = self._scores(block, distinct)[:, first, second, which.ravel()]
        return {name: values[index] for name, index in self.scores.items()}

    def _block(self, market: int) -> Block:
        """Return a block of this one market."""
        return blocks_of(self.problem.markets.blocks, np.array([market]))[0]

    def _choice_shape(self, block: Block) -> tuple[int, int]:
        """Return the lengths of the axes of first and second choices."""
        n_choices = block.rows.shape[1] + 1
        return n_choices, 1 if self._groups is None else n_choices

    def _of_agents(self, market: int) -> tuple[Indices, Array]:
        """Return a market's rows of the agents table, sorted, and their `_scores`. Both are computed once and kept."""
        if market not in self._by_market:
            block = self._block(market)
            agent_of_consumer = np.zeros(1, dtype=int) if block.agents is None else block.agents[0]
            agents, first_consumers = np.unique(agent_of_consumer, return_index=True)
            demographics = block.variables[0, self.problem.population.n_nodes :][:, first_consumers]
            self._by_market[market] = agents, self._scores(block, demographics)
        return self._by_market[market]

    def _scores(self, market: Block, demographics: Array) -> Array:
        """Return the scores of people in one market, as (parameters, first choices, second choices, people).

        `demographics` is (variables, people).
        """
        shape = len(self._theta), *self._choice_shape(market), demographics.shape[1]
        n_markets = len(self.problem.table.markets.levels)  # The scores of all of them will be kept, at 8 bytes each.
        require_memory(8.0 * np.prod(shape) * n_markets, "The scores", "Use fewer agents, or leave out second_choice.")
        people = _people_as_markets(market, demographics, self.problem.population.n_nodes)
        pieces = [self._of_people(block) for block in in_small_blocks([people], len(self._theta))]
        return np.moveaxis(np.concatenate(pieces, axis=1), 1, -1)

    def _of_people(self, people: Block) -> Array:
        """Return the scores in a block from `_people_as_markets`, as (parameters, people, first, second choices)."""
        if self._groups is None:
            probabilities, derivatives = self._first_choices(people)
        else:
            probabilities, derivatives = self._both_choices(people, self._groups)
        scores = np.zeros(derivatives.shape)
        return np.divide(derivatives, probabilities, out=scores, where=probabilities > LEAST_PROBABILITY)

    def _first_choices(self, people: Block) -> tuple[Array, Array]:
        """Return each choice's probability, as (people, choices, 1), and its derivatives, with the parameters first.

        The probabilities are only proportional to the true ones, which is enough for a score.
        """
        choices = block_choices(people, self.problem.tastes, self._theta, people.gather(self._delta))
        probabilities = np.concatenate([choices.outside, choices.shares], axis=1)
        inside = choices.theta_jacobian() + choices.jacobian() @ people.gather(self._delta_jacobian)
        jacobian = np.concatenate([-inside.sum(axis=1, keepdims=True), inside], axis=1)
        return probabilities[..., None], np.moveaxis(jacobian, -1, 0)[..., None]

    def _both_choices(self, people: Block, groups: Indices) -> tuple[Array, Array]:
        """Return what `_first_choices` does, but for pairs of choices, as (people, first choices, second choices)."""
        trace = Trace(self.problem.tastes, np.empty(0), self._theta, True)
        chosen = trace.choices(people, people.gather(self._delta), people.gather(self._delta_jacobian))
        probabilities = all_probabilities(chosen)
        terms = second_choice_terms(chosen, probabilities, groups[people.rows])
        joint: Any = sum((factor @ probabilities.mT) * allowed for factor, allowed in terms)
        trace.tape.steps.clear()  # No backward pass follows.
        return joint.value, joint.tangent


def _choice_indices(market: Block, rows: Indices) -> list[int]:
    """Turn rows of the problem, with -1 for the outside good, into indices on a one-market block's axis of choices."""
    choices = [-1, *market.rows[0, market.present[0]].tolist()]
    index_of = {row: index for index, row in enumerate(choices)}
    return [index_of[row] for row in rows.tolist()]


def _people_as_markets(market: Block, demographics: Array, n_dimensions: int) -> Block:
    """Return a block with a copy of one market for each person, whose consumers are that person's possible tastes.

    The consumers of a copy all have the person's `demographics`, and differ in their `n_dimensions` nodes. Each has a
    weight of one, so the copy's shares are proportional to the person's choice probabilities.
    """
    n_people = demographics.shape[1]
    count = N_NODES if n_dimensions else 1

    # The nodes are a sample of the market's own: one from each of `count` equal slices of the cumulative weight. The
    # position within the slice varies, so that the sample is not in step with a grid that repeats for each agent.
    cumulative = np.cumsum(market.weights[0, 0].clip(0))
    slices = np.arange(count)
    positions = (slices * GOLDEN_FRACTION + 0.5) % 1
    picked = np.searchsorted(cumulative, (slices + positions) / count * cumulative[-1])
    nodes = np.broadcast_to(market.variables[0, :n_dimensions][:, picked], (n_people, n_dimensions, count))

    copies = np.zeros(n_people, dtype=int)  # Indexing by this repeats the one market.
    nests = market.nests
    return Block(
        markets=np.arange(n_people),
        rows=market.rows[copies],
        present=market.present[copies],
        x=market.x[copies],
        variables=np.concatenate([nodes, np.repeat(demographics.T[..., None], count, axis=2)], axis=1),
        weights=np.ones((n_people, 1, count)),
        nests=None if nests is None else Nests(nests.codes[:, copies], nests.rho_index[:, copies]),
    )
