"""Which formulation a model gets, and which to try when that one fails."""

import numpy as np

from mpecdemand.common.limits import memory_limit
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.modeling.formulations.algebraic import Algebraic
from mpecdemand.estimators.modeling.formulations.demand import DemandBlock
from mpecdemand.estimators.modeling.formulations.full import BYTES_PER_ENTRY, Full, derivative_entries
from mpecdemand.estimators.modeling.formulations.linear import Linear
from mpecdemand.estimators.modeling.formulations.reduced import Reduced
from mpecdemand.estimators.modeling.statistic import NonlinearStatistic, Statistic

BY_NAME: dict[str, type[DemandBlock]] = {"reduced": Reduced, "full": Full, "algebraic": Algebraic}
MOST_FALLBACK_ENTRIES = 5e6
FULL_CONSUMERS_PER_PRODUCT, FULL_MOST_ROWS, FULL_MOST_OUTPUTS = 100, 2000, 200


def choose(asked: str, problem: Problem, statistic: Statistic, n_outputs: int) -> type[DemandBlock]:
    curved = isinstance(statistic, NonlinearStatistic)
    if not problem.tastes.n_theta and not curved:
        return Linear
    if asked != "auto":
        return BY_NAME[asked]
    # `full` saves the inner iterations. That pays only with nests, which make them dear, and many consumers.
    sizes, consumers = np.diff(problem.table.starts), problem.population.counts
    deep = problem.nests is not None and sizes @ consumers > FULL_CONSUMERS_PER_PRODUCT * (sizes @ sizes)
    small = sizes.sum() <= FULL_MOST_ROWS and n_outputs <= FULL_MOST_OUTPUTS
    return Full if deep and small and not curved and not problem.has_more_moments else Reduced


def fallback(demand: DemandBlock) -> type[DemandBlock] | None:
    """The other of `full` and `reduced`, if it fits."""
    problem, definition = demand.inversion.problem, demand.definition
    if problem.has_more_moments:  # They need the inverse of the shares in either.
        return None
    if isinstance(demand, Full):
        return Reduced
    entries = derivative_entries(problem, definition.statistic, len(definition.outputs))
    fits = entries <= min(MOST_FALLBACK_ENTRIES, memory_limit() / BYTES_PER_ENTRY)
    return Full if type(demand) is Reduced and problem.tastes.n_theta and fits else None
