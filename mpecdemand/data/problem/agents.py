"""Checking the agents table, and matching it to the markets and the integration rule."""

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.common.limits import require_memory
from mpecdemand.data import formulas
from mpecdemand.data.problem.integration import DEFAULT_DRAWS, Rule
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.parameters import TasteModel
from mpecdemand.data.problem.population import Population
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.table import Table

WEIGHT_TOLERANCE = 1e-5
BYTES_PER_CELL = 80  # The kernel holds about ten arrays of products by consumers for the block in hand.


def build_population(
    products: Table,
    pair_table: PairTable | None,
    spec: Specification,
    shares: Array,
    tastes: TasteModel,
    nodes: Array | None = None,
) -> Population:
    """`nodes` are a saved fit's draws."""
    n_markets, n_nodes, demographics = len(products.markets.levels), tastes.n_nodes, tastes.demographics
    agents = None if pair_table is None else pair_table.agents
    pairs = None if pair_table is None else pair_table.for_kernel([demographics[d] for d in tastes.paired])
    rule = Rule.of(spec.integration, n_nodes) if spec.integration is not None else None
    own_nodes = agents is not None and rule is None and any(agents.has(f"nodes{k}") for k in range(n_nodes))
    # Agents with no demographics or nodes in use add nothing, unless their weights are to go with paired draws.
    pairing = (
        n_nodes
        and agents is not None
        and rule is not None
        and rule.drawn
        and (np.diff(agents.starts) == rule.size).all()
    )
    if not (demographics or own_nodes or pairing or pairs or spec.surveys):
        agents = None
    rows: Indices | None = None
    weights: Array
    variables: Array
    if agents is None:
        counts, weights, variables = np.ones(n_markets, dtype=int), np.ones(n_markets), np.empty((0, n_markets))
    else:
        rows, counts = _rows_by_market(products, agents)
        weights = _weights(agents, rows, counts, products, shares, spec.agent_weights)
        plain, variables = (
            np.setdiff1d(range(len(demographics)), tastes.paired),
            np.zeros((len(demographics), len(rows))),
        )
        variables[plain.astype(int)] = formulas.evaluate([demographics[int(d)] for d in plain], agents).T[:, rows]
        nodes = _own_nodes(agents, n_nodes)[:, rows] if own_nodes else nodes
    if tastes.signs.any():
        variables = np.vstack([variables, np.ones(len(weights))])
    repeats, description = np.ones(n_markets, dtype=int), "the agents' own" if agents else "none"
    if own_nodes or not n_nodes:
        rule = None
    elif rule is None and agents is not None:
        rule, repeats = Rule("halton", DEFAULT_DRAWS), -(-DEFAULT_DRAWS // counts)
        description = f"scrambled Halton draws, at least {DEFAULT_DRAWS} a market, spread over the agents"
    else:
        rule = rule or Rule.default(n_nodes)
        paired = rule.drawn and agents is not None and (counts == rule.size).all()
        repeats *= 1 if paired else rule.size if rule.drawn else len(rule.grid(n_nodes)[1])
        description = str(rule) + (", paired with the agents" if paired else ", for each agent" if agents else "")
    shared = agents is None and rule is not None and not rule.drawn
    _require_fit(products, counts * repeats)
    return Population(variables, weights, counts, repeats, n_nodes, rule, nodes, shared, description, rows, pairs)


def _own_nodes(agents: Table, n_nodes: int) -> Array:
    names = [f"nodes{k}" for k in range(n_nodes)]
    if missing := [name for name in names if not agents.has(name)]:
        raise InputError(
            f"random has {n_nodes} terms (counting the intercept, unless it starts with '0 +'), but the agents table "
            f"lacks {listing(missing)}. Add a column for each term, or give an integration rule."
        )
    return np.array([agents.numbers(name) for name in names])


def _rows_by_market(products: Table, agents: Table) -> tuple[Indices, Indices]:
    """The agents' rows in the order of the products' markets, and how many each market has."""
    ours, theirs = products.markets, agents.markets
    found = ours.find(theirs.levels)
    codes = found[theirs.codes]
    counts = np.bincount(codes[codes >= 0], minlength=len(ours.levels))
    if (counts == 0).any():
        unmatched = theirs.levels[found < 0]
        hint = f" Its markets {listing(unmatched, 3)} match none: are they typed differently?" if len(unmatched) else ""
        raise InputError(
            f"The agents table has no rows for market {listing(ours.levels[counts == 0])}. "
            f"Add agents there, or remove those markets from the products table.{hint}"
        )
    if (found < 0).any():
        warn(f"The agents of market {listing(theirs.levels[found < 0])} are not used: it has no products.")
    return np.argsort(codes, kind="stable")[(codes < 0).sum() :], counts


def _weights(agents: Table, rows: Indices, counts: Indices, products: Table, shares: Array, kind: str) -> Array:
    if not agents.has("weights"):
        if kind != "probability" or agents.has("weight"):
            raise InputError("The agents table has no column 'weights'. Give the weights that name.")
        return np.repeat(1 / counts, counts)
    weights = agents.numbers("weights")[rows]
    totals = np.add.reduceat(weights, np.cumsum(counts) - counts)
    bad = np.abs(totals - 1) > WEIGHT_TOLERANCE if kind == "probability" else totals <= 0
    if bad.any():
        markets = products.markets.levels[bad]
        raise InputError(
            f"The agents' weights do not sum to one in market {listing(markets)} ({totals[bad][0]:.8g} in market "
            f"{markets[0]}). Correct them; or, if their sums are positive, set agent_weights='relative' to rescale "
            "them or 'importance' to use them as they are."
        )
    short = totals <= np.bincount(products.markets.codes, shares)
    if kind == "importance" and short.any():
        raise InputError(
            f"The agents' weights sum to less than the shares in market {listing(products.markets.levels[short])}, so "
            "no utilities can match them. Check the weights."
        )
    return weights if kind == "importance" else weights / np.repeat(totals, counts)


def _require_fit(products: Table, counts: Indices) -> None:
    """Each market must fit by itself. Whether they fit together is asked when their consumers are made."""
    working = 2 * BYTES_PER_CELL * (np.diff(products.starts).astype(float) * counts).max()
    remedy = "Use fewer nodes or agents; a few hundred sobol draws usually serve."
    require_memory(working, f"A market with up to {counts.max():,} consumers", remedy)
