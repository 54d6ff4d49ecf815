"""What an estimator adds to the shared demand block, and the steps of building its model."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Objective, Var
from pyomo.core.expr import SumExpression

from mpecdemand.approximation.start import frac_start
from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing
from mpecdemand.common.options import recorded
from mpecdemand.kernel.implicit import InversionError
from mpecdemand.modeling.demand import DemandBlock
from mpecdemand.modeling.options import ModelOptions
from mpecdemand.modeling.statistic import Statistic
from mpecdemand.modeling.variables import by_place, limits_of, new_model, set_values, values_of
from mpecdemand.problem.problem import Problem
from mpecdemand.regression.rank import regress
from mpecdemand.results.results import Results
from mpecdemand.solver.program import Program, active_objective
from mpecdemand.solving.edits import switched_off
from mpecdemand.solving.outcome import Outcome

MOST_HALVINGS = 12
MANY_CONSTRAINTS = 50


def sum_of_squares(variables: Any, weights: Array | None = None) -> Any:
    if weights is None:
        return SumExpression([variable**2 for variable in variables])
    return SumExpression([w * variable**2 for w, variable in zip(weights.tolist(), variables, strict=True)])


class Estimator(ABC):
    """Rides along on its model as `model.estimator`, so a clone of the model is whole.

    A solve calls `begin`, optimises, and optimises again for as long as `advance` changes something.
    """

    method: str
    criterion_scale = 1.0  # Brings the criterion to a size that IPOPT's tolerances suit.
    checks_curvature = True
    ties: tuple[str, ...] = ()  # Constraints that define some parameters from others, without restricting them.

    def __init__(self, problem: Problem, shares: Array, options: ModelOptions) -> None:
        self.problem, self.options = problem, options
        self.model, self.parameters = new_model(self.method, problem, options)
        self.demand = DemandBlock(self.model, self.parameters, problem, shares, options)
        self.model.estimator = self
        self.refreshers: list[Callable[[], None]] = []
        self.quantities: dict[tuple[Any, ...], Any] = {}
        self.solved = False
        self.new_criterion = True  # Set by `advance` when the next step deserves its own search from many starts.
        # A failed solve leaves the model somewhere useless, so the next one returns to where that one began.
        self.failed_at: list[float] | None = None
        self.last_start: Array = np.empty(0)

    @abstractmethod
    def instrument(self, columns: Array) -> Array:
        """The weighted moments of each column, for the FRAC start."""

    @abstractmethod
    def results(self, outcome: Outcome) -> Results: ...

    def begin(self) -> None:  # noqa: B027
        """Return to the first step."""

    def advance(self) -> bool:
        """Move to the next step, if there is one."""
        return False

    def criterion(self) -> float:
        return float(self.model.criterion())

    def tidy(self) -> None:  # noqa: B027
        """Clean up after a solve that converged."""

    def chi_squared_unit(self) -> tuple[float, str]:
        """The rise in the criterion that counts as one in a chi-squared statistic (NaN if none), and any caveat."""
        return np.nan, f"The {self.method} criterion has no chi-squared distribution."

    def ipopt_options(self, warm: bool) -> dict[str, Any]:
        if len(self.user_constraints()) > MANY_CONSTRAINTS:
            return self.demand.ipopt_options() | {"mu_strategy": "adaptive", "mumps_pivot_order": 6}
        return self.demand.ipopt_options() | ({"mu_init": 1e-7, "bound_push": 1e-3} if warm else {"mu_init": 1e-3})

    def prepare(self) -> None:
        """Get the variables ready for a solve."""
        self.refresh()

    def multipliers(self, program: Program) -> Array | None:
        """A guess at each row's unscaled multiplier, if the estimator has one."""
        return None

    def refresh(self) -> None:
        """Make every variable that the parameters determine agree with them."""
        self.demand.refresh()
        for refresh in self.refreshers:
            refresh()

    @property
    def n_free(self) -> int:
        return sum(not variable.fixed for variable in self.parameters)

    def assemble(self, statistic: Statistic, outputs: list[Any], criterion: Any) -> None:
        """Start the parameters, then declare the demand block and the objective."""
        self.demand.statistic = statistic
        self.start()
        self.demand.attach(statistic, outputs)
        self.model.criterion = Expression()
        self.set_criterion(criterion)
        # Wrapped, because `model.objective.expr += penalty` would change a bare named expression in place.
        self._objective = SumExpression([self.model.criterion])
        self.model.objective = Objective(expr=self._objective)
        self._own = {*self.model.component_map(), "quantities"}
        self.refresh()
        self.built_limits = limits_of(self.parameters)

    def set_criterion(self, expression: Any) -> None:
        self.model.criterion.expr = expression
        self._criterion_expression = self.model.criterion.expr

    def require_own_criterion(self) -> None:
        if self.model.criterion.expr is not self._criterion_expression:
            raise InputError(
                "model.criterion was changed, but the estimator rewrites it between steps. Build the model again, "
                "and change the objective: model.objective.expr = model.criterion + penalty."
            )

    @property
    def has_own_objective(self) -> bool:
        objective = active_objective(self.model)
        return objective.is_minimizing() and any(
            objective.expr is own for own in (self._objective, self.model.criterion)
        )

    def start(self) -> None:
        """Set the parameters from FRAC and the `start` option, given those that are fixed."""
        problem, variables = self.problem, self.parameters
        given, (lower, upper) = by_place(problem, self.options.start, "start"), limits_of(variables)
        fixed = {
            name: low for name, low, high in zip(problem.parameter_names, lower, upper, strict=True) if low == high
        }
        values = frac_start(problem, self.demand.utilities.shares, self.instrument, fixed)
        for p, number in given.items():
            name = problem.parameters[p].name
            if not isinstance(number, int | float | np.number) or not np.isfinite(number):
                raise InputError(f"The start of {name} must be a number, not {number!r}.")
            if not variables[p].fixed and not lower[p] <= number <= upper[p]:
                raise InputError(
                    f"The start of {name}, {number}, is outside its bounds [{lower[p]:g}, {upper[p]:g}]. "
                    "Change the start or the bounds; signed_sigma frees the sign of sigma."
                )
            values[p] = number
        shrinkable = [p for p, q in enumerate(problem.parameters) if q.family in ("sigma", "pi") and p not in given]
        for halvings in range(MOST_HALVINGS + 1):
            set_values(variables, values.clip(lower, upper))
            try:
                self.demand.inverted()
                break
            except InversionError as error:
                if halvings == MOST_HALVINGS or not shrinkable:
                    raise InputError(
                        f"The shares of market {listing(problem.table.markets.levels[error.markets])} cannot be "
                        "matched at the starting or fixed values. Give smaller taste parameters, or more nodes."
                    ) from None
                values[shrinkable] /= 2
        self.fit_linear([p for p in self.demand.statistic.places if p not in given])
        self._started = values_of(variables)

    @property
    def untouched(self) -> bool:
        """Whether the free parameters still hold FRAC's values."""
        free = np.array([not variable.fixed for variable in self.parameters])
        return not self.options.start and np.array_equal(values_of(self.parameters)[free], self._started[free])

    def fit_linear(self, places: list[int], *controls: Array) -> None:
        """Move these linear parameters to their best values, given the others. `controls` are further regressors."""
        places = [p for p in places if not self.parameters[p].fixed]
        variables, xi = [self.parameters[p] for p in places], self.demand.xi()
        if places:
            moments = self.instrument(np.column_stack([xi, self.problem.x[:, places], *controls]))
            step = regress(moments[:, 1:], moments[:, 0])[: len(places)]
            set_values(variables, (values_of(variables) + step).clip(*limits_of(variables)))

    def is_users(self, component: Any) -> bool:
        while component.parent_block() is not self.model:
            component = component.parent_block()
        return component.parent_component().local_name not in self._own

    def user_constraints(self) -> list[Any]:
        components = [c for c in self.model.component_objects(Constraint, active=True) if self.is_users(c)]
        return [constraint for component in components for constraint in component.values() if constraint.active]

    def decision_variables(self) -> list[Any]:
        """The parameters, and the user's own variables. `refresh` derives the rest."""
        components = [v for v in self.model.component_objects(Var) if not v.is_reference() and self.is_users(v)]
        return [*self.parameters, *(variable for component in components for variable in component.values())]

    def derived_variables(self) -> list[Any]:
        """The statistic and the economic quantities. Fixing one restricts the parameters."""
        quantities = self.model.component("quantities")
        return [*self.demand.outputs, *(() if quantities is None else quantities.component_data_objects(Var))]

    @contextmanager
    def without_quantities(self) -> Iterator[None]:
        """Spare a solve the economic quantities, when nothing in it uses them."""
        refreshers, self.refreshers = self.refreshers, []
        try:
            with switched_off([self.model.component("quantities")]):
                yield
        finally:
            self.refreshers = refreshers

    def is_whole(self) -> bool:
        """Whether all the estimator's own constraints are active."""
        parts = [self.model.component(name) for name in self._own - {"quantities", "objective"}]
        parts += self.model.demand.component_objects()
        rows = (row for part in parts if isinstance(part, Constraint) for row in part.values())
        return all(part is not None and part.active for part in parts) and all(row.active for row in rows)

    def was_edited(self) -> bool:
        """Whether the model now differs from the one that its options describe."""
        added = {constraint.name for constraint in self.user_constraints()} != set(self.options.constraints)
        moved = not np.array_equal(limits_of(self.parameters), self.built_limits)
        return added or moved or not self.is_whole() or not self.has_own_objective

    def move_to(self, values: Array | list[float]) -> None:
        """Go to a point of the decision variables, in a way that does not depend on where we were."""
        set_values(self.decision_variables()[: len(values)], values)
        self.demand.forget()

    def try_refresh(self) -> bool:
        try:
            self.refresh()
        except NumericalError:
            return False
        return True

    def fingerprint(self) -> str:
        """Changes when the data, the options or the user's additions do."""
        problem, digest = self.problem, hashlib.sha256()
        population = problem.population.consumers
        for array in (
            self.demand.utilities.shares,
            problem.x,
            problem.random_x,
            population.variables,
            population.weights,
        ):
            digest.update(np.ascontiguousarray(array).data)
        settings = {key: value for key, value in recorded(self.options).items() if key not in ("starts", "bootstrap")}
        additions = [f"{c.body.to_string(compute_values=True)} {c.lb} {c.ub}" for c in self.user_constraints()]
        objectives = [
            o.expr.to_string(compute_values=True) for o in self.model.component_data_objects(Objective, active=True)
        ]
        moments = self.instrument(np.log(self.demand.utilities.shares)[:, None]).astype(np.float32).tolist()
        described = [
            vars(problem.spec),
            settings,
            additions,
            objectives,
            moments,
            [b.tolist() for b in limits_of(self.parameters)],
        ]
        digest.update(json.dumps(described, default=str).encode())
        return digest.hexdigest()


def estimator_of(model: Any) -> Estimator:
    estimator = getattr(model, "estimator", None)
    if not isinstance(estimator, Estimator):
        raise InputError(
            "This needs a model from mpec_model, bounds_model or lsmd_model. "
            "Solve any other Pyomo model with SolverFactory('mpecdemand_ipopt')."
        )
    return estimator
