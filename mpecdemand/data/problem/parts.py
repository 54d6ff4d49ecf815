"""A run of a problem's markets as a problem of its own, to be sent to another machine.

It has what shares, margins and surveys need, with every column coded as in the whole. It has no instruments, and
nothing that links one market to another.
"""

import copy
import re
from dataclasses import replace
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Indices
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Labels, Table
from mpecdemand.kernel.blocks import Nests


def even_cuts(problem: Problem, count: int) -> Indices:
    """The first market of each of `count` runs with about the same work, and last the number of markets."""
    work = np.cumsum(np.diff(problem.table.starts) * problem.population.counts.astype(float))
    least = np.arange(1, count)
    inner = np.searchsorted(work, work[-1] * least / count) + 1
    # No run may be empty.
    inner = np.maximum.accumulate((inner - least).clip(0, len(work) - count)) + least
    return np.concatenate([[0], inner, [len(work)]])


def part_of(problem: Problem, first: int, last: int) -> Problem:
    table, rows = problem.table, slice(*problem.table.starts[[first, last]])
    part: Any = copy.copy(problem)
    for derived in ("markets", "instruments", "demand_only", "stakes"):
        vars(part).pop(derived, None)
    part.spec = replace(problem.spec, surveys=dict.fromkeys(problem.spec.surveys, {}))
    part.table = _taken(_without_spare_columns(problem), np.arange(rows.start, rows.stop))
    vars(part.table)["markets"] = Labels(table.markets.codes[rows] - first, table.markets.levels[first:last])
    part.shares, part.x, part.random_x = problem.shares[rows], problem.x[rows], problem.random_x[rows]
    part.absorbed_x, part.effects, part.clusters = part.x, Effects({}), part.table.markets.codes
    part.sizes = part.timing = part.agent_table = part.pair_table = part._saved_nodes = None
    part.nests = problem.nests and Nests(problem.nests.codes[:, rows], problem.nests.rho_index[:, rows])
    part.population = problem.population.part(first, last)
    if part.population.agent_rows is not None:
        _keep_agents(problem, part)
    if problem.supply is not None:
        part.supply = supply = copy.copy(problem.supply)
        for derived in ("instruments", "covariance_instruments"):
            vars(supply).pop(derived, None)
        supply.table, supply.spec, supply.effects = part.table, part.spec, Effects({})
        supply.x = supply.absorbed_x = supply.x[rows]
    return part


def _keep_agents(problem: Problem, part: Problem) -> None:
    whole, population, tastes = problem.pair_table, part.population, problem.taste_model
    assert whole is not None and population.agent_rows is not None
    kept, long = np.sort(population.agent_rows), whole.long
    if long is not None:
        long = _taken(long, np.flatnonzero(part.table.markets.find(long.markets.levels)[long.markets.codes] >= 0))
    part.agent_table = _taken(whole.agents, kept)
    part.pair_table = PairTable(part.table, part.agent_table, long, part.spec)
    # The part's agents are sorted as the whole's were, whatever their own labels would make of the order.
    markets = part.table.markets.find(whole.agents.markets.levels)[whole.agents.markets.codes[kept]]
    vars(part.agent_table)["markets"] = replace(part.table.markets, codes=markets)
    pairs = population.pairs and part.pair_table.for_kernel([tastes.demographics[d] for d in tastes.paired])
    part.population = replace(population, agent_rows=np.searchsorted(kept, population.agent_rows), pairs=pairs)


def _taken(table: Table, rows: Indices) -> Table:
    return Table(table.frame.take(table.order[rows]), table.role, table.market, np.arange(len(rows)))


def _without_spare_columns(problem: Problem) -> Table:
    """A column is spare if its name is a plain word that only the instruments use, if anything does."""
    arguments = {key: value for key, value in vars(problem.spec).items() if not key.endswith("instruments")}
    named, frame = name_key(str(arguments)), problem.table.frame
    keys = [name_key(header) for header in frame.columns]
    spare = [bool(re.fullmatch(r"(?!ownership)\w+", key, re.ASCII)) and key not in named for key in keys]
    return replace(problem.table, frame=frame.loc[:, ~np.array(spare)])
