"""What every solved model reports: flags, shadow prices, diagnostics, and what a reader must be warned of."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.common.options import recorded
from mpecdemand.estimators.modeling.identity import described_restrictions
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.restrictions import name_in
from mpecdemand.estimators.modeling.variables import values_of
from mpecdemand.estimators.solving.outcome import Outcome
from mpecdemand.estimators.solving.restricted import Restricted
from mpecdemand.inference.inference import Inference
from mpecdemand.output.results.descriptions import describe_model
from mpecdemand.output.results.limits import Limits
from mpecdemand.output.results.results import Results, RowValues, ShadowPrices, labelled
from mpecdemand.solver.bridge.nlp import active_objective

SHARE_TOLERANCE = 1e-6
FEW_STARTS = 6  # A search goes past these only for a model that fits badly, or whose tastes are loosely determined.
LOOSE = "In models like this the search now and then misses the lowest minimum. starts=100 is surer."
NEGATIVE_WEIGHTS = (
    " Some integration weights are negative, so at large spreads the predicted shares are no longer probabilities, and "
    "the solver is drawn there. Use integration={'rule': 'sobol', 'size': 512}."
)


class Report:
    """Collects the parts of a `Results`. Estimators add their own details, statistics, tables, flags and notes."""

    def __init__(self, model: OpenModel[Any], outcome: Outcome, failure: str | None = None) -> None:
        estimator = model.estimator
        self.model, self.outcome, self.problem = model, outcome, estimator.problem
        self.names, self.values = self.problem.parameter_names, values_of(estimator.parameters)
        self.details = describe_model(self.problem)
        self.tables: dict[str, pd.DataFrame] = {}
        self.statistics: dict[str, float] = {}
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self.inference: Inference | None = None
        self.delta = estimator.demand.solved_delta()
        self.objective = self._criterion = float(estimator.criterion())
        if not model.has_own_objective:
            objective = active_objective(model.root)
            self.objective = int(objective.sense) * outcome.point.objective if outcome.converged else float(objective())
        self.restricted = Restricted(model, outcome.point)
        self.flags = {self.names[p]: flag for p, flag in self.restricted.flags.items()}
        self._residual = estimator.inversion.utilities.residual(self.values[self.problem.theta], self.delta)
        self.converged = self._judge(failure)
        self.notes += outcome.notes

    def _judge(self, failure: str | None) -> bool:
        outcome = self.outcome
        if not outcome.converged and failure:
            self.warn(f"NOT CONVERGED: {failure}")
        elif not outcome.converged:
            advice = "" if outcome.conflict else " Try more starts, other starting values, or bounds."
            if not outcome.conflict and self.problem.population.has_negative_weights:
                advice = NEGATIVE_WEIGHTS
            self.warn(f"NOT CONVERGED ({outcome.status}). These numbers are not estimates.{advice}")
            if outcome.conflict:
                self.warn(outcome.conflict)
        elif not self._residual <= SHARE_TOLERANCE:
            self.warn(f"NOT CONVERGED: the predicted log shares miss the data by up to {self._residual:.2g}.")
        elif failure:
            self.warn(f"NOT CONVERGED: {failure}")
        return not self.cautions

    def warn(self, note: str) -> None:
        """A note that is also raised as a warning."""
        self.notes.append(note)
        self.cautions.append(note)

    @cached_property
    def limits(self) -> Limits:
        if self.outcome.converged:
            return self.restricted.limits()
        return Limits.of_parameters(self.names, *self.model.limits)

    def adopt(self, inference: Inference) -> None:
        self.inference = inference
        self.statistics |= inference.statistics
        self.notes += inference.remarks
        if inference.caution and self.converged:
            self.warn(inference.caution)

    def flag_unidentified(self, places: np.ndarray) -> None:
        if names := [self.names[p] for p in places if self.names[p] not in self.flags]:
            self.flags |= dict.fromkeys(names, "not identified")
            self.warn(
                f"The moments' Jacobian is short of rank here, so these are not identified: {listing(names, 20)}. "
                "Add instruments that move them, or fix them with bounds."
            )

    def results(self, cov: Array, rows: RowValues, values: Array | None = None) -> Results:
        self._describe_solve()
        shadow_prices = self._describe_restrictions()
        self._describe_edits()
        params, cov_frame = labelled(self.names, self.values if values is None else values, cov, self.flags)
        self._point_to_profiles(params, cov_frame)
        return Results(
            self.model.estimator.method,
            self.problem,
            params,
            cov_frame,
            self.objective,
            self.converged,
            rows,
            recorded(self.model.estimator.options),
            self.flags,
            self.details,
            self.statistics,
            self.tables,
            shadow_prices,
            self.notes,
        )

    def _point_to_profiles(self, params: pd.Series, cov: pd.DataFrame) -> None:
        """A variance's t statistic is half of its sigma's, so a sigma within four errors of zero may well be zero."""
        errors = dict(zip(self.names, np.sqrt(np.diag(cov).clip(0)), strict=True))
        spreads = [parameter.name for parameter in self.problem.parameters if parameter.is_spread]
        near = [
            n for n in spreads if abs(params[n]) < 4 * errors[n] or (params[n] == 0 and self.flags.get(n) != "fixed")
        ]
        if near and self.converged and self.model.estimator.method != "bounds":
            self.notes.append(
                f"Near zero a sigma's interval covers too seldom. For {listing(near)}, use md.profile_interval."
            )

    def _describe_solve(self) -> None:
        outcome, point = self.outcome, self.outcome.point
        bounded = [f"{name} ({flag.split()[1]})" for name, flag in self.flags.items() if flag.endswith("bound")]
        counts = " + ".join(map(str, outcome.iterations[:8])) + (" + ..." if len(outcome.iterations) > 8 else "")
        curvature = "" if np.isnan(outcome.curvature) else f", least curvature {outcome.curvature:.2g}"
        if outcome.tally is not None:
            self.details["Search"] = outcome.tally.describe()
            self.tables["minima"] = outcome.tally.table(self.names, int(active_objective(self.model.root).sense))
            self.statistics["starts"] = outcome.tally.starts
            if self.converged and self.model.estimator.options.search == "auto" and outcome.tally.starts > FEW_STARTS:
                self.notes.append(LOOSE)
        self.details |= {
            "Solver": f"{outcome.solver}, {outcome.formulation} formulation: {outcome.status}",
            **self.model.estimator.inversion.describe(),
            "Iterations": counts or "not reported",
            "Largest share residual": f"{self._residual:.1e} (in logarithms)",
            "Optimality": f"infeasibility {point.violation:.1e}, gradient {point.stationarity:.1e}{curvature}",
            "Active bounds": listing(bounded, 20) or "none",
        }
        self.statistics |= {
            "criterion": self._criterion,
            "iterations": sum(outcome.iterations),
            "share_residual": self._residual,
            "infeasibility": point.violation,
            "stationarity": point.stationarity,
            "least_curvature": outcome.curvature,
        }
        steps = [
            (solve, *vars(step).values()) for solve, history in enumerate(outcome.histories, 1) for step in history
        ]
        self.tables["iterations"] = pd.DataFrame(
            steps, columns=["solve", "iteration", "objective", "infeasibility", "gradient"]
        )
        if bounded:
            self.notes.append("A parameter at a bound has no ordinary standard error; the others' take it as fixed.")

    def _describe_restrictions(self) -> ShadowPrices:
        model, restricted, signed = self.model, self.restricted, self.model.estimator.options.signed_sigma
        natural = np.transpose([parameter.default_bounds(signed) for parameter in self.problem.parameters])
        if restricted.restrictions or model.estimator.options.bounds or not np.array_equal(model.limits, natural):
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
        model, built = self.model, self.model.estimator.restrictions_as_built
        if not model.has_own_objective:
            self.warn(
                "The objective was changed. Standard errors and tests assume the estimator's own, and may not hold."
            )
        if model.changed_parts:
            self.warn(
                "Part of the estimator's own model is deactivated or rewritten "
                f"({listing(name_in(part, model.root) for part in model.changed_parts)}), so this is not its estimate."
            )
        more = sum(restriction.parameter is None for restriction in model.restrictions) > len(built[1])
        edited = more or model.changed_parts or model.users_boxes or not model.has_own_objective
        self.statistics["edited"] = float(bool(edited) or described_restrictions(model) != built)
