"""What an estimator declares: its parameters, a statistic of demand, and a criterion."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Expression, Objective
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import regress
from mpecdemand.data.problem.integration import Rule
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.frac.start import frac_start
from mpecdemand.estimators.modeling.declared import Declared
from mpecdemand.estimators.modeling.expressions import Coefficients
from mpecdemand.estimators.modeling.formulations.choice import choose
from mpecdemand.estimators.modeling.formulations.demand import DemandBlock
from mpecdemand.estimators.modeling.inversion import Inversion
from mpecdemand.estimators.modeling.options import ModelOptions
from mpecdemand.estimators.modeling.statistic import Statistic
from mpecdemand.estimators.modeling.supply.explicit import ExplicitShocks
from mpecdemand.estimators.modeling.variables import by_place, limits_of, new_model, set_values, values_of
from mpecdemand.kernel.implicit import InversionError, MeanUtilities

MOST_HALVINGS = 12
MOST_REFINED_CELLS = 3e7


class EstimatorModel(ABC):
    """Rides along on its Pyomo model as `model.estimator`, so a clone of the model is whole.

    A subclass declares its variables, then calls `declare_demand`, and last `minimise`.
    """

    method: str
    effects: Sequence[Any] = ()  # Variables that are chosen along with the parameters.
    explicit: ExplicitShocks | None = None
    ties: Sequence[Any] = ()  # Rows that define some parameters from others, without restricting them.

    def __init__(self, problem: Problem, shares: Array, options: ModelOptions) -> None:
        if len(problem.spec.nest) > 1:
            raise InputError("Two levels of nests are for logit, without random coefficients. Give nest one column.")
        self.problem, self.options = problem, options
        model, self.parameters = new_model(self.method, problem, options)
        model.criterion = self.criterion = Expression()
        model.estimator = self
        self._home = model  # Pyomo's components hold their blocks only weakly.
        self.inversion = self._invert(shares)
        self.shocks = self.inversion.shocks
        self.declared, self._rule_given = Declared(), problem.spec.integration is not None
        self.coefficients: list[Coefficients] = []
        self.quantities: dict[tuple[Any, ...], Any] = {}
        self.refreshers: list[Callable[[], None]] = []

    def _invert(self, shares: Array) -> Inversion:
        utilities = MeanUtilities(self.problem.markets, shares, self.options.inversion)
        return Inversion(self.problem, self.parameters, utilities)

    def _formulation(self, statistic: Statistic, n_outputs: int) -> type[DemandBlock]:
        return choose(self.options.formulation, self.problem, statistic, n_outputs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_home": self.model}

    @property
    def model(self) -> Any:
        """The block that holds the components now. A Block's rule moves them off the model that they were built on."""
        return self.criterion.parent_block() or self._home

    @abstractmethod
    def instrument(self, columns: Array) -> Array:
        """The weighted moments of each column, for the FRAC start."""

    @abstractmethod
    def step_data(self) -> list[Any]:
        """The numbers that steps change, such as weights, as they stand."""

    def declare_demand(self, statistic: Statistic, outputs: list[Any]) -> None:
        """Start the parameters, and make `outputs` equal to the statistic, subject to the share equations."""
        self.linear_places = statistic.places
        self.start(*limits_of(self.parameters))
        self.model.demand = Block()
        formulation = self._formulation(statistic, len(outputs))
        self.demand = formulation(self.model.demand, self.inversion, statistic, outputs)

    def minimise(self, criterion: Any, scale: float = 1.0) -> None:
        """`scale` brings the criterion to a size that IPOPT's tolerances suit."""
        model, self.criterion_scale = self.model, scale
        self.criterion.expr = criterion
        model.scaling_factor[self.criterion] = scale
        # Wrapped, because `model.objective.expr += penalty` would change a bare named expression in place.
        model.objective = Objective(expr=SumExpression([self.criterion]))
        self.own_expressions = self.criterion.expr, model.objective.expr
        self.declared.record(model)
        self.refresh()

    def refresh(self) -> None:
        """Make every variable that the parameters determine agree with them."""
        self.demand.refresh()
        if self.explicit is not None:
            self.explicit.refresh()
        self.refresh_moments()
        for refresh in self.refreshers:
            refresh()

    def refresh_moments(self) -> None:  # noqa: B027
        """The same for the estimator's variables outside the demand block."""

    def may_refine(self) -> bool:
        """Whether the rule is ours to choose, is data and not part of the model's rows, and leaves room for a finer."""
        problem, population = self.problem, self.problem.population
        if self._rule_given or population.rule is None or self.options.formulation == "algebraic":
            return False
        nodes = population.finer_rule().count(population.n_nodes)
        return bool(np.diff(problem.table.starts) @ population.agent_counts * nodes <= MOST_REFINED_CELLS)

    def integrate_by(self, rule: Rule) -> None:
        self.problem = self.problem.with_rule(rule)
        self.inversion.integrate_as(self.problem)

    def leave_out_quantities(self) -> None:
        """Spare a copy's solves the economic quantities, when nothing in it uses them."""
        self.refreshers = []
        if (quantities := self.model.component("quantities")) is not None:
            quantities.deactivate()

    @property
    def least_free(self) -> int:
        """How many parameters the options leave to estimate, at the least. A solve counts them exactly."""
        equalities = sum("=" in re.sub("[<>]=", "", str(text)) for text in self.options.constraints.values())
        return max(sum(not variable.fixed for variable in self.parameters) - equalities, 1)

    @property
    def n_moments(self) -> int:
        return len(self.demand.definition.outputs)

    def xi(self) -> Array:
        return self.inversion.xi(self.linear_places)

    def start(self, lower: Array, upper: Array) -> None:
        """Set the parameters from FRAC and the `start` option, within these limits."""
        problem, variables = self.problem, self.parameters
        given = by_place(problem, self.options.start, "start")
        fixed = {
            name: low for name, low, high in zip(problem.parameter_names, lower, upper, strict=True) if low == high
        }
        values = np.zeros(len(variables))
        values[: problem.theta.stop] = frac_start(
            problem.demand_only, self.inversion.utilities.shares, self.instrument, fixed
        )
        for p, number in given.items():
            name = problem.parameters[p].name
            if not isinstance(number, int | float | np.number) or not np.isfinite(number):
                raise InputError(f"The start of {name} must be a number, not {number!r}.")
            if lower[p] < upper[p] and not lower[p] <= number <= upper[p]:
                raise InputError(
                    f"The start of {name}, {number}, is outside its bounds [{lower[p]:g}, {upper[p]:g}]. "
                    "Change the start or the bounds; signed_sigma frees the sign of sigma."
                )
            values[p] = number
        shrinkable = [p for p, q in enumerate(problem.parameters) if q.family in ("sigma", "pi") and p not in given]
        for halvings in range(MOST_HALVINGS + 1):
            set_values(variables, values.clip(lower, upper))
            try:
                self.inversion.delta()
                break
            except InversionError as error:
                if halvings == MOST_HALVINGS or not shrinkable:
                    raise InputError(
                        f"The shares of market {listing(problem.table.markets.levels[error.markets])} cannot be "
                        "matched at the starting or fixed values. Give smaller taste parameters, or more nodes."
                    ) from None
                values[shrinkable] /= 2
        self.fit_linear(lower, upper, keep=list(given))
        self.started = values_of(variables), lower, upper

    def fit_linear(self, lower: Array, upper: Array, keep: Sequence[int] = (), controls: Sequence[Array] = ()) -> None:
        """Move the linear parameters to their best values, given the others. `controls` are further regressors."""
        if places := [p for p in self.linear_places if lower[p] < upper[p] and p not in keep]:
            variables = self.inversion.beta(places)
            moments = self.instrument(np.column_stack([self.xi(), self.problem.x[:, places], *controls]))
            step = regress(moments[:, 1:], moments[:, 0])[: len(places)]
            set_values(variables, (values_of(variables) + step).clip(lower[places], upper[places]))
