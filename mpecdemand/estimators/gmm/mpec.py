"""MPEC GMM: minimise the weighted moments subject to the share equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Var

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError
from mpecdemand.common.options import options_of
from mpecdemand.estimators.gmm import optimal
from mpecdemand.inference.weighting import (
    GmmOptions,
    Inference,
    Rounds,
    describe_weights,
    efficient_weights,
    require_rounds,
)
from mpecdemand.kernel.threads import block_threads
from mpecdemand.modeling.comparisons import add_constraints
from mpecdemand.modeling.estimator import Estimator, sum_of_squares
from mpecdemand.modeling.options import ModelOptions
from mpecdemand.modeling.statistic import LinearStatistic
from mpecdemand.modeling.variables import values_of
from mpecdemand.problem.problem import Problem, require_problem
from mpecdemand.results.descriptions import describe_errors, describe_instruments
from mpecdemand.results.results import Results, RowValues
from mpecdemand.solving.outcome import Outcome
from mpecdemand.solving.reporting import Report
from mpecdemand.solving.solve import solve


@dataclass(frozen=True, kw_only=True)
class MpecOptions(ModelOptions, GmmOptions):
    optimal_instruments: bool | str | Sequence[str] = False
    optimal_rounds: int | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimal_rounds is not None:
            require_rounds("optimal_rounds", self.optimal_rounds)
            if not self.optimal_instruments:
                raise InputError("optimal_rounds counts rounds of optimal instruments. Set optimal_instruments too.")


class Mpec(Estimator):
    """`model.moments` holds the weighted moments, so the criterion is their plain sum of squares."""

    method = "mpec"
    options: MpecOptions

    def __init__(self, problem: Problem, options: MpecOptions) -> None:
        problem.require_positive_shares()
        options.require_clusters(problem)
        super().__init__(problem, problem.shares, options)
        problem.require_instruments(max(self.n_free, 1))
        shifters = options.optimal_instruments
        self._expected = optimal.expected_table(problem, shifters) if shifters else None
        self.model.moments = Var(range(len(problem.instruments.names)))
        moments = list(self.model.moments.values())
        self._first = LinearStatistic(list(range(problem.n_beta)), problem.instruments.basis.T)
        self.assemble(self._first, moments, sum_of_squares(moments))
        self.begin()

    def instrument(self, columns: Array) -> Array:
        return self.demand.statistic.push(columns[:, 0], columns)

    def begin(self) -> None:
        options = self.options
        self._basis = self.problem.instruments.basis
        self._weights: Array | None = None
        self._steps = Rounds(options.steps, self.problem.units)
        self._optimal_rounds: Rounds | None = None
        if self.demand.statistic is not self._first:
            self.demand.restate(self._first)

    def advance(self) -> bool:
        problem, options, values = self.problem, self.options, values_of(self.parameters)
        if self._optimal_rounds is None and self._steps.another(values):
            self._weights = transform = efficient_weights(problem, self._basis, self._residuals(), options.weighting)
        elif self._expected is not None and (self._optimal_rounds is None or self._optimal_rounds.another(values)):
            limit = options.optimal_rounds or ("iterate" if options.steps == "iterate" else 1)
            self._optimal_rounds = self._optimal_rounds or Rounds(limit, self.problem.units)
            free = np.array([not variable.fixed for variable in self.parameters])
            self._basis = optimal.optimal_basis(problem, self._expected, values, self.demand.inverted(), free)
            # There are fewer of these instruments, so the last moments are held at zero.
            self._weights, transform = None, np.eye(len(self.model.moments), self._basis.shape[1])
        else:
            return False
        self.new_criterion = (self._optimal_rounds.count if self._optimal_rounds else self._steps.count - 1) == 1
        self.demand.restate(LinearStatistic(self._first.places, self._basis.T, transform))
        return True

    def _residuals(self) -> Array:
        return self.problem.effects.absorb(self.demand.xi())

    def chi_squared_unit(self) -> tuple[float, str]:
        if self._weights is not None:
            return 1.0, ""
        return float(np.mean(self._residuals() ** 2)), "With one-step weights this assumes homoskedastic errors."

    def results(self, outcome: Outcome) -> Results:
        problem, options, report = self.problem, self.options, Report(self, outcome)
        residuals = self._residuals()
        slopes = self._basis.T @ self.demand.xi_slopes()
        inference = Inference.of(problem, options, self._basis, residuals, slopes, report.directions(), self._weights)
        report.flag_unidentified(inference.unidentified)
        weighting, instruments = describe_weights(problem, options, self._steps.count), describe_instruments(problem)
        if (rounds := self._optimal_rounds) is not None:
            instruments = f"{self._basis.shape[1]} optimal ones ({rounds.count} round(s)), after {instruments}"
            weighting = f"none needed with optimal instruments; before them, {weighting}"
            if outcome.converged and report.objective > 1e-8 and not report.flags and not self.user_constraints():
                report.notes.append(
                    "With optimal instruments the objective should be zero. This is only a local minimum."
                )
        if self._steps.exhausted or (rounds is not None and rounds.exhausted):
            report.converged = False
            report.notes.insert(0, "NOT CONVERGED: the iterated estimates did not settle. Give a number of steps.")
        errors = describe_errors(problem, options.se, options.small_sample)
        report.details |= {"Weighting": weighting, "Standard errors": errors, "Instruments": instruments}
        report.statistics |= inference.statistics
        report.notes += problem.instruments.notes
        return report.results(inference.cov, RowValues(problem.shares, residuals, report.delta, inference.influence))


def mpec_model(problem: Problem, **options: Any) -> Any:
    """The MPEC GMM estimator as a Pyomo model, started from FRAC. docs/reference.md lists the options."""
    require_problem(problem)
    settings = options_of(MpecOptions, options, "mpec")
    with block_threads():
        return add_constraints(Mpec(problem, settings))


def mpec(problem: Problem, **options: Any) -> Results:
    """Estimate by MPEC GMM. This is `solve(mpec_model(problem, **options))`."""
    return solve(mpec_model(problem, **options))
