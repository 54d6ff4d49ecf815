"""Working on a copy of a model, so that the user's own keeps its answer."""

from typing import Any

from pyomo.core import Expression

from mpecdemand.common.errors import NumericalError, silenced
from mpecdemand.modeling.comparisons import expression_of
from mpecdemand.modeling.estimator import Estimator, estimator_of
from mpecdemand.solving.solve import solve


def solved_copy(model: Any, expression: Any = 0.0) -> tuple[Estimator, Any]:
    """A solved copy of the model, and the expression in that copy's variables."""
    estimator_of(model)
    model.add_component("profiled", Expression(expr=0.0 if isinstance(expression, str) else expression))
    try:
        copy = model.clone()
    finally:
        model.del_component("profiled")
    if isinstance(expression, str):
        copy.profiled.expr = expression_of(copy.estimator, expression)
    with silenced():
        fit = solve(copy)
    if not fit.converged:
        raise NumericalError(f"The model itself must converge first. {fit.notes[0]}")
    return copy.estimator, copy.profiled.expr
