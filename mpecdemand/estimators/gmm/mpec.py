"""MPEC GMM: the estimator of Berry, Levinsohn and Pakes, as a program with equilibrium constraints.

`Mpec.declare` is the program of Dube, Fox and Su. Its steps are in `steps.py`, and its errors in `results.py`.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.help import with_options
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, require_problem
from mpecdemand.demand.surveys.survey import read_surveys
from mpecdemand.estimators.demand_program import WeightedMoments
from mpecdemand.estimators.estimator import Estimator, solve
from mpecdemand.estimators.formulations.algebraic import Algebraic, require_small
from mpecdemand.estimators.formulations.explicit_shocks import ExplicitShocks
from mpecdemand.estimators.formulations.formulation import FOLLOWER_SCALE, Statistic
from mpecdemand.estimators.formulations.linear import Linear
from mpecdemand.estimators.gmm import optimal
from mpecdemand.estimators.gmm.blocks import DemandMoments, MomentBlock
from mpecdemand.estimators.gmm.continuous import UpdatingSlot
from mpecdemand.estimators.gmm.guidance import GmmSearch, GmmTactics
from mpecdemand.estimators.gmm.options import MpecOptions
from mpecdemand.estimators.gmm.results import gmm_results
from mpecdemand.estimators.gmm.stage import GmmStage
from mpecdemand.estimators.gmm.steps import GmmSteps
from mpecdemand.estimators.gmm.supply_blocks import supply_blocks
from mpecdemand.estimators.gmm.survey_blocks import SurveyMoments
from mpecdemand.estimators.gmm.weights import define_weighted
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.estimators.shocks.cluster import ClusterShocks
from mpecdemand.estimators.shocks.residuals import NonpositiveCost
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.estimators.starting.joint_start import JointStart
from mpecdemand.inference.kinds import covariance_kind
from mpecdemand.output.results.results import Results
from mpecdemand.solver.components.expressions import sum_of_squares
from mpecdemand.solver.components.variables import NamedVar, values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.program import Stages
from mpecdemand.supply.margins import OutsideDomain

UPDATED_CRITERION = "The continuously updated criterion, `m'S(beta, theta)^-1 m`, after steps that minimise `g'g`."


class Mpec(Estimator):
    """GMM on a list of moment blocks. `first` is the stage that the model is declared in."""

    title = "MPEC GMM"
    method = "mpec"
    tactics = GmmTactics()
    search_plan = GmmSearch()
    options: MpecOptions
    stage: GmmStage

    def __init__(self, problem: Problem, options: MpecOptions) -> None:
        problem.require_positive_shares()
        options.require_clusters(problem)
        if options.split_markets:
            shocks: Shocks = ClusterShocks(problem, options.inversion, options.client)
        else:
            shocks = Shocks(problem, problem.shares, options.inversion)
        shifters = options.optimal_instruments
        self.expected = optimal.expected_table(problem, shifters) if shifters else None
        # Optimal instruments are as many as the parameters, which may be more than an equation's first instruments.
        room = len(problem.parameters) if shifters and problem.has_more_moments else 0
        self.first = GmmStage.of(self.moment_blocks(shocks, room), efficient=False)
        if options.formulation == "algebraic" and problem.tastes.n_theta:
            n_statistics = sum(block.size for block in self.first.blocks.values() if isinstance(block, SurveyMoments))
            require_small(problem, problem.supply is not None, n_statistics)
        super().__init__(shocks, options, self.first)

    def moment_blocks(self, shocks: Shocks, room: int) -> list[MomentBlock]:
        """Return the problem's moment blocks, with demand's first. A new kind of moment is one more entry here."""
        surveys = read_surveys(shocks.problem, shocks.survey_ranges)
        return [
            DemandMoments(shocks, room),
            *supply_blocks(shocks, room),
            *(SurveyMoments(shocks, survey, number) for number, survey in enumerate(surveys)),
        ]

    def declare(self, model: Any) -> None:
        """Declare the program:

            minimise    g'g                              model.criterion
            over        beta, theta, delta, m, g
            subject to  log s(delta, theta) = log S      model.demand
                        m = Q'(delta - X beta)           model.demand
                        g = A m                          model.moment_weighting

        Q is an orthonormal basis for the instruments, and A'A is the weight matrix. A supply side, timing moments and
        surveys each add a block to m. The formulation decides how the solver sees the share equations.
        """
        problem, options, blocks = self.problem, self.options, self.first.blocks

        # over beta, theta
        self.declare_parameters(model)
        self._require_moments(self.least_free)

        # over m, a family of variables for each block
        m = {name: self._declare_moments(model, block) for name, block in blocks.items()}

        # over delta, subject to log s(delta, theta) = log S and m = Q'(delta - X beta)
        self.declare_demand(model, m["demand"])

        # over the margins and the shocks, subject to the firms' first-order conditions
        if (problem.supply or problem.timing) and options.formulation in ("full", "algebraic"):
            model.shocks = Block(doc="The shocks and the margins as variables, with the equations that define them.")
            self.explicit = ExplicitShocks(model.shocks, self.demand, options.formulation == "algebraic")
            self.dependents.append(self.explicit)

        # subject to each further block's definition of its m
        for name in (name for name in blocks if name != "demand"):
            model.add_component(f"{name}_definition", definition := Block(doc=blocks[name].formula))
            self.add_slot(name, blocks[name].define(definition, self, m[name]))

        # over g, subject to g = A m
        labels = [_label(block, name) for block in blocks.values() for name in block.moments.names]
        model.moments = NamedVar(labels, doc="The weighted moments, `g`.")
        model.moment_weighting = Block(doc="The weighting, `g = A m`, where `A'A` is the weight matrix.")
        g, stacked = list(model.moments.values()), [v for moments in m.values() for v in moments.variables]
        as_rows = isinstance(self.demand, Algebraic | Linear)
        self.add_slot(
            "weighting", define_weighted(model.moment_weighting, g, self.first.data["weighting"], stacked, as_rows)
        )

        # minimise g'g
        if options.steps == "continuous":
            self.optimise(self._declare_updating(model, sum_of_squares(g)), UPDATED_CRITERION)
        else:
            self.optimise(sum_of_squares(g), "The GMM criterion, `g'g`.")

    def stages(self, model: OpenModel["Mpec"]) -> Stages:
        self._require_moments(model.n_free)
        return GmmSteps(model, self.options, self.first, self.expected).run()

    def results(self, report: Report) -> Results:
        return gmm_results(report, self.stage, self.options)

    @property
    def n_moments(self) -> int:
        return int(self.first.in_use.sum())

    def instrument(self, stage: GmmStage, columns: Array) -> Array:
        moments = stage.demand.weigh(columns)
        return stage.weighting @ moments if stage.is_demand_only else moments

    def starting_values(self, stage: GmmStage, lower: Array, upper: Array) -> Array:
        try:
            return super().starting_values(stage, lower, upper)
        except OutsideDomain as error:
            held = "the starting, fixed or bounded values" if self.options.start or self.options.bounds else "any start"
            remedy = "Free the price coefficient, or give it a steeper start or a '-lognormal' distribution"
            remedy += (
                "; or use supply_form='linear', which allows any cost." if isinstance(error, NonpositiveCost) else "."
            )
            self.problem.table.refuse(error.bad, f"At {held}, {error.fault}", remedy)
            raise

    def with_best_linear(
        self,
        stage: GmmStage,
        values: Array,
        lower: Array,
        upper: Array,
        keep: Collection[int] = (),
        controls: Sequence[Array] = (),
    ) -> Array:
        if stage.is_demand_only:
            return super().with_best_linear(stage, values, lower, upper, keep, controls)
        start = JointStart(self.shocks, stage.moments, stage.moments, lower, upper, keep)
        return start.from_tastes(values, self.evaluator.warm_start)

    def chi_squared_unit(self) -> tuple[float, str]:
        """Efficient weights make the criterion a chi-squared statistic.

        Other weights leave the moments' own variance.
        """
        stage = self.stage
        if stage.root is not None and stage.efficient:
            return 1.0, ""
        homoskedastic = self.options.error_kind.homoskedastic
        caveat = "With se='unadjusted' this assumes homoskedastic errors." if homoskedastic else ""
        sample = stage.sample(self.evaluator, values_of(self.parameters))
        if stage.root is None and stage.is_demand_only:
            return float(np.mean(sample.rows[0].residuals ** 2)), caveat
        root = stage.weighting[np.ix_(stage.in_use, stage.in_use)]
        return float(np.mean(np.diag(root @ sample.covariance("robust", self.problem.clusters) @ root.T))), caveat

    def weighted_values(self) -> Array:
        return values_of(self.model.moments.values())

    def weighted_moments(self) -> WeightedMoments:
        stage, options = self.stage, self.options
        root = stage.weighting[:, stage.in_use]
        noise = None
        if stage.root is None or not stage.efficient or options.weighting != options.kind:
            sample = stage.sample(self.evaluator, values_of(self.parameters))
            noise = root @ sample.covariance(options.kind, self.problem.clusters) @ root.T
        return WeightedMoments(self.weighted_values(), root @ stage.jacobian(self.evaluator), noise)

    def _declare_moments(self, model: Any, block: MomentBlock) -> Statistic:
        """Add a block's variables, which are numbered, and are also named by their instruments."""
        family = NamedVar(block.moments.names, doc=block.formula)
        model.add_component(f"{block.name}_moments", family)
        model.scaling_factor.update((variable, FOLLOWER_SCALE / block.unit) for variable in family.values())
        return Statistic(list(family.values()), block.moments, block.formula, constant=self.expected is None)

    def _declare_updating(self, model: Any, fixed_weights: Any) -> Any:
        """Add `model.continuous_weighting`, and return a criterion that is `fixed_weights` until the last step."""
        if self.problem.spec.surveys:
            raise InputError(
                "Continuously updated weights, and so robust_interval, are not offered with surveys. Use "
                "steps='iterate', and profile_interval."
            )
        if self.problem.timing and covariance_kind(self.options.weighting).homoskedastic:
            raise InputError("Continuously updated weights for timing moments must be 'robust' or 'cluster'.")
        model.continuous_weighting = block = Block(doc="The continuously updated criterion, `m'S(beta, theta)^-1 m`.")
        m = [model.component(f"{name}_moments")[r] for name, b in self.first.blocks.items() for r in range(b.size)]
        slot = UpdatingSlot(block, self.evaluator, m)
        self.add_slot("updating", slot)
        return slot.before * fixed_weights + block.criterion

    def _require_moments(self, n_parameters: int) -> None:
        if self.first.is_demand_only:
            self.problem.require_instruments(n_parameters)
        elif self.n_moments < n_parameters:
            counts = ", ".join(f"{block.size} of {block.label}" for block in self.first.blocks.values())
            raise InputError(
                f"There are fewer instruments ({counts}) than parameters to estimate ({n_parameters}). Add at least "
                f"{n_parameters - self.n_moments} to instruments, supply_instruments, covariance_instruments or "
                "surveys; or fix some parameters with bounds."
            )


def _label(block: MomentBlock, name: str) -> str:
    """Return a moment's name among those of all blocks. A demand moment goes by its instrument alone."""
    return name if isinstance(block, DemandMoments) else f"{block.label}: {name}"


def continuously_updated(model: OpenModel[Mpec], expression: Any) -> tuple[OpenModel[Mpec], Any]:
    """Return a copy that minimises the continuously updated criterion, and an expression as it is in that copy.

    The copy keeps all that the user added. Its weights are of the kind that the option `se` names.
    """
    copy, expression = model.clone_with(expression)
    program = copy.program
    plain: Any = {"optimal_instruments": False, "optimal_rounds": None, "formulation": "reduced"}
    program.options = replace(program.options, steps="continuous", weighting=program.options.kind, **plain)
    program.expected = None
    if "updating" not in program.slots:
        program.criterion.expr = program._declare_updating(program.model, program.criterion.expr)
        program.criterion_as_built = program.criterion.expr
        program.declared.record(program.model.continuous_weighting)
    return copy.reread(), expression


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
