"""What every estimator's program has: the parameters, their start from FRAC, and the share equations."""

import re
from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import regress
from mpecdemand.common.options import recorded
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.formulations.choice import choose_formulation
from mpecdemand.estimators.formulations.explicit_shocks import ExplicitShocks
from mpecdemand.estimators.formulations.formulation import SHARE_EQUATIONS, Formulation, Statistic
from mpecdemand.estimators.formulations.linear import LinearRows
from mpecdemand.estimators.frac.start import frac_start
from mpecdemand.estimators.options import ModelOptions
from mpecdemand.estimators.parameters import by_index, declare_parameters
from mpecdemand.estimators.shocks.residuals import Residual
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.kernel.mean_utilities import InversionError
from mpecdemand.solver.components.variables import limits_of, set_values, values_of
from mpecdemand.solver.program import Program, Stage

# FRAC's spreads are halved until the shares can be inverted. After this many halvings they are as good as zero.
MOST_HALVINGS = 12
# More starts or replications extend a run, and restrictions are read from the model itself, so these options do not
# make a checkpoint stale.
NOT_IN_IDENTITY = ("starts", "bootstrap", "bounds", "constraints")


@dataclass(frozen=True)
class Start:
    """The parameters that FRAC gave, and the limits that it was given."""

    values: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class WeightedMoments:
    """The moments whose sum of squares is the criterion, at one point.

    `jacobian` is in all the parameters. `noise` is their covariance, or None if the weights make it the identity.
    """

    values: Array
    jacobian: Array
    noise: Array | None


