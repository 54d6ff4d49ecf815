"""LS-MD (3.2), whose minimum-distance step is the program:

    minimise    JT gamma'W gamma                                                    model.criterion
    over        beta, theta, delta, gamma
    subject to  log s(delta, theta) = log S                                         model.demand
                gamma = Z's coefficients when delta is regressed on X, Z, factors   model.gamma
                beta = X's coefficients when it is regressed on X and factors       model.least_squares

Endogenous terms move to the left of both regressions, and their beta is chosen with theta (3.4). Without factors, the
criterion is the one-step GMM objective.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.help import with_options
from mpecdemand.common.linear_algebra import basis_of, lengths, regress, triangle
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, demand_side
from mpecdemand.estimators.lsmd.asymptotics import Projected
from mpecdemand.estimators.lsmd.design import Design
from mpecdemand.estimators.lsmd.options import LsmdOptions
from mpecdemand.estimators.lsmd.panel import Panel
from mpecdemand.estimators.lsmd.results import FactorStep, lsmd_results
from mpecdemand.estimators.lsmd.spectrum import Spectrum
from mpecdemand.estimators.lsmd.stages import MOST_BRANCH_CHANGES, Stages
from mpecdemand.estimators.modeling.expressions import Coefficients, linear_sum
from mpecdemand.estimators.modeling.least_squares import WeightedStatistic
from mpecdemand.estimators.modeling.open_model import OpenModel
from mpecdemand.estimators.modeling.variables import by_place, set_values, values_of
from mpecdemand.estimators.solving.estimator import Estimator, Steps, WeightedMoments
from mpecdemand.estimators.solving.reporting import Report
from mpecdemand.estimators.solving.search.trust_region import TrustRegion
from mpecdemand.estimators.solving.solve import solve
from mpecdemand.inference.moments import Moments
from mpecdemand.kernel.implicit import MeanUtilities
from mpecdemand.output.results.results import Results

START_ROUNDS = 10


class Lsmd(Estimator):
    method = "lsmd"
    options: LsmdOptions

    def __init__(self, problem: Problem, options: LsmdOptions) -> None:
        problem.require_positive_shares()
        options.require_clusters(problem)
        self.panel = panel = Panel(problem)
        super().__init__(problem, problem.shares, options)
        problem.require_instruments(self.least_free)
        self.design = design = Design.of(problem, panel, by_place(problem, options.bounds, "bounds"), options.factors)
        self.stages = Stages(design.outer, panel, design.columns, len(design.inner), design.n_gamma, options.factors)
        self._plain_weights = self.weights_from(triangle(self.stages.columns))
        model, inner = self.model, [problem.linear_columns[k].name for k in design.inner]

        model.gamma, model.regression_beta = Var(design.gamma_names), Var(inner)
        gamma, self._regression_beta = list(model.gamma.values()), list(model.regression_beta.values())
        model.scaling_factor.update(zip(gamma, lengths(self._plain_weights).tolist(), strict=True))
        self.declare_demand(self.stages, [*gamma, *self._regression_beta])

        model.least_squares = Constraint(inner)
        for name in inner:
            model.least_squares[name] = model.beta[name] == model.regression_beta[name]
            model.scaling_factor[model.regression_beta[name]] = model.scaling_factor[model.beta[name]]
        self.ties = list(model.least_squares.values())

        self.weights = Coefficients(model, "gamma_weighting", self._plain_weights)  # An upper root of JT W.
        self.coefficients.append(self.weights)
        rows = [linear_sum(row[r:], gamma[r:]) for r, row in enumerate(self.weights.symbols)]
        self.minimise(SumExpression([row**2 for row in rows]))

    def steps(self, model: OpenModel[Any]) -> Steps:
        """Solve with the weights that leave the factors out, and then with those at the estimated factors."""
        self.problem.require_instruments(model.n_free)
        self.weights.assign(self._plain_weights)
        changes = 0
        for reweighted in (False, True)[: 2 if self.options.factors and self.design.n_gamma > 1 else 1]:
            if reweighted:
                self.weights.assign(self.factor_weights(self.projected()))
            yield FactorStep(new_criterion=True, reweighted=reweighted, branch_changes=changes)
            while not self.branch_is_global(model):
                if (changes := changes + 1) > MOST_BRANCH_CHANGES:
                    return "each solve ends where the factor regression has a lower minimum. Try more starts."
                yield FactorStep(reweighted=reweighted, branch_changes=changes)
        return None

    def branch_is_global(self, model: OpenModel[Any]) -> bool:
        """If not, the regressions move to the better branch."""
        xi = self.xi()
        improved, solved = self.stages.improve(xi), values_of(self.demand.definition.outputs)
        tolerance = 1e-5 * (1 + np.abs(solved).max(initial=0))
        agree = bool(model.changed_parts) or np.allclose(self.stages.value(xi), solved, rtol=1e-4, atol=tolerance)
        return not improved and agree

    def weights_from(self, upper: Array) -> Array:
        """A root of z'M_x z, which is JT times the weight matrix (4.6)."""
        first = len(upper) - self.design.n_gamma
        return upper[first:, first:]

    def factor_weights(self, projected: Projected) -> Array:
        """As printed, (4.6) leaves the factors in z. It is optimal, as the paper claims, only with them taken out."""
        if self.options.weighting == "projected" or not self.design.n_gamma:
            return self.weights_from(projected.upper)
        x, z = projected.basis[:, : -self.design.n_gamma], self.stages.columns[:, -self.design.n_gamma :]
        return triangle(z - x @ (x.T @ z))

    def spectrum(self) -> Spectrum:
        return self.stages.fits(self.xi())[1].spectrum

    def projected(self) -> Projected:
        return Projected.of(self.panel, self.stages.columns, self.design.names, self.spectrum())

    def scout(self, utilities: MeanUtilities, lower: Array, upper: Array) -> TrustRegion:
        weights = np.pad(self.weights.values, ((0, 0), (0, len(self.design.inner))))
        criterion = WeightedStatistic(self.problem, utilities, self.stages.copy(), weights)
        return TrustRegion(criterion, self.problem, lower, upper)

    def step_data(self) -> list[Any]:
        return [self.weights.values.astype(np.float32), self.design.outer]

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

    def fit_linear(self, lower: Array, upper: Array, keep: Sequence[int] = (), controls: Sequence[Array] = ()) -> None:
        super().fit_linear(lower, upper, keep, [*controls, self.stages.columns[:, : -self.design.n_gamma or None]])

    def refresh(self) -> None:
        self.demand.refresh()
        set_values(self.inversion.beta(self.design.inner), values_of(self._regression_beta))
        super().refresh()

    def chi_squared_unit(self, step: FactorStep) -> tuple[float, str]:
        size = np.linalg.norm(self._to_weighted()) ** 2 / max(self.design.n_gamma, 1)
        return float(size * np.mean(self.spectrum().residual ** 2)), "This leaves out the estimates' asymptotic bias."

    def _to_weighted(self) -> Array:
        """From the moments of the instruments, with regressors and factors taken out, to the weighted gamma."""
        return self.weights.values @ np.linalg.inv(self.weights_from(self.projected().upper))

    def weighted_values(self) -> Array:
        return self.weights.values @ values_of(self.model.gamma.values())

    def weighted_moments(self, step: FactorStep) -> WeightedMoments:
        basis = self.projected().basis[:, len(self.design.names) - self.design.n_gamma :] @ self._to_weighted().T
        moments = Moments.of(basis, self.panel.unfold(self.spectrum().residual[None])[:, 0])
        noise = moments.covariance(self.options.kind, self.problem.clusters)
        return WeightedMoments(self.weighted_values(), basis.T @ self.inversion.xi_slopes(), noise)

    def results(self, report: Report, step: FactorStep) -> Results:
        return lsmd_results(report, step)


def _build(problem: Problem, options: LsmdOptions) -> Any:
    problem = demand_side(problem)
    with block_threads():
        return Lsmd(problem, options).open()


@with_options(LsmdOptions)
def lsmd_model(problem: Problem, options: LsmdOptions) -> Any:
    """The LS-MD estimator as a Pyomo model, started from FRAC. Change it as you like, then call `solve`."""
    return _build(problem, options)


@with_options(LsmdOptions)
def lsmd(problem: Problem, options: LsmdOptions) -> Results:
    """Estimate demand with interactive fixed effects, by LS-MD. This is `solve(lsmd_model(problem, ...))`."""
    return solve(_build(problem, options))
