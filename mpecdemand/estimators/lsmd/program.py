"""The program of LS-MD, equation (3.2) of Moon, Shum and Weidner."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.core.expr import SumExpression

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import basis_of, lengths, regress, triangle
from mpecdemand.common.smooth_algebra import WeightedSums
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.demand_program import DemandProgram, WeightedMoments
from mpecdemand.estimators.formulations.formulation import Statistic
from mpecdemand.estimators.lsmd.asymptotics import Projected
from mpecdemand.estimators.lsmd.coefficients import FactorCoefficients
from mpecdemand.estimators.lsmd.design import FactorDesign
from mpecdemand.estimators.lsmd.options import LsmdOptions
from mpecdemand.estimators.lsmd.panel import Panel
from mpecdemand.estimators.lsmd.spectrum import Spectrum
from mpecdemand.estimators.parameters import by_index
from mpecdemand.estimators.shocks.residuals import Residual
from mpecdemand.estimators.shocks.shocks import Shocks
from mpecdemand.inference.moments import Moments
from mpecdemand.solver.components.definitions import Definition
from mpecdemand.solver.components.expressions import Coefficients, linear_sum
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.program import Stage, Stages

# The start alternates between coefficients and factors this many times. It need only come near the answer.
START_ROUNDS = 10
# After this many moves to a lower branch of the factor regression, the solves are taken to be going round in a circle.
MOST_BRANCH_CHANGES = 5
# The solver's coefficients are on the regression's own branch if they agree this closely. That is far looser than the
# solver's tolerance, and far tighter than the distance between two branches.
SAME_BRANCH = 1e-4


@dataclass(frozen=True, kw_only=True)
class FactorStage(Stage):
    """`weights` is an upper root of JT W. It is `reweighted` if it was taken at a first solve's factors."""

    weights: Array
    reweighted: bool
    branch_changes: int


