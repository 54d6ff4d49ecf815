"""The solved copy that an experiment starts from, so that the user's own model keeps its answer."""

from typing import Any

from mpecdemand.common.errors import NumericalError, silenced
from mpecdemand.estimators.comparisons import expression_of
from mpecdemand.estimators.estimator import Estimate, estimate
from mpecdemand.estimators.lookup import open_estimator


def solved_copy(model: Any, expression: Any = 0.0) -> tuple[Estimate, Any]:
    """Return the estimate of a copy of the model, and the expression in that copy's variables."""
    copy, target = open_estimator(model).clone_with(expression)
    if isinstance(expression, str):
        target = expression_of(copy.program, expression)
    with silenced():
        solved = estimate(copy.reread())
    if not solved.results.converged:
        raise NumericalError(f"The model itself must converge first. {solved.results.notes[0]}")
    return solved, target
