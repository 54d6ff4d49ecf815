"""MPEC GMM, the estimator of Berry, Levinsohn and Pakes as a program with equilibrium constraints:

    minimise    g'g                                     model.criterion
    over        beta, theta, delta, m, g
    subject to  log s(delta, theta) = log S             model.demand
                m = Q'(delta - X beta)                  model.demand_moments
                g = A m                                 model.moments, by model.moment_weighting

A supply side and timing moments stack further blocks in m. Q is an orthonormal basis for the instruments, and A'A
is the weight matrix. Continuously updated GMM minimises m'S(beta, theta)^-1 m in its last step, by
model.continuous_weighting.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Var

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.help import with_options
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, require_problem
from mpecdemand.demand.surveys.survey import read_surveys
from mpecdemand.estimators.gmm import optimal
from mpecdemand.estimators.gmm.blocks import DemandMoments, MomentBlock
from mpecdemand.estimators.gmm.continuous import ContinuousWeights, UpdatedSquares
from mpecdemand.estimators.gmm.joint import JointScout, StackedMoments
from mpecdemand.estimators.gmm.joint_start import JointStart
from mpecdemand.estimators.gmm.options import MpecOptions
from mpecdemand.estimators.gmm.results import GmmStep, gmm_results
from mpecdemand.estimators.gmm.steps import gmm_steps
from mpecdemand.estimators.gmm.supply_blocks import supply_blocks
from mpecdemand.estimators.gmm.survey_blocks import SurveyMoments
from mpecdemand.estimators.gmm.weights import Weights
from mpecdemand.estimators.modeling.expressions import sum_of_squares
from mpecdemand.estimators.modeling.formulations.demand import DemandBlock
from mpecdemand.estimators.modeling.formulations.split import Split
from mpecdemand.estimators.modeling.inversion import Inversion
from mpecdemand.estimators.modeling.least_squares import LeastSquares, WeightedStatistic
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.split.inversion import SplitInversion
from mpecdemand.estimators.modeling.statistic import Statistic
from mpecdemand.estimators.modeling.supply.explicit import ExplicitShocks
from mpecdemand.estimators.modeling.supply.old_margins import OutsideDomain
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.estimators.solving.estimator import Estimator, Steps, WeightedMoments
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.estimators.solving.search.trust_region import TrustRegion
from mpecdemand.estimators.solving.solve import solve
from mpecdemand.inference.moments import Moments
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.output.results.results import Results

HANDED_OVER = 1e-4  # Of the criterion. A scout that gains less leaves the rest to IPOPT.
NEARLY_THERE = {"mu_init": 1e-9, "bound_mult_init_method": "mu-based"}
# With only a few bounds the barrier has little to do, and each iteration that it prolongs is a pass over all the data.
BRISK = {
    "barrier_tol_factor": 1e5,
    "mu_linear_decrease_factor": 0.01,
    "mu_superlinear_decrease_power": 1.9,
    "bound_mult_init_method": "mu-based",
    "tol": 1e-8,
    "constr_mult_init_max": 0.0,  # So the first step is Gauss and Newton's, and needs no second derivatives.
    "compl_inf_tol": 1e-9,
}
FLAT_STARTS = 16


class Mpec(Estimator):
    method = "mpec"
    options: MpecOptions
    _scouted = _bare = False

    def __init__(self, problem: Problem, options: MpecOptions) -> None:
        problem.require_positive_shares()
        options.require_clusters(problem)
        super().__init__(problem, problem.shares, options)
        shifters, model = options.optimal_instruments, self.model
        self.expected = optimal.expected_table(problem, shifters) if shifters else None
        room = len(problem.parameters) if shifters and problem.has_more_moments else 0
        self.demand_moments = DemandMoments(self, room)
        self.blocks: list[MomentBlock] = [self.demand_moments, *self.further_blocks(room)]
        self._require_moments(self.least_free)

        self.declare_demand(self.demand_moments.statistic, self.demand_moments.variables)
        if (problem.supply or problem.timing) and options.formulation in ("full", "algebraic"):
            model.shocks = Block()
            self.explicit = ExplicitShocks(model.shocks, self.demand, self.shocks, options.formulation == "algebraic")
        for block in self.blocks:
            block.declare(None if self.explicit is None else self.explicit.symbols)

        model.moments = Var(range(sum(len(block.variables) for block in self.blocks)))
        model.moment_weighting, g = Block(), list(model.moments.values())
        self.weights = Weights(model.moment_weighting, self.blocks, g, self.demand.name in ("algebraic", "linear"))
        self.coefficients += self.weights.coefficients
        self.continuous: ContinuousWeights | None = None
        self.minimise(self._updated(sum_of_squares(g)) if options.steps == "continuous" else sum_of_squares(g))

    def further_blocks(self, room: int) -> list[MomentBlock]:
        """Those after demand's, with the surveys last."""
        blocks, surveys = supply_blocks(self, room), read_surveys(self.problem, self.inversion.survey_ranges)
        return [*blocks, *(SurveyMoments(self, survey, k) for k, survey in enumerate(surveys))]

    def _invert(self, shares: Array) -> Inversion:
        if self.options.split_markets:
            return SplitInversion(self.problem, self.parameters, self.options.inversion, self.options.client)
        return super()._invert(shares)

    def _formulation(self, statistic: Statistic, n_outputs: int) -> type[DemandBlock]:
        split = self.options.split_markets and self.problem.tastes.n_theta
        return Split if split else super()._formulation(statistic, n_outputs)

    @property
    def n_moments(self) -> int:
        return sum(block.first_basis.shape[1] for block in self.blocks)

    def _require_moments(self, n_parameters: int) -> None:
        if len(self.blocks) == 1:
            self.problem.require_instruments(n_parameters)
        elif self.n_moments < n_parameters:
            counts = ", ".join(f"{block.first_basis.shape[1]} of {block.label}" for block in self.blocks)
            raise InputError(
                f"There are fewer instruments ({counts}) than parameters to estimate ({n_parameters}). Add at least "
                f"{n_parameters - self.n_moments} to instruments, supply_instruments, covariance_instruments or "
                "surveys; or fix some parameters with bounds."
            )

    def _updated(self, criterion: Any) -> Any:
        if self.problem.spec.surveys:
            raise InputError(
                "Continuously updated weights, and so robust_interval, are not offered with surveys. Use "
                "steps='iterate', and profile_interval."
            )
        if self.problem.timing and self.options.weighting == "unadjusted":
            raise InputError("Continuously updated weights for timing moments must be 'robust' or 'cluster'.")
        block = self.model.continuous_weighting = Block()
        m = [variable for own in self.blocks for variable in own.variables[: own.first_basis.shape[1]]]
        self.continuous = ContinuousWeights(block, self.parameters, m, self.options.weighting, self.problem.clusters)
        return block.before * criterion + block.criterion

    def become_continuous(self) -> None:
        """Only for a copy: minimise the continuously updated criterion under the errors' own kind of covariance."""
        plain: Any = {"optimal_instruments": False, "optimal_rounds": None, "formulation": "reduced"}
        self.options, self.expected = (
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
        self._require_moments(model.n_free)
        return gmm_steps(model)

    def sample(self) -> Moments:
        return Moments([block.sample() for block in self.blocks])

    def refresh_moments(self) -> None:
        for block in self.blocks:
            block.refresh()
        self.weights.refresh()
        if self.continuous is not None:
            self.continuous.refresh()

    def prepare(self, model: OpenModel[Any]) -> None:
        """A trust region leads the way where the criterion flattens far off, or has a domain with an edge."""
        self._scouted, self._bare = False, model.is_bare and self.demand.name == "reduced"
        if model.is_bare and (self.blocks[1:] or self._is_updating):
            scout = self.scout(self.inversion.utilities, *model.limits)
            scout.enough = HANDED_OVER
            found = scout.descend(values_of(self.parameters))
            set_values(self.parameters, values_of(self.parameters) if found is None else found.point)
            self._scouted = found is not None
        self.refresh()

    def ipopt_options(self) -> dict[str, Any]:
        return super().ipopt_options() | (NEARLY_THERE if self._scouted else BRISK if self._bare else {})

    @property
    def most_starts(self) -> float:
        """Far off, the updated criterion of several blocks is flat, and nearly every start ends somewhere new."""
        return FLAT_STARTS if self._is_updating and self.blocks[1:] else np.inf

    @property
    def _is_updating(self) -> bool:
        return self.continuous is not None and bool(self.continuous.box.blocks)

    def instrument(self, columns: Array) -> Array:
        moments = self.demand_moments.statistic.push(columns[:, 0], columns)
        return self.weights.matrix @ moments if hasattr(self, "weights") and not self.blocks[1:] else moments

    def fit_linear(self, lower: Array, upper: Array, keep: Sequence[int] = (), controls: Sequence[Array] = ()) -> None:
        if not self.blocks[1:]:
            return super().fit_linear(lower, upper, keep, controls)
        criterion = StackedMoments(self.blocks, self.shocks, np.eye(sum(block.size for block in self.blocks)))
        start = JointStart(criterion, self.shocks, lower, upper, keep)
        set_values(self.parameters, start.from_tastes(values_of(self.parameters)))

    def start(self, lower: Array, upper: Array) -> None:
        try:
            super().start(lower, upper)
        except OutsideDomain as error:
            held = "the starting, fixed or bounded values" if self.options.start or self.options.bounds else "any start"
            remedy = "Free the price coefficient, or give it a steeper start or a '-lognormal' distribution"
            remedy += "; or use supply_form='linear', which allows any cost." if "cost" in error.fault else "."
            self.problem.table.refuse(error.bad, f"At {held}, {error.fault}", remedy)

    def scout(self, utilities: MeanUtilities, lower: Array, upper: Array) -> TrustRegion:
        shocks = self.shocks if utilities is self.inversion.utilities else self.inversion.shocks_under(utilities)
        criterion: LeastSquares
        if self._is_updating:
            parts, kind = [(block.basis, block.shock(shocks)) for block in self.blocks], self.options.weighting
            criterion = UpdatedSquares(parts, kind, self.problem.clusters, len(self.parameters), utilities.forget)
        elif self.blocks[1:] or self.options.split_markets:
            criterion = StackedMoments(self.blocks, shocks, self.weights.root)
        else:
            criterion = WeightedStatistic(self.problem, utilities, self.demand_moments.statistic, self.weights.matrix)
        if self.blocks[1:]:
            return JointScout(criterion, JointStart(criterion, shocks, lower, upper))
        return TrustRegion(criterion, self.problem, lower, upper)

    def step_data(self) -> list[Any]:
        return [
            self.continuous and bool(self.continuous.box.blocks),
            self.weights.root.astype(np.float32),
            *(block.basis.sum(axis=0).astype(np.float32) for block in self.blocks),
        ]

    def chi_squared_unit(self, step: GmmStep) -> tuple[float, str]:
        if step.weights is not None and step.efficient:
            return 1.0, ""
        caveat = "With se='unadjusted' this assumes homoskedastic errors." if self.options.se == "unadjusted" else ""
        if self.blocks[1:] or step.weights is not None:
            root = self.weights.root
            return float(
                np.mean(np.diag(root @ self.sample().covariance("robust", self.problem.clusters) @ root.T))
            ), caveat
        return float(np.mean(self.demand_moments.sample().residuals ** 2)), caveat

    def weighted_values(self) -> Array:
        return values_of(self.model.moments.values())

    def weighted_moments(self, step: GmmStep) -> WeightedMoments:
        slopes, options = np.vstack([block.slopes() for block in self.blocks]), self.options
        root = self.weights.matrix[:, self.weights.in_use]
        noise = root @ self.sample().covariance(options.kind, self.problem.clusters) @ root.T
        efficient = step.weights is not None and step.efficient and options.weighting == options.kind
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
