"""What tells one model from another, for checkpoints. It does not depend on how a restriction was written."""

from typing import Any

from pyomo.core import Objective
from pyomo.core.expr.visitor import expression_to_string

from mpecdemand.common.parallel.fingerprint import fingerprint
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.program import Program
from mpecdemand.solver.restrictions.reading import Restriction


def described_restrictions(model: OpenModel[Program]) -> tuple[list[Any], list[Any]]:
    """Return the limits of the unknowns, and every other restriction as text with its ends, in a fixed order."""
    others = [restriction for restriction in model.restrictions if not _is_in_limits(model, restriction)]
    rows = sorted((_text(model, restriction.body), restriction.lower, restriction.upper) for restriction in others)
    return [ends.tolist() for ends in model.limits], rows


def identity(model: OpenModel[Program]) -> str:
    """Return a digest that changes with the program's data, its stage, and anything that the user has done."""
    objectives = model.root.component_data_objects(Objective, active=True)
    changed = [
        (part.local_name, part.active and hasattr(part, "expr") and _text(model, part.expr))
        for part in model.changed_parts
    ]
    return fingerprint(
        model.program.inputs(),
        model.program.stage.identity,
        described_restrictions(model),
        [(_text(model, objective.expr), int(objective.sense)) for objective in objectives],
        changed,
        [(str(variable.domain), variable.fixed and variable.value) for variable in model.users_variables],
        [_box_identity(box) for box in model.users_boxes],
    )


def _is_in_limits(model: OpenModel[Program], restriction: Restriction) -> bool:
    """Say whether the limits of the unknowns already express a restriction."""
    if (p := restriction.unknown) is None:
        return False
    return bool(restriction.limits[0] <= model.limits[0][p] and model.limits[1][p] <= restriction.limits[1])


def _text(model: OpenModel[Program], expression: Any) -> str:
    block = model.program.model
    return str(expression_to_string(expression, labeler=lambda part: name_in(part, block), compute_values=True))


def _box_identity(box: Any) -> list[Any]:
    """A user's grey box is known by its code, and by what it gives at one point."""
    external = box.get_external_model()
    external.set_input_values(values_of(box.inputs.values()))
    outputs = []
    if external.n_outputs():
        outputs.append(external.evaluate_outputs())
    if external.n_equality_constraints():
        outputs.append(external.evaluate_equality_constraints())
    if external.has_objective():
        outputs.append(external.evaluate_objective())
    return [type(external), [variable.name for variable in box.inputs.values()], outputs]
