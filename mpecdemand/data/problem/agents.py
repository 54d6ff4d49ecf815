"""Checking the agents table, and matching it to the markets and the integration rule."""

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.common.limits import require_memory
from mpecdemand.data import formulas
from mpecdemand.data.problem.integration import DEFAULT_DRAWS, Rule
from mpecdemand.data.problem.pairs import PairTable
from mpecdemand.data.problem.population import Population
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.problem.taste_model import TasteModel
from mpecdemand.data.tables.table import Table

# How far a market's weights may sum from one. It is a judgement: wide enough for weights that were stored in single
# precision, and narrow enough to notice a missing agent. Weights that pass are rescaled to sum to one.
WEIGHT_TOLERANCE = 1e-5
# The kernel holds about ten arrays of products by consumers for the block in hand, at eight bytes a number. The
# estimate is doubled to leave room for temporary arrays.
BYTES_PER_CELL = 2 * 10 * 8


def build_population(
    products: Table,
    pair_table: PairTable | None,
    spec: Specification,
    shares: Array,
    tastes: TasteModel,
    saved_nodes: Array | None = None,
) -> Population:
    """Return the agents of each market, and the way in which they get their integration nodes.

    The nodes are the agents' columns nodes0, nodes1 and so on, unless the user gives a rule or there are no such
    columns. `saved_nodes` are a saved fit's draws, which stand in for those that the rule would make.
    """
    n_markets = len(products.markets.levels)
    n_nodes = tastes.n_nodes
    agents = None if pair_table is None else pair_table.agents
    pairs = None if pair_table is None else pair_table.for_kernel(tastes.paired_columns)
    given_rule = None if spec.integration is None else Rule.of(spec.integration, n_nodes)

    nodes_in_table = False
    if agents is not None:
        nodes_in_table = given_rule is None and any(agents.has(f"nodes{k}") for k in range(n_nodes))
        weights_go_with_draws = n_nodes > 0 and _is_paired(given_rule, np.diff(agents.starts))
        # Otherwise the agents are alike in all that the model reads, and one for each market does as well.
        if not (tastes.demographics or pairs or spec.surveys or nodes_in_table or weights_go_with_draws):
            agents = None

    nodes = saved_nodes
    rows: Indices | None = None
    counts: Indices = np.ones(n_markets, dtype=int)
    weights: Array = np.ones(n_markets)
    demographics: Array = np.empty((0, n_markets))
    if agents is not None:
        rows, counts = _rows_by_market(products, agents)
        weights = _read_weights(agents, rows, counts, products, shares, spec.agent_weights)
        demographics = _demographic_values(agents, rows, tastes)
        if nodes_in_table:
            nodes = _read_nodes(agents, n_nodes)[:, rows]
    if tastes.signs.any():
        demographics = np.vstack([demographics, np.ones(len(weights))])  # The variable that mu multiplies.

    rule: Rule | None = None
    repeats: Indices = np.ones(n_markets, dtype=int)
    description = "none" if agents is None else "the agents' own"
    if n_nodes and not nodes_in_table:
        rule, repeats, description = _choose_rule(given_rule, n_nodes, counts, has_agents=agents is not None)
    shared = agents is None and rule is not None and not rule.drawn
    _require_largest_market_fits(products, counts * repeats)
    return Population(demographics, weights, counts, repeats, n_nodes, rule, nodes, shared, description, rows, pairs)


def _is_paired(rule: Rule | None, agent_counts: Indices) -> bool:
    """Return whether a rule's draws go one to an agent, as they do if every market has as many agents as draws."""
    return rule is not None and rule.drawn and bool((agent_counts == rule.size).all())


