"""Nodes and weights for integrating over independent standard normal variables."""

import itertools
import math
from functools import reduce

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from mpecdemand.common.arrays import Array, Indices

EVERY, SKIPPED_AT_ONCE = slice(None), 2**18


def gauss_hermite(sizes: list[int]) -> tuple[Array, Array]:
    """The product rule with these numbers of nodes, as (dimensions, nodes) and weights."""
    rules = [hermegauss(size) for size in sizes]
    nodes = np.stack([grid.ravel() for grid in np.meshgrid(*(points for points, _ in rules), indexing="ij")])
    weights = reduce(np.multiply.outer, [weights for _, weights in rules]).ravel()
    return nodes, weights / weights.sum()


def sparse_grid(dimensions: int, level: int) -> tuple[Array, Array]:
    """Smolyak's combination of Gauss-Hermite rules, exact to total degree 2 * level - 1. Some weights are negative."""
    nodes, weights = [], []
    for extra in range(max(0, level - dimensions), level):
        factor = (-1) ** (level - 1 - extra) * math.comb(dimensions - 1, level - 1 - extra)
        for raised in itertools.combinations_with_replacement(range(dimensions), extra):
            points, masses = gauss_hermite([1 + raised.count(d) for d in range(dimensions)])
            nodes.append(points)
            weights.append(factor * masses)
    distinct, which = np.unique(np.hstack(nodes).round(14) + 0.0, axis=1, return_inverse=True)
    return distinct, np.bincount(which.ravel(), np.concatenate(weights))


def sparse_grid_size(dimensions: int, level: int) -> int:
    """The number of nodes before equal ones are merged."""
    return sum(math.comb(2 * dimensions + extra - 1, extra) for extra in range(max(0, level - dimensions), level))


def draws(
    rule: str, dimensions: int, counts: Indices, seed: int, burn: int, scramble: bool, wanted: slice = EVERY
) -> Array:
    """`counts[t]` draws for each market in turn, as (dimensions, draws). Only the `wanted` markets' are made."""
    generator, (first, last, _) = np.random.default_rng(seed), wanted.indices(len(counts))
    total, passed = int(counts[first:last].sum()), int(counts[:first].sum())
    if rule == "monte_carlo":
        for start in range(0, passed, SKIPPED_AT_ONCE):
            generator.standard_normal((min(SKIPPED_AT_ONCE, passed - start), dimensions))
        return generator.standard_normal((total, dimensions)).T
    if rule == "mlhs":
        shifts = generator.random((len(counts), dimensions, 1))
        strata = (generator.permuted((np.arange(n) + s) / n, axis=1) for n, s in zip(counts, shifts, strict=True))
        uniform = np.hstack(list(itertools.islice(strata, first, last)))
    else:
        uniform = _low_discrepancy(rule, dimensions, total, 1 + burn + passed, generator if scramble else None)
    return ndtri(uniform.clip(1e-15, 1 - 1e-15, out=uniform), out=uniform)


def _low_discrepancy(rule: str, dimensions: int, total: int, skip: int, scrambler: np.random.Generator | None) -> Array:
    from scipy.stats import qmc

    engine = (qmc.Halton if rule == "halton" else qmc.Sobol)(dimensions, scramble=scrambler is not None, rng=scrambler)
    # Skipping moves an unscrambled sequence off the origin. Scrambled Sobol points are balanced only from their start.
    skip -= rule == "sobol" and scrambler is not None
    if not skip:
        return engine.random_base2(math.ceil(math.log2(total)))[:total].T
    if rule == "halton":
        engine.num_generated = skip  # Its fast_forward would make every point on the way.
        return engine.random(total).T
    return engine.fast_forward(skip).random(total).T
