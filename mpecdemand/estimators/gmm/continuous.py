"""Continuously updated GMM: the criterion m'S^-1 m, with the moments' covariance S taken at the same parameters.

Let y = S^-1 m, and let D be the derivative of S y in the parameters with y held. If the moments move by dm, the
gradient is y'(2 dm - D). The Hessian is 2 (dm - D)'S^-1 (dm - D), plus that of 2 y'm - y'S y with y held.
`UpdatedCovariance` computes these pieces once. The model and the search each put them together for their own x.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Var
from scipy import sparse

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.linear_algebra import inverse_cholesky
from mpecdemand.common.smooth import Evaluation, EvaluationPoint, HessianSweep, Smooth
from mpecdemand.inference.kinds import CovarianceKind
from mpecdemand.inference.moments import Moments
from mpecdemand.inference.parts import RowMoments
from mpecdemand.solver.components.definitions import BoxDefinition
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.components.expressions import Coefficients
from mpecdemand.solver.components.variables import name_of


@dataclass(frozen=True)
class UpdatedWeights:
    """What S is made of: each block's instruments and shock, the kind of covariance, and the clusters."""

    bases: Sequence[Array]
    shocks: Sequence[Smooth]
    kind: CovarianceKind
    clusters: Indices


@dataclass(frozen=True)
class _CovarianceDerivatives:
    """With y held: D; the Hessian of y'S y if the shocks were linear; and its gradient in each block's shock."""

    moved: Array
    hessian: Array
    adjoints: list[Array]


class UpdatedCovariance(Evaluation):
    """S at some parameters, uncentred. `root` is the inverse of its Cholesky factor, and `weighted` is root @ m.

    m is the sample's own moments, unless `moments` gives other values for them.
    """

    def __init__(
        self, smooth: Smooth, x: Array, weights: UpdatedWeights, shocks: list[Evaluation], moments: Array | None = None
    ) -> None:
        super().__init__(smooth, x, shocks)
        self.weights = weights
        sample = Moments([RowMoments(basis, shock.value) for basis, shock in zip(weights.bases, shocks, strict=True)])
        try:
            self.root = inverse_cholesky(sample.covariance(weights.kind, weights.clusters))
        except np.linalg.LinAlgError:
            raise NumericalError("The moments' covariance is singular at these parameters.") from None
        self.weighted = self.root @ (sample.values if moments is None else moments)
        self.y = self.weighted @ self.root
        ends = np.cumsum([basis.shape[1] for basis in weights.bases])[:-1]
        # Each block's instruments times its part of y, by row.
        self.fitted = [basis @ y for basis, y in zip(weights.bases, np.split(self.y, ends), strict=True)]
        self._derivatives: _CovarianceDerivatives | None = None

    @property
    def derivatives(self) -> _CovarianceDerivatives:
        if self._derivatives is None:
            self._derivatives = self._homoskedastic() if self.weights.kind.homoskedastic else self._by_groups()
        return self._derivatives

    def _homoskedastic(self) -> _CovarianceDerivatives:
        """Block (a, b) of S is Q_a'Q_b times the mean of the two shocks' product."""
        fitted, residuals = np.array(self.fitted), np.array([shock.value for shock in self.arguments])
        jacobians, n_rows = [shock.jacobian for shock in self.arguments], fitted.shape[1]
        blocks = list(zip(fitted, residuals, jacobians, strict=True))
        moved = [
            sum(np.outer(v @ basis, other @ jacobian + residual @ of_other) for v, other, of_other in blocks) / n_rows
            for basis, (_, residual, jacobian) in zip(self.weights.bases, blocks, strict=True)
        ]
        inner = fitted @ fitted.T / n_rows
        hessian = sum(2 * k * jacobians[a].T @ jacobians[b] for (a, b), k in np.ndenumerate(inner))
        return _CovarianceDerivatives(np.vstack(moved), np.asarray(hessian), list(2 * inner @ residuals))

    def _by_groups(self) -> _CovarianceDerivatives:
        """y'S y is the sum over rows, or over clusters, of the square of their total of fitted * shock."""
        weights, shocks = self.weights, self.arguments
        rows = np.arange(len(weights.clusters))
        summing = sparse.csr_array((np.ones(len(rows)), (weights.clusters if weights.kind.clustered else rows, rows)))
        totals = summing @ sum(v * shock.value for v, shock in zip(self.fitted, shocks, strict=True))
        jacobian = summing @ sum(v[:, None] * shock.jacobian for v, shock in zip(self.fitted, shocks, strict=True))
        totals_by_row, jacobian_by_row = totals @ summing, summing.T @ jacobian
        moved = [
            basis.T @ (shock.value[:, None] * jacobian_by_row + totals_by_row[:, None] * shock.jacobian)
            for basis, shock in zip(weights.bases, shocks, strict=True)
        ]
        adjoints = [2 * v * totals_by_row for v in self.fitted]
        return _CovarianceDerivatives(np.vstack(moved), 2 * jacobian.T @ jacobian, adjoints)


