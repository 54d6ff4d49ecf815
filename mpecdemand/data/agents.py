"""The simulated consumers of each market: their nodes, demographics and weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecdemand.arrays import Array, Indices
from mpecdemand.data import formulas
from mpecdemand.data.integration import DEFAULT_DRAWS, Rule
from mpecdemand.data.spec import Specification
from mpecdemand.data.table import Table
from mpecdemand.errors import InputError, listing, warn
from mpecdemand.kernel import quadrature
from mpecdemand.kernel.blocks import Consumers
from mpecdemand.limits import require_memory

WEIGHT_TOLERANCE = 1e-5
BYTES_PER_CELL = 80  # The kernel holds about ten arrays of products by consumers for the block in hand.


@dataclass(frozen=True)
class Population:
    """The consumers' variables are their nodes, then their demographics, then a row of ones if it was asked for."""

    consumers: Consumers
    rule: Rule | None
    description: str

    def market_means(self, values: Array) -> Array:
        """The weighted mean in each market of one value for each consumer."""
        starts, which = np.unique(self.consumers.starts, return_inverse=True)
        weights = self.consumers.weights
        return (np.add.reduceat(values * weights, starts) / np.add.reduceat(weights, starts))[which]


def build_population(
    products: Table,
    agents: Table | None,
    spec: Specification,
    n_nodes: int,
    demographics: Sequence[formulas.Column],
    with_ones: bool,
    saved_nodes: Array | None = None,
) -> Population:
    n_markets = len(products.markets.levels)
    rule = Rule.of(spec.integration, n_nodes) if spec.integration is not None else None
    if not n_nodes and not demographics:
        agents = None
    own_nodes = agents is not None and rule is None and any(agents.has(f"nodes{k}") for k in range(n_nodes))
    if agents is None:
        counts, weights, variables = np.ones(n_markets, dtype=int), np.ones(n_markets), np.empty((0, n_markets))
    else:
        rows, counts = _rows_by_market(products, agents)
        weights = _weights(agents, rows, counts, products, spec.agent_weights)
        columns = _node_columns(agents, n_nodes) if own_nodes else []
        variables = formulas.evaluate([*columns, *demographics], agents).T[:, rows]
    if with_ones:
        variables = np.vstack([variables, np.ones(len(weights))])
    if own_nodes or not n_nodes:
        _require_fit(products, counts, len(variables), shared=False)
        return Population(_in_turn(variables, weights, counts), None, "the agents' own" if agents else "none")

    repeats = None
    if rule is None and agents is not None:
        rule, repeats = Rule("halton", DEFAULT_DRAWS), -(-DEFAULT_DRAWS // counts)
    rule = rule or Rule.default(n_nodes)
    if repeats is None:
        paired = rule.drawn and agents is not None and (counts == rule.size).all()
        repeats = np.full(n_markets, 1 if paired else rule.count(n_nodes))
    shared = agents is None and not rule.drawn
    _require_fit(products, counts * repeats, n_nodes + len(variables), shared)
    description = str(rule)
    if agents is not None:
        description += ", paired with the agents" if (repeats == 1).all() else ", several for each agent"
    if rule.drawn:
        each = np.repeat(repeats, counts)
        nodes = saved_nodes
        if nodes is None:
            nodes = quadrature.draws(rule.name, n_nodes, counts * repeats, rule.seed, rule.burn, rule.scramble)
        variables = np.vstack([nodes, np.repeat(variables, each, axis=1)]) if len(variables) else nodes
        return Population(_in_turn(variables, np.repeat(weights / each, each), counts * repeats), rule, description)

    if rule.name == "sparse_grid":
        nodes, masses = quadrature.sparse_grid(n_nodes, rule.size)
    else:
        nodes, masses = quadrature.gauss_hermite([rule.size] * n_nodes)
    if shared:
        variables, weights = variables[:, :1], weights[:1]
    variables = np.vstack([np.tile(nodes, len(weights)), np.repeat(variables, len(masses), axis=1)])
    counts = counts * len(masses)
    starts = np.zeros_like(counts) if shared else np.cumsum(counts) - counts
    return Population(Consumers(variables, np.outer(weights, masses).ravel(), starts, counts), rule, description)


def _in_turn(variables: Array, weights: Array, counts: Indices) -> Consumers:
    return Consumers(variables, weights, np.cumsum(counts) - counts, counts)


def _node_columns(agents: Table, n_nodes: int) -> list[formulas.Column]:
    names = [f"nodes{k}" for k in range(n_nodes)]
    if missing := [name for name in names if not agents.has(name)]:
        raise InputError(
            f"random has {n_nodes} terms (counting the intercept, unless it starts with '0 +'), but the agents table "
            f"lacks {listing(missing)}. Add a column for each term, or give an integration rule."
        )
    for name in names:
        agents.numbers(name)
    return formulas.columns_of(names, agents, "nodes", intercept=False)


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


def _weights(agents: Table, rows: Indices, counts: Indices, products: Table, kind: str) -> Array:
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
    return weights if kind == "importance" else weights / np.repeat(totals, counts)


def _require_fit(products: Table, counts: Indices, n_variables: int, shared: bool) -> None:
    sizes = np.diff(products.starts).astype(float)
    stored = 3 * 8 * (n_variables + 1) * float(counts[0] if shared else counts.sum())
    working = 2 * BYTES_PER_CELL * (sizes * counts).max()
    what = f"Up to {counts.max():,} consumers in each of {len(counts):,} markets"
    require_memory(stored + working, what, "Use fewer nodes or agents; a few hundred sobol draws usually serve.")
