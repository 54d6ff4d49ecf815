"""The same markets with far fewer consumers, on which a search for minima is cheap.

No estimate is reported from these: the minima that they locate are followed up on all the consumers. So the numbers
below affect only how long a search takes and which minima it finds. They are judgements.
"""

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.data.problem.model import MarketModel
from mpecdemand.kernel.blocks import Consumers
from mpecdemand.kernel.markets import Markets

# One consumer in so many is kept. Keeping fewer is faster, but moves the minima further from the true ones.
FRACTION = 8
# A sample's covariances can be matched only if it has more consumers than variables. This leaves a margin.
CONSUMERS_PER_VARIABLE = 3
# Coarsening must shrink even the smallest market by this factor, to be worth following up its minima.
LEAST_SAVING = 2
# With fewer products times consumers than this, which is about one of the kernel's blocks, a search is quick anyway.
WORTH_COARSENING = 300_000

# The fractional parts of this number's multiples spread evenly over (0, 1) and have no period.
GOLDEN_FRACTION = 0.6180339887
# Variables are scaled to a mean square of one. A direction with less variance than this is constant up to rounding.
SMALLEST_EIGENVALUE = 1e-10
# Keeps a variable that is zero throughout from dividing by zero.
TINY = 1e-300


def coarse_count(problem: MarketModel, least: int) -> int | None:
    """Return how many consumers a coarse market should have, at least `least`, or None if that would save little."""
    population = problem.population
    counts = population.counts
    n_variables = population.n_nodes + len(population.demographics)
    count = max(least, int(counts.max()) // FRACTION, CONSUMERS_PER_VARIABLE * n_variables)
    cells = np.diff(problem.table.starts) @ counts
    if counts.min() < LEAST_SAVING * count or cells < WORTH_COARSENING:
        return None
    return count


def coarse_markets(problem: MarketModel, count: int) -> Markets:
    """Return the problem's markets with `count` consumers in each."""
    keep_signs = bool(problem.supply or problem.spec.surveys)
    consumers = _sample(problem.population.consumers, count, keep_signs)
    return Markets(problem.table.starts, problem.random_x, consumers, problem.tastes, problem.nests)


def _sample(consumers: Consumers, count: int, keep_signs: bool) -> Consumers:
    """Return `count` consumers of equal weight for each market, with the market's means and covariances.

    With `keep_signs`, a variable that is never negative is only rescaled to its mean. Matching covariances could push
    a small income past zero, and margins and survey statistics hang on such small values.
    """
    # Markets that share their consumers share one sample too. Below, a "set" is a distinct set of consumers.
    starts, first_market, set_of_market = np.unique(consumers.starts, return_index=True, return_inverse=True)
    variables = consumers.variables
    weights = consumers.weights
    picked = _pick_by_weight(weights, starts, consumers.counts[first_market], count)
    sample = variables[:, picked].transpose(1, 0, 2)

    totals = np.add.reduceat(weights, starts)
    means = (np.add.reduceat(variables * weights, starts, axis=1) / totals).T[..., None]
    products = np.stack([np.add.reduceat(variables * (row * weights), starts, axis=1) for row in variables])
    moved = _match_moments(sample, means, (products / totals).transpose(2, 0, 1))
    if keep_signs:
        positive = (variables >= 0).all(axis=1)
        ratios = means / sample.mean(axis=2, keepdims=True).clip(TINY)
        moved[:, positive] = sample[:, positive] * ratios[:, positive]

    return Consumers(
        variables=moved.transpose(1, 0, 2).reshape(len(variables), -1),
        weights=np.repeat(totals / count, count),
        starts=set_of_market * count,
        counts=np.full(len(set_of_market), count),
        agents=None if consumers.agents is None else consumers.agents[picked.ravel()],
        pairs=consumers.pairs,
    )


def _pick_by_weight(weights: Array, starts: Indices, sizes: Indices, count: int) -> Indices:
    """Return a stratified sample of each set of consumers, as their indices in an array of (sets, count).

    A set's weight is cut into `count` equal strata, and one consumer is picked from each. Negative weights count as
    zero. The position within a stratum varies, so that the picks do not fall in step with a grid of nodes.
    """
    cumulative = np.append(0, np.cumsum(weights.clip(0)))
    strata = np.arange(count)
    fractions = (strata + (strata * GOLDEN_FRACTION + 0.5) % 1) / count
    totals = cumulative[starts + sizes] - cumulative[starts]
    return np.searchsorted(cumulative, cumulative[starts, None] + totals[:, None] * fractions) - 1


def _match_moments(sample: Array, means: Array, second_moments: Array) -> Array:
    """Return the sample after an affine map that gives each set the wanted means and covariances.

    `sample` is (sets, variables, consumers), `means` is (sets, variables, 1), and the uncentred `second_moments` are
    (sets, variables, variables). With C the wanted covariance and S the sample's, deviations from the mean are
    multiplied by C^(1/2) S^(-1/2). Variables are scaled first, so that the result does not depend on their units.
    """
    scales = np.sqrt(np.einsum("tvv->tv", second_moments))[..., None] + TINY
    wanted = (second_moments - means @ means.mT) / scales / scales.mT
    deviations = (sample - sample.mean(axis=2, keepdims=True)) / scales
    actual = deviations @ deviations.mT / sample.shape[2]
    transform = _matrix_power(wanted, 0.5) @ _matrix_power(actual, -0.5)
    return means + scales * (transform @ deviations)


def _matrix_power(matrices: Array, power: float) -> Array:
    """Return a power of each symmetric matrix in a stack. Eigenvalues that are negligible or negative give zero."""
    eigenvalues, vectors = np.linalg.eigh(matrices)
    powers = np.where(eigenvalues > SMALLEST_EIGENVALUE, np.maximum(eigenvalues, SMALLEST_EIGENVALUE) ** power, 0)
    return vectors * powers[:, None] @ vectors.mT
