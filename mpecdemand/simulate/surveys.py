"""Drawing a survey's respondents from a model: their market, demographics, choice and perhaps second choice."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, require_count
from mpecdemand.common.limits import require_memory
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.surveys.design import SurveyDesign
from mpecdemand.demand.surveys.names import evaluate, product
from mpecdemand.demand.surveys.rows import CHOICE, OUTSIDE, SECOND_CHOICE
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.blocks import Block, blocks_of
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.kernel.second_choices import all_probabilities, second_choice_terms
from mpecdemand.kernel.traced import Trace
from mpecdemand.output.results.results import Results
from mpecdemand.simulate.markets import Simulation

# The memory for each combination of two choices and a consumer, which allows for five arrays of floats.
BYTES_PER_OUTCOME = 40.0


def survey(
    source: Simulation | Results,
    observations: int,
    *,
    second: bool = False,
    weight: str = "1",
    markets: Any = None,
    outside: Mapping[str, float] | None = None,
    remove: str | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a survey's rows, to serve as its `data`.

    Respondents are drawn independently, with replacement, from the model's own consumers. The result has a row for
    each, with the market, any demographics of the agents table, `choice` and perhaps `second_choice`. A choice is a
    product's label, or "outside".

    Parameters
    ----------
    source
        A simulation, at its true parameters, or a fit.
    observations
        The number of rows.
    second
        Whether to draw second choices too. They are always drawn if `weight` depends on them.
    weight, markets, outside, remove
        How the survey samples. They mean what a survey's keys of the same names do.
    seed
        The seed of the random numbers.
    """
    require_count("observations", observations)
    problem = source.problem
    generator = np.random.default_rng(seed)
    demand = source.demand if isinstance(source, Results) else _true_demand(source)
    design = SurveyDesign(problem, [], weight, markets, outside, remove)
    second = second or "k" in design.axes(design.weight)

    # The respondents are first divided among the markets, and then drawn within each. A market's chances are computed
    # for each of those steps, so that only one market's are in memory at a time.
    blocks = _single_markets(blocks_of(demand.blocks, design.markets))
    masses = np.array([_chances(design, demand, block, second).sum() for block in blocks])
    if not masses.sum() > 0:
        raise InputError("The survey's weight is zero for every choice. Check it.")
    counts = generator.multinomial(observations, masses / masses.sum())

    labels = np.append(problem.table.labels(problem.spec.product).values.astype(object), OUTSIDE)
    frames = []
    for block, count in zip(blocks, counts, strict=True):
        chances = _chances(design, demand, block, second)
        outcomes = generator.choice(chances.size, count, p=chances.ravel() / chances.sum())
        first_choices, second_choices, consumers = np.unravel_index(outcomes, chances.shape)
        choice_labels = labels[np.append(-1, block.rows[0])]  # Choice 0 is the outside good, whose label is the last.

        frame = _demographics(problem, block, consumers)
        frame[problem.spec.market] = problem.table.markets.levels[block.markets[0]]
        frame[CHOICE] = choice_labels[first_choices]
        if second:
            frame[SECOND_CHOICE] = choice_labels[second_choices]
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def _true_demand(simulation: Simulation) -> Demand:
    """Return demand at the true parameters, with the mean utilities that give the simulated shares."""
    problem = simulation.problem
    truth = simulation.truth.to_numpy()
    delta = MeanUtilities(problem.markets, problem.shares).at(truth[problem.theta]).value
    return Demand.fitted(problem, truth, delta)


def _single_markets(blocks: list[Block]) -> list[Block]:
    """Return a block for each market of these blocks, in their order."""
    return [block.select(block.markets == market) for block in blocks for market in block.markets]


def _chances(design: SurveyDesign, demand: Demand, block: Block, second: bool) -> Array:
    """Return numbers in proportion to the chance of drawing each outcome in a block of one market.

    Each is the consumer's weight, times the probability of the choices, times the sampling weight. The shape is
    (first choices, second choices, consumers), with a middle axis of length one unless `second` is true.
    """
    n_outcomes = block.cells * block.rows.shape[1] if second else 0
    require_memory(BYTES_PER_OUTCOME * n_outcomes, "Drawing second choices", "Use fewer consumers.")
    trace = Trace(demand.problem.tastes, np.empty(0), demand.theta, False)
    chosen = trace.choices(block, block.gather(demand.delta), None)
    probabilities = all_probabilities(chosen)
    joint = probabilities.value[:, :, None]
    if second:
        terms = second_choice_terms(chosen, probabilities, design.groups[block.rows])
        joint = sum(factor.value[:, :, None] * allowed[..., None] for factor, allowed in terms)
        joint = joint * probabilities.value[:, None]

    sampling = evaluate(design.weight, cache(partial(design.names.on, block)))
    # Some probabilities are differences, which rounding can leave just below zero.
    chances = product([joint.clip(0), block.weights[:, None], sampling])[0]
    if not (np.isfinite(chances) & (chances >= 0)).all():
        raise InputError(
            "A chance of being sampled is negative or not finite. Check weight, and the integration weights."
        )
    return chances


def _demographics(problem: Problem, block: Block, consumers: Indices) -> pd.DataFrame:
    """Return these consumers' rows of the agents table, without the nodes and weights, which no survey observes."""
    agents = problem.agent_table
    if agents is None or block.agents is None:
        return pd.DataFrame(index=range(len(consumers)))
    frame = agents.frame.iloc[agents.order[block.agents[0, consumers]]].reset_index(drop=True)
    return frame.drop(columns=frame.filter(regex=r"^(nodes\d+|weights)$").columns)
