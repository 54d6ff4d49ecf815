"""The program of the moment-inequality estimator, equation (4.15) of Gandhi, Lu and Shi, made smooth by slacks."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, NonNegativeReals, Var
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.smooth_algebra import WeightedSums
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.bounds.cubes import build_cubes
from mpecdemand.estimators.bounds.inequalities import Inequalities, effect_dummies
from mpecdemand.estimators.bounds.laplace import Laplace
from mpecdemand.estimators.bounds.options import BoundsOptions
from mpecdemand.estimators.bounds.stage import BoundsStage
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.formulations.formulation import Statistic
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.solver.components.expressions import Coefficients, linear_terms, objects, sum_of_squares
from mpecdemand.solver.components.variables import set_values, values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.program import Stages

# The paper's rule divides iota by ten until the estimates settle. Below 1e-15 it is lost in rounding beside a share.
IOTAS = [10.0**-k for k in range(3, 16)]
# The estimates have settled when no parameter moves by more than this, in utility, from one iota to the next.
SETTLED = 1e-3
# The cubes' weights are tiny, so the criterion is scaled to give a cube of mean weight this one. Its gradients are then
# large beside IPOPT's tolerance even when few cubes are violated.
MEAN_WEIGHT = 100

CUBE_DATA = {
    "weight": "Each cube's weight, `w_c`.",
    "floor": "Minus each cube's mean distance from `delta` to its upper bound.",
    "ceiling": "Each cube's mean distance from `delta` to its lower bound.",
    "on_effect": "Minus the fraction of each cube's rows that have each fixed effect.",
}


class BoundsProgram(DemandProgram):
    """`iota_path` has a row for each iota that the last solve went through: it, the criterion, and the estimates."""

    title = "Moment inequalities for zero shares"
    method = "bounds"
    options: BoundsOptions
    stage: BoundsStage

    def __init__(self, problem: Problem, options: BoundsOptions) -> None:
        self.laplace = Laplace.of(problem)
        self.cubes = build_cubes(problem, options.continuous, options.discrete, options.r_max)
        self.dummies, self._effect_keys = effect_dummies(problem)
        self.iota_path: list[list[float]] = []
        shocks, iota = Shocks(problem, self.laplace.shares, options.inversion), options.iota or IOTAS[0]
        inequalities = Inequalities.of(self.cubes, self.dummies, self.laplace, iota)
        self.first = BoundsStage.of(iota, inequalities, WeightedSums(inequalities.means, shocks.gross_xi))
        super().__init__(shocks, options, self.first)

    def declare(self, model: Any) -> None:
        """Declare the program. For each occupied cube c of the instruments:

            minimise    sum of w[c] slack[c]^2                                model.criterion
            over        beta, theta, delta, effects, mean, slack >= 0
            subject to  log s(delta, theta) = log (Laplace shares)            model.demand
                        mean[c] = the cube's mean of delta - X beta           model.demand
                        mean[c] - its mean effect + slack[c] >= -up[c]        model.upper
                        mean[c] - its mean effect - slack[c] <= down[c]       model.lower

        up and down are the cube's mean distances from delta to the upper and the lower bound on mean utility, which
        depend on iota. A cube's two inequalities cannot both fail, so they share one slack.
        """
        stage, options, cubes = self.first, self.options, range(len(self.cubes.mu))

        # over beta, theta, effects, mean, slack
        self.declare_parameters(model)
        model.effect = Var(self._effect_keys, initialize=0.0, doc="The fixed effects, `e`, by column and level.")
        model.mean_residual = Var(cubes, doc="Each cube's mean of the demand shock, `r_c`.")
        model.slack = Var(cubes, domain=NonNegativeReals, doc="By how much each cube's inequality fails, `v_c >= 0`.")
        self.extra_variables = list(model.effect.values())
        self.means = list(model.mean_residual.values())
        self.slacks = list(model.slack.values())

        # over delta, subject to the share equations, and mean[c] = the cube's mean of delta - X beta
        doc = "Each cube's mean, `r_c = mean_c(delta - X beta)`, where `S` holds the Laplace shares."
        self.declare_demand(model, Statistic(self.means, stage.means, doc, constant=not options.bootstrap))

        # The numbers are mutable only where a resample or another iota will change them.
        model.cube_data = Block(doc="The cubes' weights and limits.")
        changing = CUBE_DATA if options.bootstrap else () if options.iota else ("floor", "ceiling")
        data = {k: Coefficients(model.cube_data, k, stage.data[k], CUBE_DATA[k], k not in changing) for k in CUBE_DATA}
        self.slots |= data

        # subject to each cube's two inequalities
        model.upper = Constraint(cubes, doc="The upper bounds on mean utility, `r_c - e_c + v_c >= -up_c`.")
        model.lower = Constraint(cubes, doc="The lower bounds on mean utility, `r_c - e_c - v_c <= down_c`.")
        pattern = stage.inequalities.effects
        effects = linear_terms(data["on_effect"].symbols, objects(self.extra_variables)[pattern.indices])
        starts, upper, lower = pattern.indptr.tolist(), model.upper, model.lower
        limits = zip(data["floor"].symbols.tolist(), data["ceiling"].symbols.tolist(), strict=True)
        for c, (mean, slack, (floor, ceiling)) in enumerate(zip(self.means, self.slacks, limits, strict=True)):
            residual = [mean, *effects[starts[c] : starts[c + 1]]]
            upper[c] = (floor, LinearExpression([*residual, slack]), None)
            lower[c] = (None, LinearExpression([*residual, MonomialTermExpression((-1.0, slack))]), ceiling)
        self._rows = list(upper.values()), list(lower.values())
        self.dependents.append(_TightSlacks(self))

        # minimise the sum of w[c] slack[c]^2
        criterion = sum_of_squares(self.slacks, data["weight"].symbols)
        scale = MEAN_WEIGHT / stage.inequalities.weights.mean()
        self.optimise(criterion, "The weighted squares of the violations, `sum_c w_c v_c^2`.", scale=scale)

    def stages(self, model: OpenModel["BoundsProgram"]) -> Stages:
        self.iota_path = []
        for iota in [self.options.iota] if self.options.iota else IOTAS:
            yield self.stage_at(iota) if self.iota_path else self.first
            self.iota_path.append([iota, self.criterion(), *values_of(self.parameters)])
            if self.has_settled:
                break
        return None

    @property
    def has_settled(self) -> bool:
        """Whether the last two iotas gave the same estimates."""
        if len(self.iota_path) < 2:
            return False
        moves = np.diff(self.iota_path[-2:], axis=0)[0, 2:]
        return bool((np.abs(moves) <= SETTLED * self.units).all())

    def stage_at(self, iota: float, frequencies: Array | None = None) -> BoundsStage:
        """Return the stage at another iota, or in a resample that has each row so many times."""
        inequalities = Inequalities.of(self.cubes, self.dummies, self.laplace, iota, frequencies)
        inequalities = inequalities.on_pattern(self.first.inequalities.effects)
        means = self.first.means if frequencies is None else WeightedSums(inequalities.means, self.xi)
        return BoundsStage.of(iota, inequalities, means, is_new=False)

    def instrument(self, stage: BoundsStage, columns: Array) -> Array:
        inequalities = stage.inequalities
        return inequalities.without_effects(inequalities.means @ columns, inequalities.weights)[0]

    def with_best_linear(
        self,
        stage: BoundsStage,
        values: Array,
        lower: Array,
        upper: Array,
        keep: Collection[int] = (),
        controls: Sequence[Array] = (),
    ) -> Array:
        values = super().with_best_linear(stage, values, lower, upper, keep, controls)
        means = self.evaluator.at(stage.means, values).value[:, None]
        return np.append(values, stage.inequalities.without_effects(means, stage.inequalities.weights)[1][:, 0])

    def active_inequalities(self) -> Inequalities:
        """Return the stage's inequalities, less those whose rows the user has deactivated."""
        return self.stage.inequalities.keeping(*(np.array([row.active for row in rows]) for rows in self._rows))

    def violations(self) -> Array:
        """Return each cube's signed violation at the model's values."""
        residuals = values_of(self.means) - self.stage.inequalities.effects @ values_of(self.extra_variables)
        return self.active_inequalities().violations(residuals)

    def tighten_slacks(self) -> bool:
        """Make each slack equal to its cube's violation, and say whether any was not."""
        tight = np.abs(self.violations())
        loose = np.flatnonzero(tight != values_of(self.slacks))
        set_values([self.slacks[c] for c in loose], tight[loose])
        return bool(len(loose))


class _TightSlacks:
    def __init__(self, program: BoundsProgram) -> None:
        self.program = program

    def settle(self) -> None:
        self.program.tighten_slacks()
