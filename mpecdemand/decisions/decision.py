"""What pricing and assortment models share: their place in a larger model, and the user's own restrictions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, Constraint, Expression, Objective, Set, Suffix, Var, maximize, value
from pyomo.core.base.block import BlockData
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.decisions.setting import Setting
from mpecdemand.solver.components.declared import Declared, name_in

MOST_SINGLY = 24  # Past this many, restrictions are tried by whole components.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class DecideOptions:
    starts: int | str
    seed: int
    gap: float
    time_limit: float | None
    solver: Any
    ipopt: dict[str, Any]


@dataclass
class Solved:
    """`status` is "optimal" only for an answer that was verified."""

    status: str
    details: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    shadow_prices: dict[str, float] = field(default_factory=dict)
    gap: float = np.nan


class Decision(ABC):
    """Rides on its model as `model.decision`, and holds components and not their names, so a clone is whole."""

    title: str

    def __init__(self, name: str, setting: Setting) -> None:
        self.setting, self.declared = setting, Declared()
        self._home = model = ConcreteModel(name)
        model.scaling_factor, model.products = (
            Suffix(direction=Suffix.LOCAL),
            Set(initialize=setting.own_keys, dimen=None),
        )
        model.demand = self.demand = Block(range(len(setting.market_draws)))
        model.decision = self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_home": self.model}

    @property
    def model(self) -> Any:
        return self.demand.parent_block() or self._home

    def finish(self, profit: Any, revenue: Any) -> None:
        model = self.model
        model.profit, model.revenue = Expression(expr=profit), Expression(expr=revenue)
        model.objective = Objective(expr=SumExpression([model.profit]), sense=maximize)
        self.declared.record(model)

    @abstractmethod
    def solve(self, root: Any, options: DecideOptions) -> Solved:
        """Leave the answer in the model."""

    @abstractmethod
    def outcomes(self) -> list[tuple[Array, Array, Array]]:
        """Each drawn market's prices, shares and profits, computed afresh from the decisions that the model holds."""

    @property
    @abstractmethod
    def choices(self) -> list[Any]:
        """The variables that the firm decides."""

    def users_rows(self, root: Any) -> list[Any]:
        return self.declared.users_rows(root)

    def users_bounds(self, root: Any) -> list[Any]:
        """The variables, ours or the user's, that the user has bounded or fixed."""
        ours = [v for own, bounds, _ in self.declared.variables for v in own.values() if v.bounds != bounds]
        theirs = [v for v in self.declared.users_variables(root) if v.has_lb() or v.has_ub()]
        return list({id(v): v for v in (*ours, *(v for v in self.choices if v.fixed), *theirs)}.values())

    def violated(self, root: Any) -> list[str]:
        """The user's restrictions that do not hold at the model's values."""
        broken = []
        for part in (*self.users_rows(root), *self.users_bounds(root)):
            level = value(part.body if part.ctype is Constraint else part, exception=False)
            for sign, end in ((1, part.lb), (-1, part.ub)):
                if (
                    end is not None
                    and level is not None
                    and not sign * (level - end) >= -TOLERANCE * max(abs(end), 0.01)
                ):
                    broken.append(name_in(part, root))
        return broken

    def conflict(self, root: Any, is_feasible: Callable[[], bool]) -> str:
        """Lift each restriction in turn, and leave it out if the model is infeasible without it."""
        ours = {id(variable): bounds for variable, bounds, _ in self.declared.variables}
        parts, groups = [*self.users_rows(root), *self.users_bounds(root)], dict[str, list[Any]]()
        for part in parts:
            name = name_in(part if len(parts) <= MOST_SINGLY else part.parent_component(), root)
            groups.setdefault(name if part.ctype is Constraint else f"the limits on {name}", []).append(part)
        needless: list[Any] = []
        for name, group in list(groups.items()):
            with _lifted([*needless, *group], ours):
                if not is_feasible():
                    needless += groups.pop(name)
        if not groups:
            return "No feasible point was found, even without your constraints."
        return (
            f"The model is infeasible: no plan was found that meets {listing(groups, 12)}. Relax or remove one of them."
        )


@contextmanager
def _lifted(parts: list[Any], ours: dict[int, Any]) -> Iterator[None]:
    variables = [(v, v.lower, v.upper, v.fixed, v.value) for v in parts if v.ctype is Var]
    rows = [row for row in parts if row.ctype is Constraint]
    try:
        for row in rows:
            row.deactivate()
        for variable, *_ in variables:
            variable.bounds, variable.fixed = ours.get(id(variable.parent_component()), (None, None)), False
        yield
    finally:
        for row in rows:
            row.activate()
        for variable, lower, upper, fixed, number in variables:
            variable.bounds, variable.fixed = (lower, upper), fixed
            variable.set_value(number, skip_validation=True)


def decision_of(root: Any) -> Decision:
    blocks = root.block_data_objects(active=True) if isinstance(root, BlockData) else []
    found = [own for b in blocks if isinstance(own := vars(b).get("decision"), Decision) and own.model is b]
    if len(found) != 1:
        raise InputError(
            "decide needs one model from pricing_model or assortment_model, or a model that has one as a block. For "
            "several markets, give that function a list of them."
        )
    top = root.model()
    if root is not top and (
        outside := {id(row) for row in found[0].users_rows(top)} - {id(row) for row in found[0].users_rows(root)}
    ):
        raise InputError(
            f"The model around this block has {len(outside)} more constraint(s). Give decide the whole model."
        )
    if changed := [name_in(part, root) for part in found[0].declared.changed_parts(found[0].model)]:
        raise InputError(f"{listing(changed)} defines demand, but was deactivated or changed. Build the model again.")
    return found[0]
