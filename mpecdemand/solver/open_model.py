"""A model as the user has left it: a program's components, and all that was added to them or around them."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint, Objective, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.declared import is_inside, name_in
from mpecdemand.solver.components.variables import set_values, values_of
from mpecdemand.solver.program import Program
from mpecdemand.solver.restrictions.reading import (
    Restriction,
    limits_of_unknowns,
    restrictions_in_rows,
    restrictions_on_constants,
    restrictions_on_unknowns,
    restrictions_on_variables,
)

Kind = TypeVar("Kind", bound=Program, covariant=True)


def programs_in(root: Any, kind: type[Kind]) -> list[Kind]:
    """Return the programs of one kind on a model and on its active blocks."""
    blocks = root.block_data_objects(active=True) if isinstance(root, BlockData) else []
    riders = [(block, vars(block).get(kind.attribute)) for block in blocks]
    return [rider for block, rider in riders if isinstance(rider, kind) and rider.model is block]


class OpenModel(Generic[Kind]):
    """A program, and the block `root` that is to be solved, which is its own model or one that holds it.

    What is read from the model is kept, so call `reread` after editing it. A model is `untouched` if no user has had
    it yet, which spares reading the bounds of all its variables.
    """

    def __init__(self, root: Any, program: Kind, untouched: bool = False) -> None:
        self._untouched = untouched
        self.root = root
        self.program = program
        self._top = root.model()  # Pyomo's components hold their blocks only weakly, so this keeps them alive.

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._top, self.root, self.program)

    def reread(self) -> "OpenModel[Kind]":
        """Return the same model, read afresh."""
        return OpenModel(self.root, self.program)

    def clone(self) -> "OpenModel[Kind]":
        """Return a copy, which may be edited freely."""
        return self.clone_with(None)[0]

    def clone_with(self, expression: Any) -> tuple["OpenModel[Kind]", Any]:
        """Return a copy, and an expression or a component of this model as it is in that copy."""
        memo: dict[Any, Any] = {}
        top = self._top.clone(memo)
        root = memo[id(self.root)]
        if root is not top:
            vars(root)["_whole_copy"] = top
        return OpenModel(root, memo[id(self.program)]), copy.deepcopy(expression, memo)

    @cached_property
    def users_variables(self) -> list[Any]:
        """The user's variables under the root, and those elsewhere that the root's rows and objective use."""
        under_root = self.program.declared.users_variables(self.root)
        if self.root is self._top:
            return under_root
        return under_root + [variable for variable in self._variables_in_use() if not is_inside(variable, self.root)]

    @cached_property
    def decision_variables(self) -> list[Any]:
        """The unknowns, then the program's extra variables, then the user's. All others follow from these."""
        return [*self.program.variables, *self.program.extra_variables, *self.users_variables]

    @cached_property
    def restrictions(self) -> list[Restriction]:
        """Everything that the user has asked of the answer, however it was written."""
        return [
            *restrictions_on_unknowns(self.program),
            *(() if self._untouched else restrictions_on_variables(self.program, self.root, self.users_variables)),
            *restrictions_in_rows(self.program, self.root),
        ]

    @cached_property
    def restrictions_on_constants(self) -> list[Restriction]:
        """The bounds on the user's fixed and integer variables, which `restrictions` leaves out as IPOPT holds them."""
        return list(restrictions_on_constants(self.root, self.users_variables))

    @cached_property
    def listed_restrictions(self) -> list[Restriction]:
        """Both kinds, as a plan lists them: rows, bounds on the program's variables, fixed values, then the user's."""
        users = {id(variable): n for n, variable in enumerate(self.users_variables)}

        def position(restriction: Restriction) -> tuple[bool, int, bool]:
            if restriction.is_row:
                return False, -1, False
            return True, users.get(id(restriction.component), -1), restriction.component.fixed

        return sorted([*self.restrictions, *self.restrictions_on_constants], key=position)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The least and the greatest value of each unknown, by the restrictions that involve it alone."""
        return limits_of_unknowns(self.program, self.restrictions)

    @cached_property
    def users_boxes(self) -> list[Any]:
        """The grey boxes that the user added."""
        return self.program.declared.users_boxes(self.root)

    @cached_property
    def changed_parts(self) -> list[Any]:
        """The program's own rows that are deactivated or rewritten.

        A part of `model.quantities` counts only while something uses it, since the program itself does not.
        """
        model = self.program.model
        parts = list(self.program.declared.changed_parts(model))
        quantities = model.component("quantities")
        if not any(is_inside(part, quantities) for part in parts):
            return parts
        used = {id(variable.parent_block()) for variable in self._variables_in_use()}
        used |= {id(r.component.parent_block()) for r in self.restrictions if not r.is_row}
        return [part for part in parts if not is_inside(part, quantities) or id(part.parent_block()) in used]

    @cached_property
    def has_own_objective(self) -> bool:
        """Whether the objective is the program's criterion, and nothing else."""
        objective, program = active_objective(self.root), self.program
        unchanged = objective.expr is program.objective_as_built or objective.expr is program.criterion
        added_to = any(box.get_external_model().has_objective() for box in self.users_boxes)
        return bool(unchanged and objective.sense == program.sense and not added_to)

    @cached_property
    def is_bare(self) -> bool:
        """Whether the model is no more than its criterion, with limits on the unknowns that the criterion depends on.

        Such a model can be searched without Pyomo.
        """
        criterion = self.program.stage.criterion
        chosen = set(range(len(self.program.unknowns)) if criterion is None else criterion.inputs)
        only_limits = all(restriction.unknown in chosen for restriction in self.restrictions)
        return only_limits and self.has_own_objective and not self.changed_parts and not self.users_boxes

    @property
    def n_free(self) -> int:
        """How many unknowns are left to choose, if the equality restrictions are independent."""
        held = {r.unknown for r in self.restrictions if r.is_equality and r.unknown is not None}
        tied = sum(r.is_equality and r.unknown is None for r in self.restrictions)
        return len(self.program.unknowns) - len(held) - tied

    def uses(self, variables: Sequence[Any]) -> bool:
        """Say whether anything of the user's depends on one of these variables."""
        used = {id(v) for v in self._variables_in_use()} | {id(r.component) for r in self.restrictions}
        return any(id(variable) in used for variable in variables)

    def values(self) -> Array:
        """Return the values of the decision variables."""
        return values_of(self.decision_variables)

    def move_to(self, values: Array | Sequence[float]) -> None:
        """Set the first decision variables, in such a way that what follows does not depend on where they were."""
        set_values(self.decision_variables[: len(values)], values)
        self.program.evaluator.warm_start.clear()

    def try_settle(self) -> bool:
        """Give the dependent variables their values, and say whether they have any here."""
        try:
            self.program.settle()
        except NumericalError:
            return False
        return True

    @contextmanager
    def optimising(self, expression: Any, sense: int = minimize) -> Iterator["OpenModel[Kind]"]:
        """Yield the model with another objective, for the length of a `with` block. Use it on a copy."""
        active = list(self.root.component_data_objects(Objective, active=True))
        for objective in active:
            objective.deactivate()
        passing = Objective(expr=expression, sense=sense)
        self.root.add_component(unique_component_name(self.root, "passing objective"), passing)
        try:
            yield self.reread()
        finally:
            self.root.del_component(passing)
            for objective in active:
                objective.activate()

    def require_solvable(self) -> None:
        """Refuse, by name, the edits that a solve could not honour."""
        if hasattr(self._top, "component_scaling_factor_map"):
            raise InputError(
                "core.scale_model has changed the units of this model's variables. Solve the original, which the "
                "package scales itself, or solve this one with SolverFactory('mpecdemand_ipopt')."
            )
        self._require_own_components()
        for variable in self.decision_variables:
            if variable.fixed and variable.value is None:
                raise InputError(f"The variable '{variable.name}' is fixed but has no value. Fix it at a number.")
        for variable in self.program.variables:
            if variable.value is None or not np.isfinite(variable.value):
                raise InputError(
                    f"'{variable.name}' has no value to start from. Give it one, or build the model again."
                )
        if outside := self._outside_constraints():
            raise InputError(
                f"The block '{self.root.name}' is constrained from outside, by {listing(outside)}, and solving it "
                f"alone would ignore that. Give the whole model, '{self._top.name}', or deactivate those constraints."
            )

    def _require_own_components(self) -> None:
        program, noun = self.program, self.program.noun
        for component in (program.criterion, *(family for family, *_ in program.declared.variables)):
            # A quantity may be deleted, along with whatever used it.
            optional = any(is_inside(component, block) for block in program.optional_blocks)
            if not is_inside(component, program.model) and not optional:
                raise InputError(
                    f"The {noun}'s own '{component.local_name}' was deleted or replaced. Build the model again, "
                    "and give your own components other names."
                )
        if program.criterion.expr is not program.criterion_as_built and not program.criterion_is_editable:
            name = program.criterion.local_name
            raise InputError(
                f"model.{name} was changed, but the {noun}'s results rest on it. Build the model again, and "
                f"change the objective: model.objective.expr = model.{name} + penalty."
            )
        for coefficients in program.stage_coefficients():
            if coefficients.overwritten:
                raise InputError(
                    f"'{name_in(coefficients.component, self.root)}' was changed, but the {noun} sets it in every "
                    "step. Build the model again, and put your own weights in the objective."
                )

    def _variables_in_use(self) -> list[Any]:
        """Return the variables in the user's rows and boxes, and in the objective."""
        rows = self.program.declared.users_rows(self.root)
        objectives = self.root.component_data_objects(Objective, active=True)
        variables = [v for part in (*rows, *objectives, *self.users_boxes) for v in _variables_of(part)]
        return list({id(variable): variable for variable in variables}.values())

    def _outside_constraints(self) -> list[str]:
        """Return the names of the constraints outside the root that involve its variables."""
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


def _rebuild(top: Any, root: Any, program: Program) -> OpenModel[Program]:
    """Unpickle an open model. `top` comes first so that the whole model is alive before its blocks are used."""
    return OpenModel(root, program)
