"""Nodes and weights for integrating over independent standard normal variables.

A rule approximates E[f(v)] by sum_i weights[i] * f(nodes[:, i]). The grids are the same in every market, and are exact
for polynomials up to some degree. Draws differ by market and have equal weights.
"""

import itertools
import math
from functools import reduce

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from mpecdemand.common.arrays import Array, Indices

# The slice that selects all the markets.
EVERY = slice(None)

# Pseudo-random draws of unwanted markets are made and discarded this many at a time, which bounds their memory.
SKIPPED_AT_ONCE = 2**18

# A sparse grid's nodes are merged if they agree to this many decimals, which forgives only rounding error.
NODE_DECIMALS = 14

# Uniform points are kept this far from 0 and 1, where the normal quantile is infinite. It is a few times the spacing of
# floating-point numbers near 1, and it limits a draw to about 8 standard deviations.
UNIFORM_MARGIN = 1e-15


def gauss_hermite(sizes: list[int]) -> tuple[Array, Array]:
    """Return the product of Gauss-Hermite rules with `sizes[d]` nodes in dimension d.

    The nodes are (dimensions, nodes), and the weights sum to one. A rule of n nodes is exact to degree 2n - 1.
    """
    rules = [hermegauss(size) for size in sizes]
    grids = np.meshgrid(*(points for points, _ in rules), indexing="ij")
    nodes = np.stack([grid.ravel() for grid in grids])
    weights = reduce(np.multiply.outer, [masses for _, masses in rules]).ravel()
    return nodes, weights / weights.sum()


def sparse_grid(dimensions: int, level: int) -> tuple[Array, Array]:
    """Return Smolyak's sparse grid of Gauss-Hermite rules, as nodes of (dimensions, nodes) and their weights.

    The grid is exact to total degree 2 * level - 1, and some weights are negative. It is a signed sum of small product
    rules. Each has one node in every dimension and `extra` more spread among them, and enters with the factor
    (-1)^n * C(dimensions - 1, n), where n = level - 1 - extra.
    """
    nodes = []
    weights = []
    for extra in range(max(0, level - dimensions), level):
        factor = (-1) ** (level - 1 - extra) * math.comb(dimensions - 1, level - 1 - extra)
        for raised in itertools.combinations_with_replacement(range(dimensions), extra):
            points, masses = gauss_hermite([1 + raised.count(d) for d in range(dimensions)])
            nodes.append(points)
            weights.append(factor * masses)
    rounded = np.hstack(nodes).round(NODE_DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.
    distinct, which = np.unique(rounded, axis=1, return_inverse=True)
    return distinct, np.bincount(which.ravel(), np.concatenate(weights))


def sparse_grid_size(dimensions: int, level: int) -> int:
    """Return the number of nodes that `sparse_grid` makes before it merges equal ones, without making them."""
    return sum(math.comb(2 * dimensions + extra - 1, extra) for extra in range(max(0, level - dimensions), level))


def draws(
    rule: str, dimensions: int, counts: Indices, seed: int, burn: int, scramble: bool, wanted: slice = EVERY
) -> Array:
    """Return standard normal draws, `counts[t]` for each market in turn, as (dimensions, draws).

    `rule` is "monte_carlo", "mlhs" (modified Latin hypercube sampling), "halton" or "sobol". The last two skip the
    first `burn` points of their sequence, and are randomised if `scramble` is true.

    Only the draws of the `wanted` run of markets are returned, and they are the same as if all had been made. So a
    cluster's worker can make those of its own markets.
    """
    generator = np.random.default_rng(seed)
    first, last, _ = wanted.indices(len(counts))
    n_wanted = int(counts[first:last].sum())
    n_earlier = int(counts[:first].sum())
    if rule == "monte_carlo":
        for start in range(0, n_earlier, SKIPPED_AT_ONCE):
            generator.standard_normal((min(SKIPPED_AT_ONCE, n_earlier - start), dimensions))
        return generator.standard_normal((n_wanted, dimensions)).T
    if rule == "mlhs":
        uniform = _latin_hypercubes(dimensions, counts, first, last, generator)
    else:
        uniform = _low_discrepancy(rule, dimensions, n_wanted, burn + n_earlier, generator if scramble else None)
    uniform.clip(UNIFORM_MARGIN, 1 - UNIFORM_MARGIN, out=uniform)
    return ndtri(uniform, out=uniform)


def _latin_hypercubes(dimensions: int, counts: Indices, first: int, last: int, generator: np.random.Generator) -> Array:
    """Return uniform points for the markets from `first` up to `last`, as (dimensions, points).

    In each market and dimension, the points are evenly spaced from a random shift, and then shuffled.
    """
    shifts = generator.random((len(counts), dimensions, 1))
    by_market = (
        generator.permuted((np.arange(count) + shift) / count, axis=1)
        for count, shift in zip(counts, shifts, strict=True)
    )
    # Earlier markets are shuffled too and then dropped, which leaves the generator where it would have been.
    return np.hstack(list(itertools.islice(by_market, first, last)))


def _low_discrepancy(rule: str, dimensions: int, count: int, skip: int, scrambler: np.random.Generator | None) -> Array:
    """Return `count` uniform points of the Halton or Sobol sequence, after `skip` of them, as (dimensions, points)."""
    from scipy.stats import qmc

    sequence = qmc.Halton if rule == "halton" else qmc.Sobol
    engine = sequence(dimensions, scramble=scrambler is not None, rng=scrambler)
    # An unscrambled sequence starts at the origin, whose normal quantile is infinite, so one more point is skipped.
    # Scrambled Sobol points are the exception, since they are balanced only from their start.
    if rule == "halton" or scrambler is None:
        skip += 1
    if skip == 0:
        # SciPy warns if the first Sobol points are asked for in a number that is not a power of two.
        return engine.random_base2(math.ceil(math.log2(count)))[:count].T
    if rule == "halton":
        engine.num_generated = skip  # Its fast_forward would make every point on the way.
        return engine.random(count).T
    return engine.fast_forward(skip).random(count).T
