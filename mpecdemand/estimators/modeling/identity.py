"""What tells one model from another, for checkpoints. It does not depend on how a restriction was written."""

from typing import Any

from pyomo.core import Objective
from pyomo.core.expr.visitor import expression_to_string

from mpecdemand.common.options import recorded
from mpecdemand.common.parallel.fingerprint import fingerprint
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.restrictions import name_in
from mpecdemand.estimators.modeling.variables import values_of

# More starts or replications extend a run, and the restrictions are read from the model itself.
LEFT_OUT = ("starts", "bootstrap", "bounds", "constraints")


def described_restrictions(model: OpenModel[Any]) -> list[Any]:
    others = [r for r in model.restrictions if r.parameter is None or not _within(model, r.parameter, r.limits)]
    rows = sorted((_text(model, r.body), r.lower, r.upper) for r in others)
    return [[ends.tolist() for ends in model.limits], rows]


def identity(model: OpenModel[Any]) -> str:
    """Changes with the data, the options, the weights of this step, and anything that the user has done."""
    estimator = model.estimator
    objectives = model.root.component_data_objects(Objective, active=True)
    changed = [
        (part.local_name, part.active and hasattr(part, "expr") and _text(model, part.expr))
        for part in model.changed_parts
    ]
    return fingerprint(
        estimator.problem,
        {key: value for key, value in recorded(estimator.options).items() if key not in LEFT_OUT},
        estimator.step_data(),
        [definition.statistic.rows for definition in estimator.demand.extra_definitions],
        described_restrictions(model),
        [(_text(model, objective.expr), int(objective.sense)) for objective in objectives],
        changed,
        [(str(variable.domain), variable.fixed and variable.value) for variable in model.users_variables],
        [_box_identity(box) for box in model.users_boxes],
    )


def _within(model: OpenModel[Any], p: int, limits: tuple[float, float]) -> bool:
    return bool(limits[0] <= model.limits[0][p] and model.limits[1][p] <= limits[1])


def _text(model: OpenModel[Any], expression: Any) -> str:
    block = model.estimator.model
    return str(expression_to_string(expression, labeler=lambda part: name_in(part, block), compute_values=True))


def _box_identity(box: Any) -> list[Any]:
    """A user's grey box is known by its code, and by what it gives at one point."""
    external, outputs = box.get_external_model(), []
    external.set_input_values(values_of(box.inputs.values()))
    if external.n_outputs():
        outputs.append(external.evaluate_outputs())
    if external.n_equality_constraints():
        outputs.append(external.evaluate_equality_constraints())
    if external.has_objective():
        outputs.append(external.evaluate_objective())
    return [type(external), [variable.name for variable in box.inputs.values()], outputs]
