"""The solved copy that an experiment starts from, so that the user's own model keeps its answer."""

from typing import Any

from mpecdemand.common.errors import NumericalError, silenced
from mpecdemand.estimators.modeling.comparisons import expression_of
from mpecdemand.estimators.modeling.open_model import OpenModel, estimator_of
from mpecdemand.estimators.solving.solve import Solution, solution_of


def solved_copy(model: Any, expression: Any = 0.0) -> tuple[Solution, Any]:
    """A solved copy of the model, and the expression in that copy's variables."""
    root, target = OpenModel[Any](model).copy(expression)
    if isinstance(expression, str):
        target = expression_of(estimator_of(root), expression)
    with silenced():
        solution = solution_of(root)
    if not solution.results.converged:
        raise NumericalError(f"The model itself must converge first. {solution.results.notes[0]}")
    return solution, target
