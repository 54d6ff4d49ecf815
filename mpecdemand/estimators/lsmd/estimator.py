"""LS-MD's minimum-distance step as a Pyomo model, with exact derivatives through the factor regressions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Constraint, Var, quicksum
from scipy.linalg import solve_triangular

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import require_choice, require_count, require_flag
from mpecdemand.common.options import options_of
from mpecdemand.estimators.lsmd.asymptotics import Projected, moment_biases
from mpecdemand.estimators.lsmd.design import Design
from mpecdemand.estimators.lsmd.factors import factor_tables
from mpecdemand.estimators.lsmd.panel import Panel
from mpecdemand.estimators.lsmd.resampling import Replication
from mpecdemand.estimators.lsmd.spectrum import Spectrum
from mpecdemand.estimators.lsmd.stages import MOST_BRANCH_CHANGES, Stages
from mpecdemand.inference.weighting import ErrorOptions, Inference
from mpecdemand.kernel.threads import block_threads
from mpecdemand.modeling.comparisons import add_constraints
from mpecdemand.modeling.estimator import Estimator
from mpecdemand.modeling.formulations.algebraic import linear_sum
from mpecdemand.modeling.options import ModelOptions
from mpecdemand.modeling.variables import by_place, limits_of, set_values, values_of
from mpecdemand.problem.problem import Problem, require_problem
from mpecdemand.regression.rank import basis_of, lengths, regress, triangle
from mpecdemand.results.descriptions import describe_errors, describe_instruments
from mpecdemand.results.results import Results, RowValues
from mpecdemand.solving.outcome import Outcome
from mpecdemand.solving.replication import replicate
from mpecdemand.solving.reporting import Report
from mpecdemand.solving.solve import solve

START_ROUNDS = 10
DEFAULT_BANDWIDTH = 2


@dataclass(frozen=True, kw_only=True)
class LsmdOptions(ModelOptions, ErrorOptions):
    factors: int = 1
    bias_correction: bool = False
    bandwidth: int = DEFAULT_BANDWIDTH
    bootstrap: int = 0
    weighting: str = "printed"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("weighting", self.weighting, ("projected", "printed"))
        require_flag("bias_correction", self.bias_correction)
        for name in ("factors", "bandwidth", "bootstrap"):
            require_count(name, getattr(self, name), 0)


class Lsmd(Estimator):
    """The criterion is JT gamma'W gamma, so that without factors it is the one-step GMM objective."""

    method = "lsmd"
    options: LsmdOptions
    ties = ("least_squares",)

    def __init__(self, problem: Problem, options: LsmdOptions) -> None:
        problem.require_positive_shares()
        options.require_clusters(problem)
        self.panel = Panel(problem)
        super().__init__(problem, problem.shares, options)
        problem.require_instruments(max(self.n_free, 1))
        design = self.design = Design.of(
            problem, self.panel, by_place(problem, options.bounds, "bounds"), options.factors
        )
        self.stages = Stages(
            design.outer, self.panel, design.columns, len(design.inner), design.n_gamma, options.factors
        )
        model, inner = self.model, [problem.linear_columns[k].name for k in design.inner]
        model.gamma, model.regression_beta = Var(design.gamma_names), Var(inner)
        model.least_squares = Constraint(inner)
        self._gamma, self._inner = list(model.gamma.values()), [self.parameters[k] for k in design.inner]
        self._plain_weights = self._weights_from(triangle(self.stages.columns))
        for name, beta in zip(inner, self._inner, strict=True):
            model.least_squares[name] = beta == model.regression_beta[name]
            model.scaling_factor[model.regression_beta[name]] = model.scaling_factor[beta]
        for gamma, size in zip(self._gamma, lengths(self._plain_weights), strict=True):
            model.scaling_factor[gamma] = size
        self.assemble(
            self.stages, [*self._gamma, *model.regression_beta.values()], self._criterion(self._plain_weights)
        )
        self.begin()

    def _weights_from(self, upper: Array) -> Array:
        """A root of z'M_x z, which is JT times the weight matrix (4.6)."""
        first = len(upper) - self.design.n_gamma
        return upper[first:, first:]

    def _factor_weights(self, projected: Projected) -> Array:
        """As printed, (4.6) leaves the factors in z. It is optimal, as the paper claims, only with them taken out."""
        if self.options.weighting == "projected" or not self.design.n_gamma:
            return self._weights_from(projected.upper)
        x, z = projected.basis[:, : -self.design.n_gamma], self.stages.columns[:, -self.design.n_gamma :]
        return triangle(z - x @ (x.T @ z))

    def _weigh(self, weights: Array) -> None:
        self._weights = weights
        self.set_criterion(self._criterion(weights))

    def _criterion(self, weights: Array) -> Any:
        return quicksum(linear_sum(row, self._gamma) ** 2 for row in weights)

    def instrument(self, columns: Array) -> Array:
        """FRAC with factors: alternate between 2SLS with the factors projected out, and the residuals' factors."""
        panel, stages = self.panel, self.stages
        folded = panel.fold(columns)
        spectrum = stages.regressions[0].search(folded[0]).spectrum
        for _ in range(START_ROUNDS if self.options.factors else 1):
            moments = basis_of(panel.unfold(spectrum.projected(stages.basis))).T @ panel.unfold(folded)
            fitted = np.tensordot(regress(moments[:, 1:], moments[:, 0]), folded[1:], axes=1)
            spectrum = Spectrum(folded[0] - fitted, self.options.factors)
        return moments

    def fit_linear(self, places: list[int], *controls: Array) -> None:
        super().fit_linear(places, *controls, self.stages.columns[:, : -self.design.n_gamma or None])

    def refresh(self) -> None:
        self.demand.refresh()
        set_values(self._inner, values_of(self.model.regression_beta.values()))
        super().refresh()

    def begin(self) -> None:
        self._weigh(self._plain_weights)
        self._reweighted, self.branch_changes, self.verified = False, 0, False

    def advance(self) -> bool:
        """Check the branch; then, once, put the estimated factors into the weights."""
        self.verified = self.branch_is_global()
        if not self.verified:
            self.branch_changes += 1
            return self.branch_changes <= MOST_BRANCH_CHANGES
        if self._reweighted or not self.options.factors or self.design.n_gamma < 2:
            return False
        self._reweighted = self.new_criterion = True
        self._weigh(self._factor_weights(self._projected()))
        return True

    def branch_is_global(self) -> bool:
        """If not, the regressions move to the better branch."""
        xi = self.demand.xi()
        improved, solved = self.stages.improve(xi), values_of(self.demand.outputs)
        return not improved and np.allclose(
            self.stages.value(xi), solved, rtol=1e-4, atol=1e-5 * (1 + np.abs(solved).max(initial=0))
        )

    def _spectrum(self) -> Spectrum:
        return self.stages.fits(self.demand.xi())[1].spectrum

    def _projected(self) -> Projected:
        return Projected.of(self.panel, self.stages.columns, self.design.names, self._spectrum())

    def chi_squared_unit(self) -> tuple[float, str]:
        variance, caveat = (
            float(np.mean(self._spectrum().residual ** 2)),
            "This assumes homoskedastic errors, and no bias.",
        )
        if self.design.n_gamma == 1:
            return variance * (self._weights / self._weights_from(self._projected().upper)).item() ** 2, caveat
        if self.options.factors and self.options.weighting == "printed":
            return np.nan, "The criterion has a chi-squared distribution only with weighting='projected'."
        return variance, caveat

    def _inference(self, directions: Array) -> tuple[Inference, Array, Array]:
        """The inference, the residuals, and what each bias term adds to the estimates."""
        problem, panel, spectrum, projected = self.problem, self.panel, self._spectrum(), self._projected()
        residuals = panel.unfold(spectrum.residual[None])[:, 0]
        # Dummies are estimated too, so only the moments beyond theirs bear on the parameters.
        n_dummies = len(self.design.names) - self.design.n_gamma - len(self.design.inner)
        basis = projected.basis[:, n_dummies:]
        slopes = basis.T @ self.demand.xi_slopes()
        weights, first = np.eye(len(slopes)), len(self.design.inner)
        weights[first:, first:] = self._factor_weights(projected) @ np.linalg.inv(self._weights_from(projected.upper))
        inference = Inference.of(problem, self.options, basis, residuals, slopes, directions, weights, efficient=False)
        biases = moment_biases(panel, self.stages.columns, spectrum, self.options.bandwidth)
        in_basis = solve_triangular(projected.upper, biases.T, trans="T")[n_dummies:]
        return inference, residuals, inference.influence.T @ basis @ in_basis

    def results(self, outcome: Outcome) -> Results:
        problem, options, report = self.problem, self.options, Report(self, outcome)
        inference, residuals, corrections = self._inference(report.directions())
        report.flag_unidentified(inference.unidentified)
        corrected = (report.values + corrections.sum(axis=1)).clip(*limits_of(self.parameters))
        if outcome.converged and not self.verified:
            report.converged = False
            report.notes.insert(
                0, "NOT CONVERGED: each solve ends where the factor regression has a lower minimum. Try more starts."
            )
        if outcome.converged and self.design.n_gamma + len(self._inner) == self.n_free and report.objective > 1e-8:
            report.notes.append("The model is exactly identified, yet gamma is not zero here: no root was found.")
        used = (
            f"corrected for bias (bandwidth {options.bandwidth})"
            if options.bias_correction
            else "not corrected for bias"
        )
        report.details |= {
            "Factors": f"{options.factors}, for {self.panel.n_products} products in {self.panel.n_markets} markets",
            "Estimates": used,
            "Weighting": f"equation 4.6, {options.weighting}"
            + (", at a first solve's factors" if self._reweighted else ""),
            "Standard errors": describe_errors(problem, options.se, options.small_sample) + " (asymptotic)",
            "Instruments": describe_instruments(problem),
        }
        report.statistics |= inference.statistics | {"branch_changes": self.branch_changes}
        columns = {"raw": report.values, "corrected": corrected} | {f"bias{i}": -corrections[:, i] for i in range(3)}
        report.tables |= {"estimates": pd.DataFrame(columns, report.names)} | factor_tables(
            problem, self.panel, self._spectrum()
        )
        report.notes += problem.instruments.notes
        cov = inference.cov
        if options.bootstrap and report.converged:
            replication = Replication(
                self.model.clone().estimator, values_of(self.decision_variables()), report.delta, residuals
            )
            cov = replicate(report, replication, options.bootstrap, "with random signs on the residuals")
            # The replications scatter around the raw estimates, which generated them.
            report.tables["bootstrap"] += (corrected - report.values) * options.bias_correction
        elif options.factors:
            report.notes.append("These errors run low in small panels, so the intervals cover less often than 95%.")
        rows = RowValues(problem.shares, residuals, report.delta, inference.influence)
        if options.bias_correction:
            return report.results(cov, replace(rows, delta=None), corrected)
        return report.results(cov, rows)


def lsmd_model(problem: Problem, **options: Any) -> Any:
    """The LS-MD estimator as a Pyomo model, started from FRAC with factors. docs/reference.md lists the options."""
    require_problem(problem)
    settings = options_of(LsmdOptions, options, "lsmd")
    with block_threads():
        return add_constraints(Lsmd(problem, settings))


def lsmd(problem: Problem, **options: Any) -> Results:
    """Estimate demand with interactive fixed effects. This is `solve(lsmd_model(problem, **options))`."""
    return solve(lsmd_model(problem, **options))