class UpdatedCriterion(Smooth):
    """m'S^-1 m for the model, whose x is the parameters and then the variables m. It is zero without `weights`."""

    def __init__(self, n_parameters: int, n_moments: int, weights: UpdatedWeights | None) -> None:
        super().__init__(1, inputs=range(n_parameters + n_moments))
        self.n_parameters = n_parameters
        self.weights = weights

    def evaluate(self, point: EvaluationPoint) -> Evaluation:
        if self.weights is None:
            at = Evaluation(self, point.x)
            at.value = np.zeros(1)
            return at
        parameters, moments = np.split(point.x, [self.n_parameters])
        at_parameters = EvaluationPoint(parameters, point.latest, point.substitutes, point.trial)
        shocks = [at_parameters.of(shock) for shock in self.weights.shocks]
        at = UpdatedCovariance(self, point.x, self.weights, shocks, moments)
        at.value = np.array([at.weighted @ at.weighted])
        return at

    def jacobian(self, at: Any) -> Array:
        if self.weights is None:
            return np.zeros((1, len(at.x)))
        return np.append(-at.y @ at.derivatives.moved, 2 * at.y)[None]

    def backward(self, at: Any, weights: Array, sweep: HessianSweep) -> None:
        if self.weights is None:
            return
        derivatives, in_parameters = at.derivatives, HessianSweep(self.n_parameters)
        for shock, adjoint in zip(at.arguments, derivatives.adjoints, strict=True):
            in_parameters.add(shock, adjoint)
        along = at.root @ np.hstack([-derivatives.moved, np.eye(len(at.y))])
        sweep.hessian += 2 * weights[0] * along.T @ along
        sweep.add_block(range(self.n_parameters), -weights[0] * (derivatives.hessian + in_parameters.finish()))


class UpdatedResiduals(Smooth):
    """root @ m for the search, whose x is the parameters. Its sum of squares is the criterion.

    The Cholesky factor's own derivative is costly, and a sum of squares does not need it. So `jacobian` is not the
    residuals' own: it is a matrix J for which 2 J'r is the criterion's exact gradient. Likewise the Hessian at the
    weights r is what must be added to J'J to give half of the criterion's exact Hessian. No other weights may be given.
    """

    def __init__(self, weights: UpdatedWeights) -> None:
        super().__init__(sum(basis.shape[1] for basis in weights.bases), weights.shocks)
        self.weights = weights

    def evaluate(self, point: EvaluationPoint) -> Evaluation:
        at = UpdatedCovariance(self, point.x, self.weights, [point.of(shock) for shock in self.arguments])
        at.value = at.weighted
        return at

    def jacobian(self, at: Any) -> Array:
        return at.root @ (self._of_moments(at) - at.derivatives.moved / 2)

    def backward(self, at: Any, weights: Array, sweep: HessianSweep) -> None:
        derivatives = at.derivatives
        whole = at.root @ (self._of_moments(at) - derivatives.moved)
        sweep.hessian += whole.T @ whole - at.jacobian.T @ at.jacobian - derivatives.hessian / 2
        for shock, fitted, adjoint in zip(at.arguments, at.fitted, derivatives.adjoints, strict=True):
            sweep.add(shock, fitted - adjoint / 2)

    def _of_moments(self, at: Evaluation) -> Array:
        """Return the Jacobian of m."""
        return np.vstack(
            [basis.T @ shock.jacobian for basis, shock in zip(self.weights.bases, at.arguments, strict=True)]
        )


class UpdatingSlot:
    """Declares the variable `criterion`, which a grey box makes m'S^-1 m, and the parameter `before`.

    In the steps that lead up to continuous updating, `criterion` is zero and `before` is one. Then they change places,
    so the model's criterion can be before * g'g + criterion throughout.
    """

    def __init__(self, block: Any, parameters: Evaluator, moments: Sequence[Any]) -> None:
        self._shape = len(parameters.variables), len(moments)
        block.criterion = Var(doc="The continuously updated criterion, which is zero in the steps before it.")
        self._before = Coefficients(block, "before", np.ones(1), "One in the steps before continuous updating.")
        self.coefficients = [self._before]
        self.before = self._before.symbols[0]
        evaluator = Evaluator([*parameters.variables, *moments], [*parameters.names, *map(name_of, moments)])
        evaluator.warm_start = parameters.warm_start
        evaluator.failures = parameters.failures
        zero = UpdatedCriterion(*self._shape, None)
        self._definition = BoxDefinition(block, evaluator, [block.criterion], zero, block.doc)

    def load(self, weights: UpdatedWeights | None) -> None:
        self._before.load(np.array([float(weights is None)]))
        self._definition.load(UpdatedCriterion(*self._shape, weights))

    def settle(self) -> None:
        self._definition.settle()
