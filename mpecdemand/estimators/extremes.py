"""The end of an interval by the solver: the least or the greatest value of an expression over a model's feasible set.

The caller first writes its set as constraints on a copy of the model, such as a ceiling on the criterion. A set that no
smooth constraint describes needs `inference.profile_walk` instead.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, value

from mpecdemand.common.arrays import Array
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser

# The two ends of an interval, as Pyomo's senses: minimise for the lower end, and maximise for the upper.
LOWER_END = 1
UPPER_END = -1
# An interior-point method stops a little short of a limit, so an end past this fraction of the reach has met it.
AT_REACH = 0.99


@dataclass(frozen=True)
class RangedExpression:
    """A Pyomo expression whose range is wanted.

    `estimate` is its value at the fit. `unit` is a change in it that matters about as much as a change of one in
    utility.
    """

    expression: Any
    estimate: float
    unit: float

    @classmethod
    def at_solution(cls, model: OpenModel[DemandProgram], expression: Any) -> "RangedExpression":
        """Return the target at the model's values. Its unit is its largest derivative in the scaled variables."""
        estimate = float(value(expression))
        with model.optimising(expression):
            nlp = Nlp(model.root, exact_hessian=False)
            gradient = nlp.jacobian_matrix(nlp.start)[[0]].data  # Row 0 is the objective.
        return cls(expression, estimate, float(np.abs(gradient).max(initial=0)) or 1.0)


def extreme_value(
    model: OpenModel[DemandProgram],
    target: RangedExpression,
    sense: int,
    start: Array,
    *,
    reach: float,
    ipopt: Mapping[str, Any],
    warm: bool = False,
    fall_back: bool = False,
) -> float:
    """Return the least or the greatest value of the target that the model's constraints allow, by one local solve.

    The result is infinite if the set has no end within reach, and NaN if the solve fails. The model keeps its
    components, and is left at the solve's last point.

    Parameters
    ----------
    sense
        `LOWER_END` or `UPPER_END`.
    start
        The values of the decision variables from which to solve.
    reach
        How many of its units the target may move from its estimate. This gives the solver a minimum to converge to
        where the set is unbounded. It may be infinite if the model bounds the target itself.
    ipopt, warm, fall_back
        As for `Optimiser`.
    """
    distance = (target.expression - target.estimate) / target.unit
    within_reach = (-reach, distance, reach) if np.isfinite(reach) else Constraint.Skip
    with model.optimising(target.expression, sense), constrained(model, "search range", within_reach) as extreme:
        optimiser = Optimiser(extreme, ipopt, objective_scale=1 / target.unit, fall_back=fall_back)
        outcome = optimiser.converge_from(start, warm)
    if outcome is None:
        return np.nan
    if abs(value(distance)) > AT_REACH * reach:
        return -sense * np.inf
    return float(value(target.expression))


@contextmanager
def constrained(
    model: OpenModel[DemandProgram], name: str, relation: Any, scale: float | None = None
) -> Iterator[OpenModel[DemandProgram]]:
    """Yield the model with one more constraint, for the length of a `with` block. Use it on a copy.

    The solver multiplies the constraint's row by `scale`, if that is given.
    """
    row = Constraint(expr=relation)
    model.root.add_component(unique_component_name(model.root, name), row)
    scaling_factors = model.program.model.scaling_factor
    if scale is not None:
        scaling_factors[row] = scale
    try:
        yield model.reread()
    finally:
        scaling_factors.pop(row, None)
        model.root.del_component(row)
