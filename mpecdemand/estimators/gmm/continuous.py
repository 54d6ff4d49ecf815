"""Continuously updated GMM: the criterion m'S^-1 m, with the moments' covariance S taken at the same parameters."""

from typing import Any

import numpy as np
from pyomo.core import Param, Var
from scipy import sparse
from scipy.linalg import solve_triangular

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import NumericalError
from mpecdemand.common.linear_algebra import regress
from mpecdemand.estimators.modeling.greybox import DenseBox
from mpecdemand.estimators.modeling.least_squares import LeastSquares
from mpecdemand.estimators.modeling.shocks.shock import Shock
from mpecdemand.estimators.modeling.variables import set_values, values_of
from mpecdemand.inference.moments import Moments, RowMoments

Blocks = list[tuple[Array, Shock]]  # Each block's instruments and residual.


class UpdatedCovariance:
    """S at some parameters, uncentred, and its derivatives against y = S^-1 m."""

    def __init__(self, blocks: Blocks, kind: str, clusters: Indices, parameters: Array, moments: Array | None) -> None:
        self.blocks, self.kind, self.parameters = blocks, kind, parameters
        self.residuals = [shock.values(parameters) for _, shock in blocks]
        sample = Moments([RowMoments(basis, own) for (basis, _), own in zip(blocks, self.residuals, strict=True)])
        try:
            lower = np.linalg.cholesky(sample.covariance(kind, clusters))
        except np.linalg.LinAlgError:
            raise NumericalError("The moments' covariance is singular at these parameters.") from None
        self.root = solve_triangular(lower, np.eye(len(lower)), lower=True)
        self.weighted = self.root @ (sample.values if moments is None else moments)
        self.y, n = self.weighted @ self.root, len(clusters)
        ends = np.cumsum([basis.shape[1] for basis, _ in blocks])[:-1]
        self.fitted = [basis @ y for (basis, _), y in zip(blocks, np.split(self.y, ends), strict=True)]
        self._summing = sparse.csr_array((np.ones(n), (clusters if kind == "cluster" else np.arange(n), np.arange(n))))

    def derivatives(self) -> tuple[list[Array], Array, Array, list[Array]]:
        """Each shock's slopes; those of S y; the Hessian of y'S y if the shocks were linear; its gradient in each."""
        slopes, bases = [shock.slopes(self.parameters) for _, shock in self.blocks], [basis for basis, _ in self.blocks]
        if self.kind == "unadjusted":
            fitted, residuals = np.array(self.fitted), np.array(self.residuals)
            inner, pairs = fitted @ fitted.T / fitted.shape[1], list(zip(fitted, residuals, slopes, strict=True))
            moved = [
                sum(np.outer(v @ basis, xi @ own + e @ d) for v, xi, d in pairs) / len(e)
                for basis, e, own in zip(bases, residuals, slopes, strict=True)
            ]
            hessian = sum(2 * k * slopes[a].T @ slopes[b] for (a, b), k in np.ndenumerate(inner))
            return slopes, np.vstack(moved), np.asarray(hessian), list(2 * inner @ residuals)
        total = self._summing @ sum(v * xi for v, xi in zip(self.fitted, self.residuals, strict=True))
        total_slopes = self._summing @ sum(v[:, None] * d for v, d in zip(self.fitted, slopes, strict=True))
        on_rows, slopes_on_rows = total @ self._summing, self._summing.T @ total_slopes
        moved = [
            basis.T @ (xi[:, None] * slopes_on_rows + on_rows[:, None] * d)
            for basis, xi, d in zip(bases, self.residuals, slopes, strict=True)
        ]
        return slopes, np.vstack(moved), 2 * total_slopes.T @ total_slopes, [2 * v * on_rows for v in self.fitted]

    def curvature(self, weights: list[Array]) -> Array:
        pairs = zip(self.blocks, weights, strict=True)
        return np.sum([shock.curvature(self.parameters, own) for (_, shock), own in pairs], axis=0)


class UpdatedBox(DenseBox):
    """The criterion, from the parameters and the moments. It is zero until it is given `blocks`."""

    def __init__(self, n_parameters: int, n_moments: int, kind: str, clusters: Indices) -> None:
        super().__init__(n_parameters, n_moments, 1)
        self.kind, self.clusters = kind, clusters
        self.blocks: Blocks = []

    def _at(self) -> UpdatedCovariance:
        return UpdatedCovariance(self.blocks, self.kind, self.clusters, self.beta, self.theta)

    def evaluate_outputs(self) -> Array:
        return np.array([np.sum(self._at().weighted ** 2) if self.blocks else 0.0])

    def jacobian(self) -> Array:
        if not self.blocks:
            return np.zeros(self.n_parameters)
        here = self._at()
        return np.append(-here.y @ here.derivatives()[1], 2 * here.y)

    def hessian(self) -> Array:
        if not self.blocks:
            return np.zeros((self.n_parameters,) * 2)
        here = self._at()
        _, moved, bend, pulls = here.derivatives()
        along = here.root @ np.hstack([-moved, np.eye(len(moved))])
        hessian = 2 * along.T @ along
        hessian[: self.n_beta, : self.n_beta] -= bend + here.curvature(pulls)
        return self.weights[0] * hessian


class ContinuousWeights:
    """Declares `criterion`, and `before`, which is one in the steps that lead up to it and then zero."""

    def __init__(self, block: Any, parameters: list[Any], moments: list[Any], kind: str, clusters: Indices) -> None:
        block.criterion, block.before = (
            Var(),
            Param(initialize=1.0, mutable=True, doc="set by the estimator"),
        )
        self.block, self._inputs = block, [*parameters, *moments]
        self.box = UpdatedBox(len(parameters), len(moments), kind, clusters)
        self.box.attach(block, self._inputs, [block.criterion])

    def use(self, blocks: Blocks) -> None:
        self.box.blocks = blocks
        self.block.before.set_value(0.0 if blocks else 1.0)

    def refresh(self) -> None:
        self.box.set_input_values(values_of(self._inputs))
        set_values([self.block.criterion], self.box.evaluate_outputs())


class UpdatedSquares(LeastSquares):
    """For a scout. The slopes and the curvature are those that give the criterion its true gradient and Hessian."""

    def __init__(self, blocks: Blocks, kind: str, clusters: Indices, n_parameters: int, forget: Any) -> None:
        self._arguments, self._forget = (blocks, kind, clusters), forget
        self.places, self.linear = list(range(n_parameters)), []

    def residuals(self, values: Array) -> Array:
        self._here = UpdatedCovariance(*self._arguments, values, None)
        return self._here.weighted

    def slopes(self) -> Array:
        here = self._here
        slopes, self._moved, self._bend, self._pulls = here.derivatives()
        self._plain = np.vstack([basis.T @ own for (basis, _), own in zip(here.blocks, slopes, strict=True)])
        return here.root @ (self._plain - self._moved / 2)

    def curvature(self, weights: Array) -> Array:
        here, half = self._here, self.slopes()
        whole = here.root @ (self._plain - self._moved)
        pulls = [fitted - pull / 2 for fitted, pull in zip(here.fitted, self._pulls, strict=True)]
        return whole.T @ whole - half.T @ half - self._bend / 2 + here.curvature(pulls)

    def fit(self, values: Array, places: list[int]) -> Array:
        """By the plain moments, in which these are linear."""
        blocks = self._arguments[0]
        moments = np.concatenate([shock.values(values) @ basis for basis, shock in blocks])
        return -regress(np.vstack([basis.T @ shock.slopes(values)[:, places] for basis, shock in blocks]), moments)

    def forget(self) -> None:
        self._forget()
