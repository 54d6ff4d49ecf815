"""The moment-inequality estimator (4.15) as a smooth program. For each occupied cube c of the instruments:

    minimise    sum of w[c] slack[c]^2                                  model.criterion
    over        beta, theta, delta, effects, slack >= 0
    subject to  log s(delta, theta) = log (Laplace shares)              model.demand
                mean[c] = the cube's mean of delta - X beta             model.mean_residual
                mean[c] - its mean effect + slack[c] >= -up[c]          model.upper
                mean[c] - its mean effect - slack[c] <= down[c]         model.lower

up and down are the cube's mean distances from delta to the upper and lower mean utilities, which depend on iota. A
cube's two inequalities cannot both fail, so they share one slack.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, NonNegativeReals, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.help import with_options
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, demand_side
from mpecdemand.estimators.bounds.cubes import build_cubes
from mpecdemand.estimators.bounds.descent import Descent
from mpecdemand.estimators.bounds.inequalities import Inequalities, effect_dummies
from mpecdemand.estimators.bounds.laplace import Laplace
from mpecdemand.estimators.bounds.options import BoundsOptions
from mpecdemand.estimators.bounds.results import IotaStep, bounds_results
from mpecdemand.estimators.modeling.expressions import Coefficients, linear_terms, objects, sum_of_squares
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.statistic import LinearStatistic
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.estimators.solving.estimator import Estimator, MultiplierGuess, Steps
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.estimators.solving.solve import solve
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.output.results.results import Results
from mpecdemand.solver.bridge.nlp import Nlp

IOTAS = [10.0**-k for k in range(3, 16)]


class Bounds(Estimator):
    method = "bounds"
    options: BoundsOptions
    checks_curvature = False  # The inequalities that hold loosely are degenerate, which voids that test.

    def __init__(self, problem: Problem, options: BoundsOptions) -> None:
        self.laplace = Laplace.of(problem)
        super().__init__(problem, self.laplace.shares, options)
        self.cubes = build_cubes(problem, options.continuous, options.discrete, options.r_max)
        self.dummies, effect_keys = effect_dummies(problem)
        self._iota = options.iota or IOTAS[0]
        self.inequalities = Inequalities.of(self.cubes, self.dummies, self.laplace, self._iota)
        model, cubes = self.model, range(len(self.cubes.mu))

        model.mean_residual, model.slack = Var(cubes), Var(cubes, domain=NonNegativeReals)
        model.effect = Var(effect_keys, initialize=0.0)
        self.means, self.slacks = list(model.mean_residual.values()), list(model.slack.values())
        self.effects = list(model.effect.values())
        self.declare_demand(self._statistic(), self.means)

        model.cube_data = Block()
        changing = self._data() if options.bootstrap else () if options.iota else ("floor", "ceiling")
        self.coefficients = [Coefficients(model.cube_data, k, v, k not in changing) for k, v in self._data().items()]
        w, floors, ceilings, on_effects = (coefficients.symbols for coefficients in self.coefficients)
        model.upper, model.lower = upper, lower = Constraint(cubes), Constraint(cubes)
        starts = self.inequalities.effects.indptr.tolist()
        effects = linear_terms(on_effects, objects(self.effects)[self.inequalities.effects.indices])
        cube_parts = zip(self.means, self.slacks, floors.tolist(), ceilings.tolist(), strict=True)
        for c, (mean, slack, floor, ceiling) in enumerate(cube_parts):
            residual = [mean, *effects[starts[c] : starts[c + 1]]]
            upper[c] = (floor, LinearExpression([*residual, slack]), None)
            lower[c] = (None, LinearExpression([*residual, MonomialTermExpression((-1.0, slack))]), ceiling)
        self._rows = list(upper.values()), list(lower.values())
        self.minimise(sum_of_squares(self.slacks, w), scale=100 / self.inequalities.weights.mean())

    def steps(self, model: OpenModel[Any]) -> Steps:
        """The paper's rule: divide iota by ten until the estimates settle."""
        path: list[list[float]] = []
        for iota in [self.options.iota] if self.options.iota else IOTAS:
            if iota != self._iota:
                self.restate(iota)
            yield (step := IotaStep(new_criterion=not path, iota=iota, path=path))
            path.append([iota, self.criterion(), *values_of(self.parameters)])
            if step.settled(self.problem.units):
                break
        return None

    def restate(self, iota: float, frequencies: Array | None = None) -> None:
        """Move to another iota, or to a sample that has each row so many times."""
        self._iota, pattern = iota, self.inequalities.effects
        self.inequalities = Inequalities.of(self.cubes, self.dummies, self.laplace, iota, frequencies).on_pattern(
            pattern
        )
        for coefficients, values in zip(self.coefficients, self._data().values(), strict=True):
            coefficients.assign(values)
        if frequencies is not None:
            self.demand.definition.restate(self._statistic())

    def _data(self) -> dict[str, Array]:
        own = self.inequalities
        return {"weight": own.weights, "floor": -own.up, "ceiling": own.down, "on_effect": -own.effects.data}

    def _statistic(self) -> LinearStatistic:
        return LinearStatistic(list(range(self.problem.n_beta)), self.inequalities.means, not self.options.bootstrap)

    def step_data(self) -> list[Any]:
        return [self._iota]

    def instrument(self, columns: Array) -> Array:
        return self.inequalities.without_effects(self.inequalities.means @ columns, self.inequalities.weights)[0]

    def fit_linear(self, lower: Array, upper: Array, keep: Sequence[int] = (), controls: Sequence[Array] = ()) -> None:
        super().fit_linear(lower, upper, keep, controls)
        means = self.inequalities.means @ self.xi()[:, None]
        set_values(self.effects, self.inequalities.without_effects(means, self.inequalities.weights)[1][:, 0])

    def active_inequalities(self) -> Inequalities:
        return self.inequalities.keeping(*(np.array([row.active for row in rows]) for rows in self._rows))

    def violations(self) -> Array:
        residuals = values_of(self.means) - self.inequalities.effects @ values_of(self.effects)
        return self.active_inequalities().violations(residuals)

    def refresh(self) -> None:
        super().refresh()
        self.polish()

    def polish(self) -> bool:
        """The barrier leaves a little slack in every cube, which the criterion must not count."""
        tight = np.abs(self.violations())
        loose = np.flatnonzero(tight != values_of(self.slacks))
        set_values([self.slacks[c] for c in loose], tight[loose])
        return bool(len(loose))

    def scout(self, utilities: MeanUtilities, lower: Array, upper: Array) -> Descent:
        return Descent(self.active_inequalities(), utilities, self.problem.x, self.problem.units, (lower, upper))

    def prepare(self, model: OpenModel[Any]) -> MultiplierGuess | None:
        """Start near the minimum of the bare criterion, where the model is no more than that."""
        bare = all(restriction.parameter is not None for restriction in model.restrictions)
        if bare and model.has_own_objective and not model.users_boxes:
            variables = [*self.parameters, *self.effects]
            set_values(variables, self.scout(self.inversion.utilities, *model.limits).run(values_of(variables))[0])
        self.refresh()
        return self._multipliers if bare and not model.changed_parts else None

    def _multipliers(self, program: Nlp) -> Array | None:
        pressure = 2 * self.inequalities.weights * self.violations()
        multipliers = np.zeros(program.n_rows)
        multipliers[program.rows_of(self.model.upper)] = np.minimum(pressure, 0)
        multipliers[program.rows_of(self.model.lower)] = np.maximum(pressure, 0)
        return multipliers if self.demand.balance(program, multipliers, pressure) else None

    def ipopt_options(self) -> dict[str, Any]:
        return super().ipopt_options() | {"mu_strategy": "adaptive", "nlp_scaling_method": "none"}

    def results(self, report: Report, step: IotaStep) -> Results:
        return bounds_results(report, step)


def _build(problem: Problem, options: BoundsOptions) -> Any:
    problem = demand_side(problem)
    with block_threads(), PauseGC():
        return Bounds(problem, options).open()


@with_options(BoundsOptions)
def bounds_model(problem: Problem, options: BoundsOptions) -> Any:
    """The moment-inequality estimator as a Pyomo model. Change it as you like, then call `solve`."""
    return _build(problem, options)


@with_options(BoundsOptions)
def bounds(problem: Problem, options: BoundsOptions) -> Results:
    """Estimate demand from shares with zeros, by moment inequalities. This is `solve(bounds_model(problem, ...))`."""
    return solve(_build(problem, options))
