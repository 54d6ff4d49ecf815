"""Problems made from another: runs of its markets, another integration rule, and the demand side alone."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mpecdemand as md
from mpecdemand.data.problem.integration import Rule
from mpecdemand.data.problem.parts import even_cuts, part_of

DEMAND = {"linear": "1 + x + prices", "random": "0 + x", "instruments": "unsent + w"}


def products(n_markets=8):
    """Four products in each market, in shuffled rows."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.uniform(1, 2, (4 * n_markets, 4)), columns=["x", "w", "unsent", "prices"])
    frame = frame.assign(market_ids=np.repeat(range(n_markets), 4), product_ids=list("abcd") * n_markets)
    return frame.assign(firm_ids=[0, 0, 1, 2] * n_markets, shares=0.1 * frame["x"]).sample(frac=1, random_state=0)


def test_a_part_is_what_its_markets_alone_would_give():
    generator = np.random.default_rng(1)
    table = products()
    agents = pd.DataFrame(generator.normal(size=(24, 2)), columns=["nodes0", "income"])
    agents = agents.assign(market_ids=np.tile(range(8), 3), agent_ids=range(24))
    pairs = agents[["market_ids", "agent_ids"]].merge(table[["market_ids", "product_ids"]])
    pairs["distance"] = generator.uniform(size=len(pairs))
    arguments = DEMAND | {"demographics": {"prices": "income", "1": "distance"}, "supply": "1 + w", "nest": "firm_ids"}

    part = pickle.loads(pickle.dumps(part_of(md.Problem(table, agents, pairs=pairs, **arguments), 2, 5)))
    table, agents, pairs = (frame[frame["market_ids"].between(2, 4)] for frame in (table, agents, pairs))
    alone = md.Problem(table, agents, pairs=pairs, **arguments)

    assert part.parameter_names == alone.parameter_names
    assert list(part.table.markets.levels) == [2, 3, 4]
    for read in (
        lambda model: model.shares,
        lambda model: model.x,
        lambda model: model.supply.x,
        lambda model: model.table.starts,
        lambda model: model.agent_table.numbers("income"),
        lambda model: model.population.consumers.variables,
        lambda model: model.population.consumers.agents,
        lambda model: model.population.pairs.terms,
    ):
        np.testing.assert_array_equal(read(part), read(alone))


def test_a_part_carries_nothing_of_the_other_markets():
    sizes = []
    for n_markets in (8, 800):
        problem = md.Problem(products(n_markets), supply="1 + w", absorb="product_ids", **DEMAND)
        assert problem.instruments.names and problem.supply.instruments.names and problem.markets.blocks
        part = part_of(problem, 0, 4)
        assert not part.table.has("unsent") and not hasattr(part, "instruments")
        sizes.append(len(pickle.dumps(part)))
    # Only the number of consumers in every market travels, which locates the part's draws.
    assert sizes[1] - sizes[0] < 10 * 800


def test_even_cuts_leave_no_run_empty_beside_one_large_market():
    table = pd.DataFrame({"market_ids": [0, 1, 2, *[3] * 50], "shares": 0.01})
    assert list(even_cuts(md.Problem(table, linear="1"), 3)) == [0, 2, 3, 4]


def test_another_rule_gives_what_a_new_problem_with_it_would():
    problem = md.Problem(products(), supply="1 + w", **DEMAND)
    before = problem.markets, problem.demand_only
    changed = problem.with_rule(Rule("sobol", 16))
    fresh = md.Problem(products(), supply="1 + w", integration={"rule": "sobol", "size": 16}, **DEMAND)
    for variant in (changed, changed.demand_only):
        np.testing.assert_array_equal(variant.markets.blocks[0].variables, fresh.markets.blocks[0].variables)
    assert (problem.markets, problem.demand_only) == before and set(problem.population.counts) == {15}


@pytest.mark.parametrize("order", [1, -1])
def test_variants_share_their_work_whichever_asks_first(order):
    problem = md.Problem(products(), supply="1 + w", **DEMAND)
    first, second = [problem, problem.demand_only][::order]
    assert first.instruments is second.instruments and first.markets is second.markets
    assert problem.demand_only.parameter_names == md.Problem(products(), **DEMAND).parameter_names
    assert problem.indices_of("gamma") == [4, 5] and not problem.notes