class DemandProgram(Program):
    """A program whose unknowns are a problem's parameters, and whose constraints include the share equations.

    Its `declare` calls `declare_parameters`, and then `declare_demand` with the estimator's statistic of `xi`. That is
    delta less the linear terms that the program chooses, which are by default all of them.
    """

    attribute = "estimator"
    noun = "estimator"
    method: str  # The name of the public function, and the key in output/results/methods.py.

    demand: Formulation
    started: Start
    explicit: ExplicitShocks | None = None

    def __init__(self, shocks: Shocks, options: ModelOptions, stage: Stage, xi: Residual | None = None) -> None:
        problem = shocks.problem
        if len(problem.spec.nest) > 1:
            raise InputError("Two levels of nests are for logit, without random coefficients. Give nest one column.")
        super().__init__(stage, options.settings)
        self.problem = problem  # A refined integration rule replaces it.
        self.shocks = shocks
        self.options = options
        self.xi = xi or shocks.gross_xi
        # What `Quantities` has added: its variables by their keys, and each sample moment with its weights on xi.
        self.quantities: dict[tuple[Any, ...], Any] = {}
        self.extra_moments: list[tuple[Any, Array]] = []

    @abstractmethod
    def instrument(self, stage: Any, columns: Array) -> Array:
        """Return the weighted moments that each column would have in a stage if it were xi. FRAC minimises these."""

    def chi_squared_unit(self) -> tuple[float, str]:
        """Return about how much the criterion rises for one in a chi-squared statistic, or NaN; and any caveat."""
        return np.nan, f"The {self.method} criterion has no chi-squared distribution."

    def weighted_values(self) -> Array:
        """Return the moments whose squares the criterion sums. Only a criterion with a chi-squared unit has them."""
        raise NotImplementedError

    def weighted_moments(self) -> WeightedMoments:
        """Return those moments with their Jacobian and their covariance."""
        raise NotImplementedError

    @property
    def parameters(self) -> list[Any]:
        """The Pyomo variables of the problem's parameters, in its order."""
        return self.variables

    @property
    def formulation(self) -> str:  # type: ignore[override]
        return self.demand.name

    @property
    def n_moments(self) -> int:
        """The number of moments that the estimator starts with."""
        return len(self.demand.statistic.variables)

    @property
    def least_free(self) -> int:
        """The least number of parameters that the options can leave to estimate. A solve counts them exactly."""
        equalities = sum("=" in re.sub("[<>]=", "", str(text)) for text in self.options.constraints.values())
        return max(sum(not variable.fixed for variable in self.parameters) - equalities, 1)

    def inputs(self) -> list[Any]:
        options = {key: value for key, value in recorded(self.options).items() if key not in NOT_IN_IDENTITY}
        return [self.problem, options, [weights for _, weights in self.extra_moments]]

    def declare_parameters(self, model: Any) -> None:
        """Declare beta, theta and any other parameters of the problem, within the option `bounds`."""
        self.choose(declare_parameters(model, self.problem, self.options.bounds, self.options.signed_sigma))

    def declare_demand(self, model: Any, statistic: Statistic) -> None:
        """Start the parameters from FRAC, and declare `model.demand`: the statistic, subject to the share equations.

        A stage replaces the statistic through the slot "demand".
        """
        self.start(*limits_of(self.parameters))
        model.demand = Block(doc=f"The share equations, {SHARE_EQUATIONS}. {statistic.doc}")
        kind = choose_formulation(self.options.formulation, self.shocks, statistic.smooth)
        self.demand = kind(model.demand, self.shocks, self.evaluator, statistic)
        self.slots["demand"] = self.demand
        self.dependents.insert(0, self.demand)

    def replace_inversion(self, problem: Problem, shares: Array) -> None:
        """Take other shares, as a bootstrap does, or the same problem under another integration rule."""
        self.problem = problem
        self.demand.load_inversion(self.shocks.another_inversion(problem, shares))
        for dependent in self.optional_dependents:
            if isinstance(dependent, LinearRows):  # Without tastes, its rows hold the mean utilities as data.
                dependent.load(dependent.smooth)

    def start(self, lower: Array, upper: Array) -> None:
        """Move to FRAC's estimates within these limits, or to the option `start`, and record that in `started`."""
        self.move_parameters(self.starting_values(self.stage, lower, upper))
        self.started = Start(values_of(self.parameters), lower, upper)

    def move_parameters(self, values: Array) -> None:
        """Set the parameters, and any extra variables that follow them in `values`."""
        set_values([*self.parameters, *self.extra_variables][: len(values)], values)

    def starting_values(self, stage: Any, lower: Array, upper: Array) -> Array:
        """Return FRAC's estimates under a stage's weights, within limits, with the option `start` in their place."""
        problem = self.problem
        given = self._given_start(lower, upper)
        fixed = {name: a for name, a, b in zip(problem.parameter_names, lower, upper, strict=True) if a == b}
        inversion: Any = self.evaluator.warm_start.substitutes.get(self.shocks.inversion, self.shocks.inversion)
        values = np.zeros(len(problem.parameters))
        values[: problem.theta.stop] = frac_start(
            problem.demand_only, inversion.shares, lambda columns: self.instrument(stage, columns), fixed
        )
        values[list(given)] = list(given.values())
        return self.with_best_linear(stage, self._invertible(values, lower, upper, given), lower, upper, given)

    def with_best_linear(
        self,
        stage: Any,
        values: Array,
        lower: Array,
        upper: Array,
        keep: Collection[int] = (),
        controls: Sequence[Array] = (),
    ) -> Array:
        """Return the parameters with the linear ones at their best, given the others and those at the indices `keep`.

        `controls` are further regressors. A subclass may append values for its extra variables.
        """
        values = values.copy()
        if free := [p for p in self.xi.indices if lower[p] < upper[p] and p not in keep]:
            xi = self.evaluator.at(self.xi, values).value
            moments = self.instrument(stage, np.column_stack([xi, self.problem.x[:, free], *controls]))
            step = regress(moments[:, 1:], moments[:, 0])[: len(free)]
            values[free] = (values[free] + step).clip(lower[free], upper[free])
        return values

    def _given_start(self, lower: Array, upper: Array) -> dict[int, float]:
        """Return the option `start` by the parameters' indices, checked."""
        given = by_index(self.problem, self.options.start, "start")
        for p, number in given.items():
            name = self.problem.parameters[p].name
            if not isinstance(number, int | float | np.number) or not np.isfinite(number):
                raise InputError(f"The start of {name} must be a number, not {number!r}.")
            if lower[p] < upper[p] and not lower[p] <= number <= upper[p]:
                raise InputError(
                    f"The start of {name}, {number}, is outside its bounds [{lower[p]:g}, {upper[p]:g}]. "
                    "Change the start or the bounds; signed_sigma frees the sign of sigma."
                )
        return given

    def _invertible(self, values: Array, lower: Array, upper: Array, given: Collection[int]) -> Array:
        """Return the values within their limits, with FRAC's tastes shrunk until the shares can be inverted."""
        problem = self.problem
        shrinkable = [p for p, q in enumerate(problem.parameters) if q.family in ("sigma", "pi") and p not in given]
        values = values.copy()
        for _ in range(MOST_HALVINGS + 1 if shrinkable else 1):
            try:
                self.evaluator.at(self.shocks.delta, values.clip(lower, upper))
                return values.clip(lower, upper)
            except InversionError as error:
                markets = problem.table.markets.levels[error.markets]
                values[shrinkable] /= 2
        raise InputError(
            f"The shares of market {listing(markets)} cannot be matched at the starting or fixed values. Give smaller "
            "taste parameters, or more nodes."
        )
