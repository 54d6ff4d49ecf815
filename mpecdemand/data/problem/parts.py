"""Cutting a problem into runs of markets, each of which is sent to a cluster's worker."""

import re
from dataclasses import replace

import numpy as np

from mpecdemand.common.arrays import Indices
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.lazy import Lazy
from mpecdemand.data.problem.model import MarketModel, stack_markets
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.population import Population
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.problem.stakes import read_stakes
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.labels import Labels
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Nests


def even_cuts(problem: MarketModel, count: int) -> Indices:
    """Return the first market of each of `count` runs with about the same work, and last the number of markets.

    A market's work is its products times its consumers. `count` must not exceed the number of markets.
    """
    work_so_far = np.cumsum(np.diff(problem.table.starts) * problem.population.counts.astype(float))
    n_markets = len(work_so_far)
    runs = np.arange(1, count)
    cuts = np.searchsorted(work_so_far, work_so_far[-1] * runs / count) + 1
    # No run may be empty. So once each run has one market, the spare markets before a cut must never decrease.
    spare = np.maximum.accumulate((cuts - runs).clip(0, n_markets - count))
    return np.concatenate([[0], runs + spare, [n_markets]])


def part_of(problem: MarketModel, first: int, last: int) -> MarketModel:
    """Return the markets from `first` up to but not including `last`, as a model of their own.

    Its parameters, its coding of categories and its consumers' draws are those of the whole problem, so a sum over the
    parts equals the sum over the whole. It has no instruments and absorbs no effects, since those link markets. Its
    surveys keep only their names, since a survey's design reaches the worker separately.
    """
    whole = problem.table
    rows = slice(whole.starts[first], whole.starts[last])
    spec = replace(problem.spec, surveys={name: {} for name in problem.spec.surveys})
    markets = Labels(whole.markets.codes[rows] - first, whole.markets.levels[first:last])
    table = _without_spare_columns(whole, problem.spec).take(np.arange(rows.start, rows.stop), markets)

    population = problem.population.part(first, last)
    pair_table = None
    if population.agent_rows is not None:
        pair_table, population = _cut_agents(problem, table, spec, population)

    x = problem.x[rows]
    random_x = problem.random_x[rows]
    nests = None if problem.nests is None else Nests(problem.nests.codes[:, rows], problem.nests.rho_index[:, rows])
    return MarketModel(
        spec=spec,
        table=table,
        agent_table=None if pair_table is None else pair_table.agents,
        pair_table=pair_table,
        shares=problem.shares[rows],
        linear_columns=problem.linear_columns,
        x=x,
        effects=Effects({}),
        absorbed_x=x,
        taste_model=problem.taste_model,
        random_x=random_x,
        nests=nests,
        rho_labels=problem.rho_labels,
        tastes=problem.tastes,
        population=population,
        supply=None if problem.supply is None else problem.supply.part(rows, spec),
        parameters=problem.parameters,
        lazy_markets=Lazy(stack_markets, table, random_x, population, problem.tastes, nests),
        lazy_stakes=Lazy(read_stakes, table, spec.firm),
    )


def _cut_agents(
    problem: MarketModel, products: Table, spec: Specification, population: Population
) -> tuple[PairTable, Population]:
    """Return the agents and pairs in the markets of `products`, and `population` with its rows pointing into them.

    `population` is that of the same markets, but its `agent_rows` and `pairs` still refer to the whole problem.
    """
    whole = problem.pair_table
    assert whole is not None and population.agent_rows is not None
    kept = np.sort(population.agent_rows)
    # The agents keep the order that they had in the whole, whatever their labels alone would make of it.
    agent_markets = replace(products.markets, codes=products.markets.codes_of(whole.agents.markets)[kept])
    agents = whole.agents.take(kept, agent_markets)
    long = None
    if whole.long is not None:
        long = whole.long.take(np.flatnonzero(products.markets.codes_of(whole.long.markets) >= 0))
    pair_table = PairTable(products, agents, long, spec)
    pairs = None if population.pairs is None else pair_table.for_kernel(problem.taste_model.paired_columns)
    return pair_table, replace(population, agent_rows=np.searchsorted(kept, population.agent_rows), pairs=pairs)


def _without_spare_columns(table: Table, spec: Specification) -> Table:
    """Return the table without the columns that a worker surely never reads, which are mostly instruments.

    The test errs toward keeping a column. One is dropped only if its name is a plain word that is found nowhere in the
    text of the arguments, other than those that list instruments. Ownership weights are read without being named.
    """
    arguments = {name: value for name, value in vars(spec).items() if not name.endswith("instruments")}
    text = name_key(str(arguments))

    def is_spare(key: str) -> bool:
        is_plain = re.fullmatch(r"\w+", key, re.ASCII) is not None
        return is_plain and not key.startswith("ownership") and key not in text

    kept = [not is_spare(name_key(header)) for header in table.frame.columns]
    return replace(table, frame=table.frame.loc[:, kept])
