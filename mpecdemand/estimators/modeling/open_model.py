"""A model as the user has left it: an estimator's components, and all that was added to them or around them."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing
from mpecdemand.estimators.modeling.declared import is_inside, users_boxes
from mpecdemand.estimators.modeling.estimator import EstimatorModel
from mpecdemand.estimators.modeling.restrictions import (
    Restriction,
    name_in,
    parameter_limits,
    restrictions_in_rows,
    restrictions_on_parameters,
    restrictions_on_variables,
)
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.solver.bridge.nlp import active_objective

Kind = TypeVar("Kind", bound=EstimatorModel)


def estimator_of(model: Any) -> Any:
    """The estimator of a model, or of the one block in it that has one."""
    blocks = model.block_data_objects(active=True) if isinstance(model, BlockData) else []
    found = [b for b in blocks if isinstance(own := vars(b).get("estimator"), EstimatorModel) and own.model is b]
    if len(found) > 1:
        raise InputError(
            f"The model holds several estimators ({listing(block.name for block in found)}), and a fit describes one. "
            "Give one of those blocks, or solve them together with SolverFactory('mpecdemand_ipopt')."
        )
    if not found:
        raise InputError(
            "This needs a model from mpec_model, bounds_model or lsmd_model, or one that has it as an active block. "
            "Solve any other Pyomo model with SolverFactory('mpecdemand_ipopt')."
        )
    return found[0].estimator


class OpenModel(Generic[Kind]):
    """`root` is the block to be solved. What is read from it is kept, so make a new one after editing the model."""

    def __init__(self, root: Any, unedited: bool = False) -> None:
        self.root, self._unedited = root, unedited
        self.estimator: Kind = estimator_of(root)
        self._top = root.model()  # Pyomo's components hold their blocks only weakly.

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._top, self.root)

    def copy(self, *expressions: Any) -> tuple[Any, ...]:
        """A copy's root, which may be edited freely, then each expression in the copy's variables."""
        memo: dict[Any, Any] = {}
        top = self._top.clone(memo)
        root = memo[id(self.root)]
        if root is not top:
            vars(root)["_whole_copy"] = top
        return root, *(copy.deepcopy(expression, memo) for expression in expressions)

    def clone(self) -> "OpenModel[Kind]":
        return OpenModel(self.copy()[0])

    @cached_property
    def users_variables(self) -> list[Any]:
        """Those on any block under the root, and those elsewhere that its rows and objective use."""
        own = self.estimator.declared.users_variables(self.root)
        if self.root is self._top:
            return own
        return own + [variable for variable in self._variables_in_use() if not is_inside(variable, self.root)]

    @cached_property
    def decision_variables(self) -> list[Any]:
        """The parameters first. `refresh` derives every other variable from these."""
        return [*self.estimator.parameters, *self.estimator.effects, *self.users_variables]

    @cached_property
    def restrictions(self) -> list[Restriction]:
        estimator, root = self.estimator, self.root
        others = () if self._unedited else restrictions_on_variables(estimator, root, self.users_variables)
        return [*restrictions_on_parameters(estimator), *others, *restrictions_in_rows(estimator, root)]

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        return parameter_limits(self.estimator, self.restrictions)

    @cached_property
    def users_boxes(self) -> list[Any]:
        return users_boxes(self.root, self.estimator.declared)

    @cached_property
    def changed_parts(self) -> list[Any]:
        """The estimator's own rows that are deactivated or rewritten. A quantity counts only while it is in use."""
        model = self.estimator.model
        parts, quantities = list(self.estimator.declared.changed_parts(model)), model.component("quantities")
        if not any(is_inside(part, quantities) for part in parts):
            return parts
        used = {id(variable.parent_block()) for variable in self._variables_in_use()}
        used |= {id(r.component.parent_block()) for r in self.restrictions if not r.is_row}
        return [part for part in parts if not is_inside(part, quantities) or id(part.parent_block()) in used]

    @cached_property
    def has_own_objective(self) -> bool:
        objective, estimator = active_objective(self.root), self.estimator
        own = any(objective.expr is expression for expression in (estimator.own_expressions[1], estimator.criterion))
        return (
            own
            and objective.is_minimizing()
            and not any(b.get_external_model().has_objective() for b in self.users_boxes)
        )

    @cached_property
    def is_bare(self) -> bool:
        """Whether this is no more than the estimator's criterion, with limits on the parameters that it chooses."""
        estimator = self.estimator
        chosen = {*estimator.linear_places, *range(estimator.problem.n_beta, len(estimator.parameters))}
        limited = all(restriction.parameter in chosen for restriction in self.restrictions)
        return limited and self.has_own_objective and not self.changed_parts and not self.users_boxes

    @property
    def n_free(self) -> int:
        """How many parameters are left to estimate, if the equality restrictions are independent."""
        held = {r.parameter for r in self.restrictions if r.is_equality and r.parameter is not None}
        tied = sum(r.is_equality and r.parameter is None for r in self.restrictions)
        return len(self.estimator.parameters) - len(held) - tied

    def uses(self, variables: Sequence[Any]) -> bool:
        """Whether anything of the user's depends on one of these variables."""
        used = {id(v) for v in self._variables_in_use()} | {id(r.component) for r in self.restrictions}
        return any(id(variable) in used for variable in variables)

    def _variables_in_use(self) -> list[Any]:
        rows = self.estimator.declared.users_rows(self.root)
        objectives = self.root.component_data_objects(Objective, active=True)
        variables = [v for part in (*rows, *objectives, *self.users_boxes) for v in _variables_of(part)]
        return list({id(variable): variable for variable in variables}.values())

    def values(self) -> Array:
        return values_of(self.decision_variables)

    def move_to(self, values: Array | Sequence[float]) -> None:
        """Go to a point of the first decision variables, in a way that does not depend on where we were."""
        set_values(self.decision_variables[: len(values)], values)
        self.estimator.demand.forget()

    def try_refresh(self) -> bool:
        try:
            self.estimator.refresh()
        except NumericalError:
            return False
        return True

    def require_solvable(self) -> None:
        """Refuse, by name, the edits that a solve could not honour."""
        estimator, model = self.estimator, self.estimator.model
        if hasattr(self._top, "component_scaling_factor_map"):
            raise InputError(
                "core.scale_model has changed the units of this model's variables. Solve the original, which the "
                "package scales itself, or solve this one with SolverFactory('mpecdemand_ipopt')."
            )
        for component in (estimator.criterion, *(variable for variable, _ in estimator.declared.variables)):
            if not is_inside(component, model) and self._is_needed(component):
                raise InputError(
                    f"The estimator's own '{component.local_name}' was deleted or replaced. Build the model again, "
                    "and give your own components other names."
                )
        if estimator.criterion.expr is not estimator.own_expressions[0]:
            raise InputError(
                "model.criterion was changed, but standard errors and tests rest on it. Build the model again, and "
                "change the objective: model.objective.expr = model.criterion + penalty."
            )
        for coefficients in (*estimator.coefficients, *estimator.demand.coefficients):
            if coefficients.overwritten:
                raise InputError(
                    f"'{name_in(coefficients.component, self.root)}' was changed, but the estimator sets it in every "
                    "step. Build the model again, and put your own weights in the objective."
                )
        for variable in self.decision_variables:
            if variable.fixed and variable.value is None:
                raise InputError(f"The variable '{variable.name}' is fixed but has no value. Fix it at a number.")
        for variable in estimator.parameters:
            if not np.isfinite(np.nan if variable.value is None else variable.value):
                raise InputError(
                    f"'{variable.name}' has no value to start from. Give it one, or build the model again."
                )
        if outside := self._outside_constraints():
            raise InputError(
                f"The block '{self.root.name}' is constrained from outside, by {listing(outside)}, and solving it "
                f"alone would ignore that. Give the whole model, '{self._top.name}', or deactivate those constraints."
            )

    def _is_needed(self, component: Any) -> bool:
        """A quantity may be deleted, along with whatever used it."""
        return component.local_name not in ("value", "placeholder")

    def _outside_constraints(self) -> list[str]:
        if self.root is self._top:
            return []
        shared = {id(variable) for variable in self.users_variables}
        parts = self._top.component_data_objects((Constraint, ExternalGreyBoxBlock), active=True)
        return [
            part.name
            for part in parts
            if not is_inside(part, self.root)
            and any(id(v) in shared or is_inside(v, self.root) for v in _variables_of(part))
        ]


def _variables_of(part: Any) -> list[Any]:
    if part.ctype is ExternalGreyBoxBlock:
        return [*part.inputs.values(), *part.outputs.values()]
    return list(identify_variables(part.expr))


def _rebuild(top: Any, root: Any) -> OpenModel[Any]:
    return OpenModel(root)