def _choose_rule(
    given: Rule | None, n_nodes: int, agent_counts: Indices, has_agents: bool
) -> tuple[Rule, Indices, str]:
    """Return the integration rule, the number of nodes for each agent by market, and a description of the two."""
    if given is None and has_agents:
        repeats = -(-DEFAULT_DRAWS // agent_counts)  # Division, rounded up.
        description = f"scrambled Halton draws, at least {DEFAULT_DRAWS} a market, spread over the agents"
        return Rule("halton", DEFAULT_DRAWS), repeats, description
    rule = given or Rule.default(n_nodes)
    if has_agents and _is_paired(rule, agent_counts):
        return rule, np.ones(len(agent_counts), dtype=int), f"{rule}, paired with the agents"
    repeats = np.full(len(agent_counts), rule.exact_count(n_nodes))
    return rule, repeats, f"{rule}, for each agent" if has_agents else str(rule)


def _rows_by_market(products: Table, agents: Table) -> tuple[Indices, Indices]:
    """Return the agents' rows in the order of the products' markets, and how many each market has.

    A market without agents is refused. Agents in a market without products are left out, with a warning.
    """
    markets = products.markets.levels
    found = products.markets.find(agents.markets.levels)
    unmatched = agents.markets.levels[found < 0]
    codes = found[agents.markets.codes]
    counts = np.bincount(codes[codes >= 0], minlength=len(markets))
    if (counts == 0).any():
        hint = f" Its markets {listing(unmatched, 3)} match none: are they typed differently?" if len(unmatched) else ""
        raise InputError(
            f"The agents table has no rows for market {listing(markets[counts == 0])}. "
            f"Add agents there, or remove those markets from the products table.{hint}"
        )
    if len(unmatched):
        warn(f"The agents of market {listing(unmatched)} are not used: it has no products.")
    n_unused = (codes < 0).sum()  # Their code is -1, so they sort first.
    return np.argsort(codes, kind="stable")[n_unused:], counts


def _read_weights(agents: Table, rows: Indices, counts: Indices, products: Table, shares: Array, kind: str) -> Array:
    """Return the weights of the agents in `rows`, checked as their `kind`, the argument agent_weights, requires.

    They sum to one in each market, unless they are importance weights. With no column of weights they are equal.
    """
    if not agents.has("weights"):
        # A column "weight" is probably meant to be used, so it is not passed over in silence.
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
    if kind != "importance":
        return weights / np.repeat(totals, counts)

    short = totals <= np.bincount(products.markets.codes, shares)
    if short.any():
        raise InputError(
            f"The agents' weights sum to less than the shares in market {listing(products.markets.levels[short])}, so "
            "no utilities can match them. Check the weights."
        )
    return weights


def _demographic_values(agents: Table, rows: Indices, tastes: TasteModel) -> Array:
    """Return the demographics of the agents in `rows`, as (demographics, agents). Those that vary by pair are zero."""
    by_agent = [d for d in range(len(tastes.demographics)) if d not in tastes.paired]
    values = np.zeros((len(tastes.demographics), len(rows)))
    values[by_agent] = formulas.evaluate([tastes.demographics[d] for d in by_agent], agents).T[:, rows]
    return values


def _read_nodes(agents: Table, n_nodes: int) -> Array:
    """Return the columns nodes0, nodes1 and so on, as (n_nodes, rows of the agents table)."""
    names = [f"nodes{k}" for k in range(n_nodes)]
    missing = [name for name in names if not agents.has(name)]
    if missing:
        raise InputError(
            f"random has {n_nodes} terms (counting the intercept, unless it starts with '0 +'), but the agents table "
            f"lacks {listing(missing)}. Add a column for each term, or give an integration rule."
        )
    return np.array([agents.numbers(name) for name in names])


def _require_largest_market_fits(products: Table, consumer_counts: Indices) -> None:
    """Refuse a market too large for memory by itself. Whether all fit together is asked when consumers are made."""
    most_cells = (np.diff(products.starts).astype(float) * consumer_counts).max()
    remedy = "Use fewer nodes or agents; a few hundred sobol draws usually serve."
    require_memory(BYTES_PER_CELL * most_cells, f"A market with up to {consumer_counts.max():,} consumers", remedy)
