"""MPEC GMM, the estimator of Berry, Levinsohn and Pakes as a program with equilibrium constraints:

    minimise    g'g                                     model.criterion
    over        beta, theta, delta, m, g
    subject to  log s(delta, theta) = log S             model.demand
                m = Q'(delta - X beta)                  model.demand_moments
                g = A m                                 model.moments, by model.moment_weighting

Q is an orthonormal basis for the instruments, and A'A is the weight matrix. Continuously updated GMM minimises
m'S(beta, theta)^-1 m in its last step, by model.continuous_weighting.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Var

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.options import with_options
from mpecdemand.estimators.gmm import optimal
from mpecdemand.estimators.gmm.blocks import DemandMoments, MomentBlock
from mpecdemand.estimators.gmm.continuous import ContinuousWeights, UpdatedSquares
from mpecdemand.estimators.gmm.options import MpecOptions
from mpecdemand.estimators.gmm.results import GmmStep, gmm_results
from mpecdemand.estimators.gmm.weights import Weights
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.weighting import MOST_ROUNDS, Rounds, efficient_weights
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.kernel.threads import block_threads
from mpecdemand.modeling.expressions import sum_of_squares
from mpecdemand.modeling.least_squares import LeastSquares, WeightedStatistic
from mpecdemand.modeling.open_model import OpenModel
from mpecdemand.modeling.variables import set_values, values_of
from mpecdemand.problem.problem import Problem, require_problem
from mpecdemand.results.results import Results
from mpecdemand.solving.estimator import Estimator, Steps, WeightedMoments
from mpecdemand.solving.reporting import Report
from mpecdemand.solving.search.trust_region import TrustRegion
from mpecdemand.solving.solve import solve

MOST_ROUNDS_FOR_A_ROOT = 4
RUN_OFF = 1e3  # Times the two-step estimate.


class Mpec(Estimator):
    method = "mpec"
    options: MpecOptions

    def __init__(self, problem: Problem, options: MpecOptions) -> None:
        problem.require_positive_shares()
        options.require_clusters(problem)
        super().__init__(problem, problem.shares, options)
        problem.require_instruments(self.least_free)
        shifters, model = options.optimal_instruments, self.model
        self._expected = optimal.expected_table(problem, shifters) if shifters else None

        self.demand_moments = DemandMoments(self)
        self.declare_demand(self.demand_moments.statistic, self.demand_moments.variables)
        self.blocks: list[MomentBlock] = [self.demand_moments]

        m = [variable for block in self.blocks for variable in block.variables]
        model.moments, model.moment_weighting = Var(range(len(m))), Block()
        g = list(model.moments.values())
        self.weights = Weights(model.moment_weighting, m, g, as_rows=self.demand.name in ("algebraic", "linear"))
        self.coefficients += self.weights.coefficients
        self.continuous: ContinuousWeights | None = None
        self.minimise(self._updated(sum_of_squares(g)) if options.steps == "continuous" else sum_of_squares(g))

    def _updated(self, criterion: Any) -> Any:
        block = self.model.continuous_weighting = Block()
        m = [variable for own in self.blocks for variable in own.variables]
        self.continuous = ContinuousWeights(block, self.parameters, m, self.options.weighting, self.problem.clusters)
        return block.before * criterion + block.criterion

    def become_continuous(self) -> None:
        """Only for a copy: minimise the continuously updated criterion under the errors' own kind of covariance."""
        plain: Any = {"optimal_instruments": False, "optimal_rounds": None, "formulation": "reduced"}
        self.options, self._expected = (
            replace(self.options, steps="continuous", weighting=self.options.kind, **plain),
            None,
        )
        if self.continuous is None:
            self.criterion.expr = self._updated(self.criterion.expr)
            self.own_expressions = self.criterion.expr, self.own_expressions[1]
            self.declared.record(self.model.continuous_weighting)
        assert self.continuous is not None
        self.continuous.box.kind = self.options.kind

    def steps(self, model: OpenModel[Any]) -> Steps:
        problem, options, plain = self.problem, self.options, np.eye(self.n_moments)
        problem.require_instruments(model.n_free)
        self.demand_moments.use(None)
        self.weights.use(plain)
        if self.continuous is not None:
            self.continuous.use([])
        yield GmmStep(new_criterion=True)

        rounds = Rounds(2 if self.continuous else options.steps, problem.units)
        while rounds.another(values_of(self.parameters)):
            self.weights.use(efficient_weights(problem, self.sample(), options.weighting))
            yield GmmStep(new_criterion=rounds.count == 2, count=rounds.count, weights=self.weights.root)
        settled = not rounds.exhausted

        if self.continuous is not None:
            if not self.sample().varies(options.weighting, problem.clusters):
                raise InputError(
                    "Continuously updated weights need every moment to vary, but the model fits some rows or clusters "
                    "exactly. Remove any dummy for a single row, absorb those for clusters, or use steps='iterate'."
                )
            self.continuous.use([block.shock(self.inversion.utilities) for block in self.blocks])
            before = values_of(self.parameters)
            yield GmmStep(new_criterion=True, count=MOST_ROUNDS, weights=self.weights.root)
            if (np.abs(values_of(self.parameters) - before) > RUN_OFF * (problem.units + np.abs(before))).any():
                return (
                    "the updated criterion falls without end, as it can under weak instruments. Use md.robust_interval."
                )

        if self._expected is not None:
            limit = options.optimal_rounds or ("iterate" if options.steps == "iterate" else None)
            again = Rounds(limit or MOST_ROUNDS_FOR_A_ROOT, problem.units)
            self.weights.use(plain)
            for count in again.each(lambda: values_of(self.parameters)):
                values, free = values_of(self.parameters), np.less(*model.limits)
                self.demand_moments.use(
                    optimal.optimal_basis(problem, self._expected, values, self.inversion.delta(), free)
                )
                yield GmmStep(new_criterion=count == 1, count=rounds.count, optimal_round=count)
                if limit is None and not optimal.lacks_root(model):
                    break
            settled &= not again.exhausted
        return None if settled else "the iterated estimates did not settle. Give a number of steps."

    def sample(self) -> Moments:
        return Moments([block.sample() for block in self.blocks])

    def refresh(self) -> None:
        super().refresh()
        self.weights.refresh()
        if self.continuous is not None:
            self.continuous.refresh()

    def prepare(self, model: OpenModel[Any]) -> None:
        """The updated criterion flattens far from its minimum, so a trust region leads the way."""
        if self.continuous is not None and self.continuous.box.blocks and model.is_bare:
            found = self.scout(self.inversion.utilities, *model.limits).descend(values_of(self.parameters))
            set_values(self.parameters, values_of(self.parameters) if found is None else found.point)
        self.refresh()

    def instrument(self, columns: Array) -> Array:
        moments = self.demand_moments.statistic.push(columns[:, 0], columns)
        return self.weights.root @ moments if hasattr(self, "weights") else moments

    def scout(self, utilities: MeanUtilities, lower: Array, upper: Array) -> TrustRegion:
        criterion: LeastSquares
        if self.continuous is not None and self.continuous.box.blocks:
            shocks, kind = [block.shock(utilities) for block in self.blocks], self.options.weighting
            criterion = UpdatedSquares(shocks, kind, self.problem.clusters, len(self.parameters), utilities.forget)
        else:
            criterion = WeightedStatistic(self.problem, utilities, self.demand_moments.statistic, self.weights.root)
        return TrustRegion(criterion, self.problem, lower, upper)

    def step_data(self) -> list[Any]:
        return [
            self.continuous and bool(self.continuous.box.blocks),
            self.weights.root.astype(np.float32),
            self.demand_moments.basis.sum(axis=0).astype(np.float32),
        ]

    def chi_squared_unit(self, step: GmmStep) -> tuple[float, str]:
        if step.weights is not None:
            return 1.0, ""
        caveat = "With se='unadjusted' this assumes homoskedastic errors." if self.options.se == "unadjusted" else ""
        return float(np.mean(self.demand_moments.sample().residuals ** 2)), caveat

    def weighted_values(self) -> Array:
        return values_of(self.model.moments.values())

    def weighted_moments(self, step: GmmStep) -> WeightedMoments:
        slopes, options = np.vstack([block.slopes() for block in self.blocks]), self.options
        root = self.weights.root[:, : len(slopes)]
        noise = root @ self.sample().covariance(options.kind, self.problem.clusters) @ root.T
        efficient = step.weights is not None and options.weighting == options.kind
        return WeightedMoments(self.weighted_values(), root @ slopes, None if efficient else noise)

    def results(self, report: Report, step: GmmStep) -> Results:
        return gmm_results(report, step, self.blocks, self.options)


def _build(problem: Problem, options: MpecOptions) -> Any:
    require_problem(problem)
    with block_threads():
        return Mpec(problem, options).open()


@with_options(MpecOptions)
def mpec_model(problem: Problem, options: MpecOptions) -> Any:
    """The MPEC GMM estimator as a Pyomo model, started from FRAC. Change it as you like, then call `solve`."""
    return _build(problem, options)


@with_options(MpecOptions)
def mpec(problem: Problem, options: MpecOptions) -> Results:
    """Estimate random-coefficients logit demand by MPEC GMM. This is `solve(mpec_model(problem, ...))`."""
    return solve(_build(problem, options))
