"""`Estimator`: a program of demand, and the way from its solution to a fit."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from mpecdemand.common.errors import InputError, listing, warn
from mpecdemand.common.threads import block_threads
from mpecdemand.estimators.comparisons import add_constraints
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.lookup import open_estimator
from mpecdemand.estimators.reporting.findings import coarse_integration, several_minima
from mpecdemand.estimators.reporting.integration import IntegrationCheck, check_integration
from mpecdemand.estimators.reporting.report import Report
from mpecdemand.estimators.starting.search_plan import EstimatorSearch
from mpecdemand.estimators.starting.tactics import EstimatorTactics
from mpecdemand.kernel.mean_utilities import InversionError
from mpecdemand.output.results.health import examined
from mpecdemand.output.results.results import Results
from mpecdemand.solver.identity import described_restrictions
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.outcome import Objection
from mpecdemand.solver.solve import Solution, solve_program

# A default integration rule is refined until a finer one would move no estimate by more than this many standard
# errors. A bias of that size takes a 95% interval's coverage down by less than one point.
STABLE = 0.25
# Each refinement multiplies the work several times, so there are few, and none past this many products times consumers.
MOST_REFINEMENTS = 3
MOST_REFINED_CELLS = 3e7


@dataclass(frozen=True)
class Estimate:
    """A fit, with the report that it was made from. The report's model still holds the answer."""

    results: Results
    report: Report

    @property
    def model(self) -> OpenModel[DemandProgram]:
        return self.report.model


class Estimator(DemandProgram):
    """An estimator defines `declare`, `instrument` and `results`, and `stages` if it needs more than one solve."""

    tactics: EstimatorTactics[Any] = EstimatorTactics()
    search_plan: EstimatorSearch[Any] = EstimatorSearch()

    @abstractmethod
    def results(self, report: Report) -> Results:
        """Add the estimator's standard errors, tables and notes to the report, and return `report.results(...)`."""

    def open(self) -> Any:
        """Return the Pyomo model as the user first sees it, with the option `constraints` added."""
        # The garbage collector would otherwise scan the growing model again and again.
        with block_threads(), PauseGC():
            model = self.build(self.method)
            add_constraints(self)
        self._restrictions_as_built = described_restrictions(OpenModel(model, self, untouched=True))
        return model

    def infer(self, solution: Solution[Any]) -> Estimate:
        """Return the fit, after solving again under a finer integration rule if the default proves too coarse."""
        first_rule = self.problem.population.description
        with block_threads():
            estimate, check = self._estimate(solution)
            for _ in range(MOST_REFINEMENTS):
                ran_off = solution.outcome.objection is Objection.DIVERGED
                unstable = ran_off or (check is not None and check.move > STABLE)
                if not unstable or solution.settings.starts == 1 or not self._may_refine():
                    break
                self.replace_inversion(
                    self.problem.with_rule(self.problem.population.finer_rule()), self.demand.inversion.shares
                )
                if ran_off:
                    self.start(*solution.model.limits)
                    self.last_solve = None
                solution = solution.again()
                estimate, check = self._estimate(solution)
                estimate.results.details["Integration"] += f"; refined from {first_rule}, which was too coarse"
            return self._examined(estimate, check)

    def _estimate(self, solution: Solution[Any]) -> tuple[Estimate, IntegrationCheck | None]:
        report = Report(solution, self._restrictions_as_built)
        results = self.results(report)
        theta = report.values[self.problem.theta]
        return Estimate(results, report), check_integration(results, theta, report.delta) if report.converged else None

    def _may_refine(self) -> bool:
        """Say whether the rule is ours to choose, is data and not part of the model's rows, and has room to grow."""
        problem, population = self.problem, self.problem.population
        given = self.shocks.problem.spec.integration is not None
        if given or population.rule is None or self.options.formulation == "algebraic":
            return False
        nodes = population.finer_rule().count(population.n_nodes)
        return bool(np.diff(problem.table.starts) @ population.agent_counts * nodes <= MOST_REFINED_CELLS)

    def _examined(self, estimate: Estimate, check: IntegrationCheck | None) -> Estimate:
        """Raise the report's warnings, and add the health check."""
        options, report = self.options, estimate.report
        has_many_tasks = any(getattr(options, name, None) for name in ("bootstrap", "split_markets"))
        if options.client is not None and report.solution.settings.starts == 1 and not has_many_tasks:
            note = "client had no effect, since there is one solve. mpec's split_markets spreads that."
            estimate.results.notes.append(note)
        for caution in report.cautions:
            warn(caution)
        found = {"coarse integration": coarse_integration(check), "several minima": several_minima(report)}
        results = examined(estimate.results, found, partial(self.shocks.price_slopes, self.problem))
        # A Pyomo model is full of cycles, so it may linger long after its last use.
        self.evaluator.warm_start.release()
        return Estimate(results, report)


def solve(
    model: Any, solver: Any = None, *, ipopt: Mapping[str, Any] | None = None, progress: bool | None = None
) -> Results:
    """Solve an estimator's model, with whatever was added to it.

    The solve starts from the model's current values and leaves the answer in it. It changes nothing else.

    Parameters
    ----------
    model
        A model from `mpec_model`, `bounds_model` or `lsmd_model`, or a larger model that has one as a block.
    solver
        A Pyomo solver or its name, for the algebraic formulation. By default IPOPT, through this package's bridge.
    ipopt
        Options for whichever solver runs, by their own names.
    progress
        Whether to show progress. By default it is shown on a terminal.
    """
    return estimate(open_estimator(model), solver, ipopt, progress).results


def estimate(
    model: OpenModel[DemandProgram],
    solver: Any = None,
    ipopt: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Do as `solve` does, and return the report along with the fit."""
    program = model.program
    settings = (program.options if progress is None else replace(program.options, progress=progress)).settings
    try:
        return program.infer(solve_program(model, solver, ipopt, settings))
    except InversionError as error:
        markets = listing(program.problem.table.markets.levels[error.markets])
        raise InputError(
            f"The shares of market {markets} cannot be matched at the model's current values. "
            "Give the taste parameters smaller values or bounds."
        ) from None
