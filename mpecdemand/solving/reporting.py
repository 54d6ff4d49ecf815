"""What every solved model reports: flags, the moves its constraints allow, shadow prices and diagnostics."""

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import listing
from mpecdemand.common.options import recorded
from mpecdemand.modeling.estimator import Estimator
from mpecdemand.modeling.variables import values_of
from mpecdemand.results.descriptions import describe_model
from mpecdemand.results.results import Results, RowValues, ShadowPrices, labelled
from mpecdemand.solver.program import objective_value
from mpecdemand.solving.outcome import Outcome

SHARE_TOLERANCE = 1e-6


class Report:
    """Collects the parts of a `Results`. Estimators add their own details, statistics, tables, flags and notes."""

    def __init__(self, estimator: Estimator, outcome: Outcome) -> None:
        self.estimator, self.outcome, self.problem = estimator, outcome, estimator.problem
        self.names, self.values = self.problem.parameter_names, values_of(estimator.parameters)
        self.converged = outcome.converged
        self.details, self.tables = describe_model(self.problem), dict(outcome.tables)
        self.statistics: dict[str, float] = {}
        self.notes = [*outcome.notes, *outcome.search_notes]
        self.delta = estimator.demand.solved_delta()
        point = outcome.point
        self.objective = self._criterion = estimator.criterion()
        if not estimator.has_own_objective:
            self.objective = objective_value(estimator.model)
        self._places = np.array([point.program.place(variable) for variable in estimator.parameters])
        self._user = {id(constraint) for constraint in estimator.user_constraints()}
        self.flags = self._bound_flags()

    def _bound_flags(self) -> dict[str, str]:
        point, flags = self.outcome.point, {}
        at_bound = point.at_bound
        for name, place in zip(self.names, self._places, strict=True):
            if place < 0:
                flags[name] = "fixed"
            elif at_bound[place]:
                nearer_lower = point.x[place] - point.program.lower[place] < point.program.upper[place] - point.x[place]
                flags[name] = "at lower bound" if nearer_lower else "at upper bound"
        return flags

    def directions(self) -> Array:
        """The moves of the parameters, as columns in natural units, that bounds and equality constraints allow."""
        point, units = self.outcome.point, self.problem.units
        free = np.array([name not in self.flags for name in self.names])
        basis = np.eye(len(free))[:, free]
        constraints = point.program.constraints
        restricted = self._user and any(
            id(c) in self._user for c, eq in zip(constraints, point.equalities, strict=False) if eq
        )
        pinned = any(variable.fixed for variable in self.estimator.derived_variables())
        if (restricted or pinned) and free.any() and np.isfinite(point.violation):
            rows = point.equalities.copy()
            rows[: len(constraints)] &= [c.parent_component().name not in self.estimator.ties for c in constraints]
            vectors, lengths, _ = np.linalg.svd(
                point.tangents(self._places[free], rows)[self._places[free]], full_matrices=False
            )
            basis = basis @ vectors[:, lengths > 1e-9]
            for p in np.flatnonzero(free & (np.linalg.norm(basis, axis=1) < 1e-7)):
                self.flags[self.names[p]] = "set by constraints"
        return basis * units[:, None]

    def flag_unidentified(self, places: np.ndarray) -> None:
        if names := [self.names[p] for p in places if self.names[p] not in self.flags]:
            self.flags |= dict.fromkeys(names, "not identified")
            self.notes.append(
                f"The moments' Jacobian is short of rank here, so these are not identified: {listing(names, 20)}. "
                "Add instruments that move them, or fix them with bounds."
            )

    def results(self, cov: Array, rows: RowValues, values: Array | None = None) -> Results:
        self._diagnose()
        shadow_prices = self._shadow_prices()
        params, cov_frame = labelled(self.names, self.values if values is None else values, cov, self.flags)
        return Results(
            self.estimator.method,
            self.problem,
            params,
            cov_frame,
            self.objective,
            self.converged,
            rows,
            recorded(self.estimator.options),
            self.flags,
            self.details,
            self.statistics,
            self.tables,
            shadow_prices,
            self.notes,
        )

    def _diagnose(self) -> None:
        estimator, outcome = self.estimator, self.outcome
        residual = estimator.demand.utilities.residual(self.values[self.problem.n_beta :], self.delta)
        if self.converged and not residual <= SHARE_TOLERANCE:
            self.converged = False
            self.notes.insert(0, f"NOT CONVERGED: the predicted log shares miss the data by up to {residual:.2g}.")
        elif not outcome.converged:
            advice = "" if outcome.status == "infeasible" else " Try more starts, other starting values, or bounds."
            self.notes.insert(0, f"NOT CONVERGED ({outcome.status}). These numbers are not estimates.{advice}")
        point = outcome.point
        bounded = [f"{name} ({flag.split()[1]})" for name, flag in self.flags.items() if flag.endswith("bound")]
        counts = " + ".join(map(str, outcome.iterations[:8])) + (" + ..." if len(outcome.iterations) > 8 else "")
        curvature = "" if np.isnan(outcome.curvature) else f", least curvature {outcome.curvature:.2g}"
        self.details |= {
            "Solver": f"{outcome.solver}, {estimator.demand.formulation} formulation: {outcome.status}",
            "Iterations": counts or "not reported",
            "Largest share residual": f"{residual:.1e} (in logarithms)",
            "Optimality": f"infeasibility {point.violation:.1e}, gradient {point.stationarity:.1e}{curvature}",
            "Active bounds": listing(bounded, 20) or "none",
        }
        self.statistics |= {
            "criterion": self._criterion,
            "edited": float(estimator.was_edited()),
            "iterations": sum(outcome.iterations),
            "share_residual": residual,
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
        if not estimator.has_own_objective:
            self.notes.append(
                "The objective was changed. Standard errors and tests assume the estimator's own, and may not hold."
            )
        if not estimator.is_whole():
            self.notes.append("Part of the estimator's own model is deactivated, so this is not its estimate.")

    def _shadow_prices(self) -> ShadowPrices:
        point, prices = self.outcome.point, ShadowPrices()
        if not self._user or not self.outcome.converged:
            return prices
        binding = []
        for constraint, dual, equality, binds in zip(
            point.program.constraints, point.duals, point.equalities, point.binding, strict=False
        ):
            if id(constraint) in self._user:
                prices[constraint.name] = float(dual) if equality or binds else 0.0
                binding += [constraint.name] if binds else []
        if binding:
            self.notes.append(
                f"The inequality {listing(binding)} binds. Standard errors ignore it and are not valid here; "
                "use a profile interval."
            )
        return prices
