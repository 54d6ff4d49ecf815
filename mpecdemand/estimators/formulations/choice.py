"""Which formulation a model gets, and which to try when that one fails."""

import numpy as np

from mpecdemand.common.limits import memory_limit
from mpecdemand.common.smooth import Smooth
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.formulations.algebraic import Algebraic
from mpecdemand.estimators.formulations.formulation import Formulation
from mpecdemand.estimators.formulations.full import Full, derivative_entries
from mpecdemand.estimators.formulations.linear import Linear, linear_parts
from mpecdemand.estimators.formulations.reduced import Reduced
from mpecdemand.estimators.shocks.cluster import ClusterShocks
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.kernel.explicit import BYTES_PER_ENTRY

BY_NAME: dict[str, type[Formulation]] = {"reduced": Reduced, "full": Full, "algebraic": Algebraic}

# The full form saves the inversion's inner iterations, and pays for a large factorisation. It has been the faster only
# with nests, which make those iterations dear, and with this many consumers for each product in a market.
FULL_CONSUMERS_PER_PRODUCT = 100
# Even then its factorisation must stay small, in the rows and in the statistic's dense outputs.
FULL_MOST_ROWS = 2000
FULL_MOST_OUTPUTS = 200
# A fallback is not asked for, so it must not take minutes or gigabytes. This many derivatives take about 2 GB.
MOST_FALLBACK_ENTRIES = 5e6


def choose_formulation(asked: str, shocks: Shocks, statistic: Smooth) -> type[Formulation]:
    """Return the formulation for the option `formulation`, which may be "auto"."""
    problem = shocks.problem
    if isinstance(shocks, ClusterShocks):
        return Reduced
    is_linear = linear_parts(statistic) is not None
    if is_linear and not problem.tastes.n_theta:
        return Linear
    if asked != "auto":
        return BY_NAME[asked]
    sizes, consumers = np.diff(problem.table.starts), problem.population.counts
    deep = problem.nests is not None and sizes @ consumers > FULL_CONSUMERS_PER_PRODUCT * (sizes @ sizes)
    small = sizes.sum() <= FULL_MOST_ROWS and statistic.size <= FULL_MOST_OUTPUTS
    return Full if deep and small and is_linear and not problem.has_more_moments else Reduced


def fallback_for(demand: Formulation, problem: Problem) -> type[Formulation] | None:
    """Return the other of `full` and `reduced`, if it can stand in and is small enough."""
    # Further moments invert the shares for themselves, so changing the demand block alone would not help.
    if problem.has_more_moments or isinstance(demand.shocks, ClusterShocks):
        return None
    if isinstance(demand, Full):
        return Reduced
    entries = derivative_entries(problem, demand.definition.smooth)
    fits = entries <= min(MOST_FALLBACK_ENTRIES, memory_limit() / BYTES_PER_ENTRY)
    return Full if isinstance(demand, Reduced) and problem.tastes.n_theta and fits else None