class LsmdProgram(DemandProgram):
    """The minimum-distance step of LS-MD. Its two least-squares steps are inside `coefficients`."""

    title = "LS-MD with interactive fixed effects"
    method = "lsmd"
    options: LsmdOptions
    stage: FactorStage

    def __init__(self, problem: Problem, options: LsmdOptions) -> None:
        problem.require_positive_shares()
        options.require_clusters(problem)
        self.panel = Panel(problem)
        shocks = Shocks(problem, problem.shares, options.inversion)
        self.design = design = FactorDesign.of(
            problem, self.panel, by_index(problem, options.bounds, "bounds"), options.factors
        )
        xi = Residual(shocks.delta, problem.x[:, design.outer], design.outer)
        n_inner = len(design.inner)
        self.coefficients = FactorCoefficients(xi, self.panel, design.columns, n_inner, design.n_gamma, options.factors)
        self._plain_weights = self.weights_from(triangle(self.coefficients.columns))
        super().__init__(shocks, options, self._stage(self._plain_weights), xi)

    def declare(self, model: Any) -> None:
        """Declare the program:

            minimise    JT gamma'W gamma                                                    model.criterion
            over        beta, theta, delta, gamma
            subject to  log s(delta, theta) = log S                                         model.demand
                        gamma = Z's coefficients when delta is regressed on X, Z, factors   model.demand
                        beta = X's coefficients when it is regressed on X and factors       model.least_squares

        Endogenous terms move to the left of both regressions, and their beta is chosen with theta (3.4). Without
        factors, the criterion is the one-step GMM objective.
        """
        problem, design = self.problem, self.design
        inner = [problem.linear_columns[k].name for k in design.inner]

        # over beta, theta, gamma
        self.declare_parameters(model)
        problem.require_instruments(self.least_free)
        model.gamma = Var(design.gamma_names, doc="The instruments' coefficients in the factor regression, `gamma`.")
        model.regression_beta = Var(inner, doc="The exogenous terms' coefficients in the regression without them, `b`.")
        gamma = list(model.gamma.values())
        model.scaling_factor.update(zip(gamma, lengths(self._plain_weights).tolist(), strict=True))

        # over delta, subject to the share equations and both regressions
        doc = "Least squares of `delta` on `X`, `Z` and factors gives `gamma`, and without `Z` it gives `b`."
        self.declare_demand(model, Statistic([*gamma, *model.regression_beta.values()], self.coefficients, doc))

        # subject to beta = X's coefficients
        model.least_squares = Constraint(
            inner, doc="The exogenous terms' mean tastes are the regression's, `beta = b`."
        )
        for name in inner:
            model.least_squares[name] = model.beta[name] == model.regression_beta[name]
            model.scaling_factor[model.regression_beta[name]] = model.scaling_factor[model.beta[name]]
        self.ties = list(model.least_squares.values())
        reading = WeightedSums(np.eye(self.coefficients.size)[design.n_gamma :], self.coefficients)
        self.dependents.append(Definition(self.evaluator, [model.beta[name] for name in inner], reading))

        # minimise JT gamma'W gamma
        weights = Coefficients(model, "gamma_weighting", self._plain_weights, "An upper root of `J T W`.")
        self.slots["weights"] = weights
        weighted = [linear_sum(row[r:], gamma[r:]) for r, row in enumerate(weights.symbols)]
        self.optimise(SumExpression([row**2 for row in weighted]), "The minimum distance, `J T gamma'W gamma`.")

    def stages(self, model: OpenModel["LsmdProgram"]) -> Stages:
        """Solve with the weights that leave the factors out, and then with those at the estimated factors."""
        self.problem.require_instruments(model.n_free)
        changes = 0
        # With one instrument, the weight is a mere scale.
        for reweighted in (False, True) if self.options.factors and self.design.n_gamma > 1 else (False,):
            weights = self.factor_weights(self.projected()) if reweighted else self._plain_weights
            yield self._stage(weights, reweighted, changes)
            while not self.branch_is_global(model):
                changes += 1
                if changes > MOST_BRANCH_CHANGES:
                    return "each solve ends where the factor regression has a lower minimum. Try more starts."
                yield self._stage(weights, reweighted, changes, is_new=False)
        return None

    def branch_is_global(self, model: OpenModel["LsmdProgram"]) -> bool:
        """Say whether the solver's answer is at the lowest minimum of both regressions. If not, they move to it."""
        at = self.evaluator.at(self.coefficients)
        if (better := self.coefficients.on_lowest_branch(at)) is not None:
            self.evaluator.warm_start.remember(better)
            return False
        solved = values_of(self.demand.statistic.variables)
        tolerance = SAME_BRANCH / 10 * (1 + np.abs(solved).max(initial=0))
        return bool(model.changed_parts) or np.allclose(at.value, solved, rtol=SAME_BRANCH, atol=tolerance)

    def weights_from(self, upper: Array) -> Array:
        """Return a root of z'M_x z, which is JT times the weight matrix (4.6), from the triangle of all the columns."""
        first = len(upper) - self.design.n_gamma
        return upper[first:, first:]

    def factor_weights(self, projected: Projected) -> Array:
        """Return the root of the weights at the estimated factors.

        As printed, (4.6) leaves the factors in z. It is optimal, as the paper claims, only with them taken out.
        """
        n_gamma = self.design.n_gamma
        if self.options.weighting == "projected" or not n_gamma:
            return self.weights_from(projected.upper)
        x, z = projected.basis[:, :-n_gamma], self.coefficients.columns[:, -n_gamma:]
        return triangle(z - x @ (x.T @ z))

    def spectrum(self) -> Spectrum:
        """Return the factors and the residuals of step 3, at the model's values."""
        return self.evaluator.at(self.coefficients).fits[1].spectrum

    def projected(self) -> Projected:
        """Return the regressors and the instruments with those factors taken out."""
        return Projected.of(self.panel, self.coefficients.columns, self.design.names, self.spectrum())

    def xi_jacobian(self) -> Array:
        """Return the derivative of delta - X beta in every parameter, as (rows, parameters)."""
        return self.evaluator.at(self.shocks.gross_xi).jacobian

    def instrument(self, stage: FactorStage, columns: Array) -> Array:
        """FRAC with factors alternates between 2SLS with the factors projected out, and the residuals' factors."""
        panel, coefficients = self.panel, self.coefficients
        folded = panel.fold(columns)
        spectrum = coefficients.regressions[0].search(folded[0]).spectrum
        for _ in range(START_ROUNDS if self.options.factors else 1):
            moments = basis_of(panel.unfold(spectrum.projected(coefficients.basis))).T @ panel.unfold(folded)
            fitted = np.tensordot(regress(moments[:, 1:], moments[:, 0]), folded[1:], axes=1)
            spectrum = Spectrum(folded[0] - fitted, self.options.factors)
        return moments

    def with_best_linear(
        self,
        stage: FactorStage,
        values: Array,
        lower: Array,
        upper: Array,
        keep: Collection[int] = (),
        controls: Sequence[Array] = (),
    ) -> Array:
        exogenous = self.coefficients.columns[:, : -self.design.n_gamma or None]
        return super().with_best_linear(stage, values, lower, upper, keep, [*controls, exogenous])

    def chi_squared_unit(self) -> tuple[float, str]:
        size = np.linalg.norm(self._to_weighted()) ** 2 / max(self.design.n_gamma, 1)
        return float(size * np.mean(self.spectrum().residual ** 2)), "This leaves out the estimates' asymptotic bias."

    def weighted_values(self) -> Array:
        return self.stage.weights @ values_of(self.model.gamma.values())

    def weighted_moments(self) -> WeightedMoments:
        basis = self.projected().basis[:, len(self.design.names) - self.design.n_gamma :] @ self._to_weighted().T
        moments = Moments.of(basis, self.panel.unfold(self.spectrum().residual[None])[:, 0])
        noise = moments.covariance(self.options.kind, self.problem.clusters)
        return WeightedMoments(self.weighted_values(), basis.T @ self.xi_jacobian(), noise)

    def _to_weighted(self) -> Array:
        """Return the map from the instruments' moments, net of regressors and factors, to the weighted gamma."""
        return self.stage.weights @ np.linalg.inv(self.weights_from(self.projected().upper))

    def _stage(self, weights: Array, reweighted: bool = False, changes: int = 0, is_new: bool = True) -> FactorStage:
        return FactorStage(
            data={"weights": weights},
            criterion=WeightedSums(np.pad(weights, ((0, 0), (0, len(self.design.inner)))), self.coefficients),
            is_new=is_new,
            identity=[weights.astype(np.float32), self.design.outer],
            weights=weights,
            reweighted=reweighted,
            branch_changes=changes,
        )
