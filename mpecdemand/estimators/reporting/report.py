"""What every solved estimator reports: flags, shadow prices, diagnostics, and what a reader must be warned of."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import listing
from mpecdemand.common.options import recorded
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.starting.search_plan import ROOT
from mpecdemand.inference.inference import Inference
from mpecdemand.output.results.descriptions import describe_model
from mpecdemand.output.results.flags import Flag
from mpecdemand.output.results.limits import Limits
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.results import Results, RowValues, ShadowPrices, labelled
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.identity import described_restrictions
from mpecdemand.solver.outcome import Objection
from mpecdemand.solver.restrictions.binding import Hold
from mpecdemand.solver.search.scouts import Minimum
from mpecdemand.solver.solve import Solution

FLAGS = {
    Hold.FIXED: Flag.FIXED,
    Hold.LOWER_BOUND: Flag.AT_LOWER_BOUND,
    Hold.UPPER_BOUND: Flag.AT_UPPER_BOUND,
    Hold.CONSTRAINTS: Flag.SET_BY_CONSTRAINTS,
}
# The 95% point of a chi-squared variable with one degree of freedom.
CRITICAL = 3.84
# A search goes past this many starts only for a model that fits badly, or whose tastes are loosely determined.
FEW_STARTS = 6
# A variance's t statistic is half of its sigma's, so a sigma within four standard errors of zero may well be zero.
NEAR_ZERO = 4
# The summary lists the iterations of only so many solves.
MOST_LISTED_SOLVES = 8

LOOSE = "In models like this the search now and then misses the lowest minimum. starts=100 is surer."
NEGATIVE_WEIGHTS = (
    "Some integration weights are negative, so at large spreads the predicted shares are no longer probabilities, and "
    "the solver is drawn there. Use integration={'rule': 'sobol', 'size': 512}."
)


class Report:
    """Collects the parts of a `Results`. An estimator adds its own details, statistics, tables, flags and notes.

    `cautions` lists the notes that are also raised as warnings. `as_built` describes the restrictions that the model
    had when the user first saw it.
    """

    def __init__(self, solution: Solution[DemandProgram], as_built: tuple[list[Any], list[Any]]) -> None:
        self.solution = solution
        self.model = solution.model
        self.program = solution.model.program
        self.problem = self.program.problem
        self.outcome = solution.outcome
        self.restricted = solution.restricted
        self.converged = solution.converged
        self._as_built = as_built

        self.names = self.problem.parameter_names
        self.values = values_of(self.program.parameters)
        self.delta = self.program.demand.solved_delta()
        self.criterion = float(self.program.criterion())
        self.objective = self.criterion if self.model.has_own_objective else self._users_objective()

        self.flags: dict[str, Any] = {self.names[p]: FLAGS[hold] for p, hold in self.restricted.holds.items()}
        self.details = describe_model(self.problem)
        self.tables: dict[str, pd.DataFrame] = {}
        self.statistics: dict[str, float] = {}
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self.named_minima: list[Minimum] = []  # The search's other minima that a note has spoken of.
        self.inference: Inference | None = None
        if not self.converged:
            self._explain_failure()
        self.notes += self.outcome.notes

    def warn(self, note: str) -> None:
        """Add a note that is also raised as a warning."""
        self.notes.append(note)
        self.cautions.append(note)

    @cached_property
    def limits(self) -> Limits:
        """Where the parameters may be drawn: their own limits, and the slack inequalities to first order."""
        limits = Limits.of_parameters(self.names, *self.model.limits)
        slack = self.restricted.slack_inequalities() if self.outcome.converged else None
        return limits if slack is None else limits.with_rows(*slack)

    def adopt(self, inference: Inference) -> None:
        """Take up the statistics, remarks and any caution that came with the standard errors."""
        self.inference = inference
        self.statistics |= inference.statistics
        self.notes += inference.remarks
        if inference.caution and self.converged:
            self.warn(inference.caution)

    def flag_unidentified(self, indices: Indices) -> None:
        """Flag the parameters that the moments do not move, unless they are flagged already."""
        if names := [self.names[p] for p in indices if self.names[p] not in self.flags]:
            self.flags |= dict.fromkeys(names, Flag.NOT_IDENTIFIED)
            self.warn(
                f"The moments' Jacobian is short of rank here, so these are not identified: {listing(names, 20)}. "
                "Add instruments that move them, or fix them with bounds."
            )

    def note_missed_root(self, n_moments: int) -> None:
        """Say so if there are no moments to spare, and yet the criterion is not zero.

        It is a warning if the miss is more than sampling noise, unless a restriction of the user's is the cause.
        """
        model = self.model
        if not self.converged or not model.has_own_objective or n_moments > model.n_free or self.criterion <= ROOT:
            return
        held = [name for name, flag in self.flags.items() if Flag(flag).is_bound]
        held += [r.name for r in self.restricted.binding if not r.is_equality and r.unknown is None]
        cause = f", perhaps because {listing(held)} is at its limit" if held else ""
        note = (
            f"The model is exactly identified, yet the criterion is {self.criterion:.3g} and not zero: no root was "
            f"found{cause}. This is only the nearest point."
        )
        if not self.restricted.binding and self.criterion > CRITICAL * self.program.chi_squared_unit()[0]:
            self.warn(f"{note} Try more starts, or other instruments.")
        else:
            self.notes.append(note)

    def results(self, cov: Array, rows: RowValues, values: Array | None = None) -> Results:
        """Return the fit. `values` replaces the solver's parameters, as a bias correction does."""
        self._describe_search()
        self._describe_solve()
        shadow_prices = self._describe_restrictions()
        self._describe_edits()
        params, cov_frame = labelled(self.names, self.values if values is None else values, cov, self.flags)
        self._point_to_profiles(params, cov_frame)
        return Results(
            self.program.method,
            self.problem,
            params,
            cov_frame,
            self.objective,
            self.converged,
            rows,
            recorded(self.program.options),
            self.flags,
            self.details,
            self.statistics,
            self.tables,
            shadow_prices,
            self.notes,
        )

    def _users_objective(self) -> float:
        """The solver's own value includes the objectives of the user's grey boxes, which Pyomo's does not."""
        objective = active_objective(self.model.root)
        return int(objective.sense) * self.outcome.point.objective if self.outcome.converged else float(objective())

    def _explain_failure(self) -> None:
        outcome = self.outcome
        if outcome.converged or outcome.objection is Objection.DIVERGED:
            self.warn(f"NOT CONVERGED: {outcome.explanation or self.solution.failure}")
            return
        verdict = f"NOT CONVERGED ({outcome.status}). These numbers are not estimates."
        if outcome.objection is Objection.INFEASIBLE:
            self.warn(verdict)
            self.warn(outcome.explanation)
        elif self.problem.population.has_negative_weights:
            self.warn(f"{verdict} {NEGATIVE_WEIGHTS}")
        else:
            self.warn(f"{verdict} Try more starts, other starting values, or bounds.")

    def _point_to_profiles(self, params: pd.Series, cov: pd.DataFrame) -> None:
        errors = dict(zip(self.names, np.sqrt(np.diag(cov).clip(0)), strict=True))
        spreads = [parameter.name for parameter in self.problem.parameters if parameter.is_spread]
        at_zero = [name for name in spreads if params[name] == 0 and self.flags.get(name) != Flag.FIXED]
        near = [name for name in spreads if name in at_zero or abs(params[name]) < NEAR_ZERO * errors[name]]
        if near and self.converged and not traits_of(self.program.method).uses_inequalities:
            self.notes.append(
                f"Near zero a sigma's interval covers too seldom. For {listing(near)}, use md.profile_interval."
            )

    def _describe_search(self) -> None:
        tally = self.outcome.tally
        if tally is None:
            return
        self.details["Search"] = tally.describe()
        self.tables["minima"] = tally.table(self.names, int(active_objective(self.model.root).sense))
        self.statistics["starts"] = tally.starts
        if self.converged and self.solution.settings.starts == "auto" and tally.starts > FEW_STARTS:
            self.notes.append(LOOSE)

    def _describe_solve(self) -> None:
        outcome, point, residual = self.outcome, self.outcome.point, self.solution.check.error
        bounded = [f"{name} ({Flag(flag).side})" for name, flag in self.flags.items() if Flag(flag).side]
        counts = [str(count) for count in outcome.iterations]
        counts = counts if len(counts) <= MOST_LISTED_SOLVES else [*counts[:MOST_LISTED_SOLVES], "..."]
        curvature = "" if np.isnan(outcome.curvature) else f", least curvature {outcome.curvature:.2g}"
        self.details |= {
            "Solver": f"{outcome.solver}, {outcome.formulation} formulation: {outcome.status}",
            **self.program.shocks.describe(),
            "Iterations": " + ".join(counts) or "not reported",
            "Largest share residual": f"{residual:.1e} (in logarithms)",
            "Optimality": f"infeasibility {point.violation:.1e}, gradient {point.stationarity:.1e}{curvature}",
            "Active bounds": listing(bounded, 20) or "none",
        }
        self.statistics |= {
            "criterion": self.criterion,
            "iterations": sum(outcome.iterations),
            "share_residual": residual,
            "infeasibility": point.violation,
            "stationarity": point.stationarity,
            "least_curvature": outcome.curvature,
        }
        rows = [
            (solve, step.number, step.objective, step.infeasibility, step.dual_infeasibility)
            for solve, history in enumerate(outcome.histories, 1)
            for step in history
        ]
        columns = ["solve", "iteration", "objective", "infeasibility", "gradient"]
        self.tables["iterations"] = pd.DataFrame(rows, columns=columns)
        if bounded:
            self.notes.append("A parameter at a bound has no ordinary standard error; the others' take it as fixed.")

    def _describe_restrictions(self) -> ShadowPrices:
        model, restricted = self.model, self.restricted
        natural = np.transpose([unknown.natural for unknown in self.program.unknowns])
        if restricted.restrictions or self.program.options.bounds or not np.array_equal(model.limits, natural):
            self.tables["limits"] = self.limits.table
        if not restricted.restrictions or not self.outcome.converged:
            return ShadowPrices()
        table = self.tables["restrictions"] = restricted.table()
        if binding := [restriction.name for restriction in restricted.binding if not restriction.is_equality]:
            self.warn(
                f"The inequality {listing(binding)} binds. Standard errors take it as an equality, and are not valid "
                "if it might not bind in another sample; use a profile interval."
            )
        return ShadowPrices(table["shadow_price"].items())

    def _describe_edits(self) -> None:
        """Warn of edits that the standard errors do not allow for, and record whether there were any."""
        model = self.model
        if not model.has_own_objective:
            self.warn(
                "The objective was changed. Standard errors and tests assume the estimator's own, and may not hold."
            )
        if model.changed_parts:
            self.warn(
                "Part of the estimator's own model is deactivated or rewritten "
                f"({listing(name_in(part, model.root) for part in model.changed_parts)}), so this is not its estimate."
            )
        # Counting first spares writing thousands of added rows out as text.
        more_rows = sum(restriction.unknown is None for restriction in model.restrictions) > len(self._as_built[1])
        edited = more_rows or model.changed_parts or model.users_boxes or not model.has_own_objective
        self.statistics["edited"] = float(bool(edited) or described_restrictions(model) != self._as_built)
