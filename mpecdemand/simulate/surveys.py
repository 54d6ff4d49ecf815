"""Drawing a survey's rows from a model."""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_count
from mpecdemand.common.limits import require_memory
from mpecdemand.demand.surveys.design import Design
from mpecdemand.demand.surveys.names import evaluate, product
from mpecdemand.demand.surveys.rows import CHOICE, OUTSIDE, SECOND_CHOICE
from mpecdemand.demand.system import Demand
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.kernel.second_choices import all_probabilities, second_choice_terms
from mpecdemand.kernel.traced import Trace
from mpecdemand.output.results.results import Results
from mpecdemand.simulate.markets import Simulation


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

    Parameters
    ----------
    source
        A simulation, at its true parameters, or a fit.
    observations
        The number of rows.
    second
        Whether to draw second choices too.
    weight, markets, outside, remove
        As a survey's keys.
    seed
        The seed.
    """
    require_count("observations", observations)
    problem, generator = source.problem, np.random.default_rng(seed)
    if isinstance(source, Results):
        demand = source.demand
    else:
        truth = source.truth.to_numpy()
        demand = Demand.fitted(problem, truth, MeanUtilities(problem.markets, problem.shares)(truth[problem.theta]))
    design = Design(problem, [], weight, markets, outside, remove)
    blocks, second = design.blocks(demand.blocks, 2**30), second or "k" in design.axes(design.weight)
    masses = np.array([_chances(design, demand, block, second).sum() for block in blocks])
    if not masses.sum() > 0:
        raise InputError("The survey's weight is zero for every choice. Check it.")
    labels, frames = np.append(problem.table.labels(problem.spec.product).values.astype(object), OUTSIDE), []
    for block, count in zip(blocks, generator.multinomial(observations, masses / masses.sum()), strict=True):
        chances = _chances(design, demand, block, second)
        first, then, who = np.unravel_index(
            generator.choice(chances.size, count, p=chances.ravel() / chances.sum()), chances.shape
        )
        frame, rows, agents = pd.DataFrame(index=range(count)), np.append(-1, block.rows[0]), problem.agent_table
        if agents is not None and block.agents is not None:
            frame = agents.frame.iloc[agents.order[block.agents[0, who]]].reset_index(drop=True)
            frame = frame.drop(columns=frame.filter(regex=r"^(nodes\d+|weights)$").columns)
        frame[problem.spec.market], frame[CHOICE] = problem.table.markets.levels[block.markets[0]], labels[rows[first]]
        frames.append(frame.assign(**{SECOND_CHOICE: labels[rows[then]]} if second else {}))
    return pd.concat(frames, ignore_index=True)


def _chances(design: Design, demand: Demand, block: Block, second: bool) -> Array:
    """In one market, as (first, second, consumers)."""
    require_memory(40.0 * block.cells * block.rows.shape[1] * second, "Drawing second choices", "Use fewer consumers.")
    chosen = Trace(demand.problem.tastes, np.empty(0), demand.theta, False).choices(
        block, block.gather(demand.delta), None
    )
    probabilities = all_probabilities(chosen)
    joint = probabilities.value[:, :, None]
    if second:
        terms = second_choice_terms(chosen, probabilities, design.groups[block.rows])
        joint = (
            sum(factor.value[:, :, None] * allowed[..., None] for factor, allowed in terms)
            * probabilities.value[:, None]
        )
    sampling = evaluate(design.weight, cache(partial(design.names.on, block)))
    chances = product([joint.clip(0), block.weights[:, None], sampling])[0]
    if not (np.isfinite(chances) & (chances >= 0)).all():
        raise InputError(
            "A chance of being sampled is negative or not finite. Check weight, and the integration weights."
        )
    return chances
