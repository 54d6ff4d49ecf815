"""The fast form of Bertrand's conditions in the mixed logit, with the margins and the mean utilities as variables.

With consumer weights w, marginal utilities a, probabilities P and ownership weights W, product j's residual is

    1 + F[j] / s[j],    F[j] = sum_i w[i] * a[j, i] * P[j, i] * gain[j, i],    s[j] = sum_i w[i] * P[j, i],

where gain[j, i] = m[j] - expected[j, i], and expected[j, i] = sum_k W[j, k] * m[k] * P[k, i] is the margin that j's
price setter expects from consumer i. With shares of expenditure, m is the margin over the price, and the residual is
1 + price[j] * F[j] / s[j] - m[j].

Derivatives in the mean utilities and margins are products of two "large" arrays, of (markets, products, consumers).
Derivatives in the few parameters are taken one parameter at a time. So no array has more than three axes.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.demand.effects import Effect, marginal_utility
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import LogitChoices
from mpecdemand.kernel.explicit import LocalPoint, Piece
from mpecdemand.kernel.factorisation import diagonal
from mpecdemand.kernel.tastes import Tastes
from mpecdemand.supply.ownership import Ownership


class LogitConditions(Piece):
    """The residuals of one block of markets. It gives what `TracedConditions` does, and a test holds the two equal.

    All of a price setter's products have the same row of W, so W is held as members' @ weights. Both are (markets,
    setters, products): `members` marks the prices that each setter sets, and `weights` holds its row of W.
    """

    def __init__(self, ownership: Ownership, block: Block, tastes: Tastes, effect: Effect) -> None:
        super().__init__(block, tastes, np.where(block.present, block.rows, -1))
        self.effect = effect
        codes = ownership.setters(block)
        markets = np.arange(len(codes))[:, None]
        first_products = np.stack([products[:, 0] for products in ownership.portfolios(block)], axis=1)
        setter = (codes[:, None] == codes[markets, first_products][..., None]).argmax(axis=1)
        self.members = 1.0 * ((setter[:, None] == np.arange(first_products.shape[1])[:, None]) & block.present[:, None])
        self.weights = ownership.matrix(block)[markets, first_products]
        # An estimated kappa closes that fraction of the gap between each weight and one.
        self.weights_in_kappa = block.present[:, None] - self.weights
        self.deflators = effect.values[block.rows] if effect.deflates else np.ones(block.rows.shape)
        # The derivatives in the price of the linear terms that use it, and of every random characteristic.
        self.linear_in_price = block.gather(effect.linear[1])
        self.x_in_price = np.zeros(block.x.shape)
        self.x_in_price[..., effect.random_indices] = block.gather(effect.random[1])

    def at(self, point: LocalPoint) -> "_LogitConditionsAt":
        return _LogitConditionsAt(self, point)


class _Change(NamedTuple):
    """The derivatives in one parameter of P, of a, of the expected margins and of the setters' weights, or zeros."""

    probabilities: Any
    marginal: Any
    expected: Any
    weights: Array | None = None


class _LogitConditionsAt:
    """The conditions at one point. `ratios` is F / s, and the other names are those of the module's formula."""

    def __init__(self, piece: LogitConditions, point: LocalPoint) -> None:
        self.piece = piece
        self.point = point
        self.block = block = piece.block
        self.choices = choices = LogitChoices(block, piece.tastes, point.theta, point.delta)
        self.probabilities = choices.probabilities
        self.margins = (point.margins / piece.deflators)[..., None]
        self.weights = piece.weights + point.kappa.sum() * piece.weights_in_kappa
        beta = point.beta[None, :, None]
        self.marginal = marginal_utility(
            block, piece.effect, beta, choices.coefficients, piece.tastes, point.theta.item
        )
        self.expected = self._expected(self.weights, self.probabilities)
        self.gains = self.margins - self.expected
        self.weighted = self.probabilities * (self.marginal * block.weights)
        self.ratios = np.vecdot(self.weighted, self.gains) / choices.divisor

    def value(self) -> Array:
        residuals = 1 + self.piece.deflators * self.ratios
        return residuals - self.margins[..., 0] if self.piece.effect.deflates else residuals

    def jacobian(self) -> Array:
        deflators = self.piece.deflators
        jacobian = self._ratio_jacobian * deflators[..., None]
        if self.piece.effect.deflates:
            diagonal(jacobian[..., -deflators.shape[1] :])[:] -= 1 / deflators
        return jacobian

    def hessian(self, weights: Array) -> Array:
        """Return the Hessian of weights'residuals, by the rule for a quotient.

        With H for a Hessian and d for a gradient, H(F / s) = (H(F) - ratio * H(s)) / s - d(ratio) d(log s)' less the
        transpose of that. The first part is the Hessian of a `_Lagrangian`.
        """
        on_ratios = weights * self.piece.deflators
        lagrangian = _Lagrangian(self, on_ratios / self.choices.divisor)
        n_markets, n_products = weights.shape
        n_parameters = self.point.n_parameters
        delta = slice(n_parameters, n_parameters + n_products)
        margins = slice(delta.stop, None)
        size = n_parameters + 2 * n_products

        hessian = np.zeros((n_markets, size, size))
        hessian[:, delta, delta] = lagrangian.in_delta_twice()
        hessian[:, margins, delta] = lagrangian.in_margins_and_delta()
        for p, change in enumerate(self.changes()):
            hessian[..., p] = lagrangian.change_in_gradient(change)
        theta = slice(len(self.point.beta), len(self.point.beta) + len(self.point.theta))
        hessian[0, theta, theta] += lagrangian.lognormal_curvature()
        hessian[:, margins] /= self.piece.deflators[..., None]

        log_shares = np.zeros((n_markets, n_products, size))
        log_shares[..., theta] = self.choices.theta_jacobian() / self.choices.divisor[..., None]
        log_shares[..., delta] = self.choices.log_jacobian()
        outer = (self._ratio_jacobian * on_ratios[..., None]).mT @ log_shares
        return hessian - outer - outer.mT

    @cached_property
    def ownership(self) -> Array:
        """W, as (markets, products, products)."""
        return self.piece.members.mT @ self.weights

    def changes(self) -> Iterator[_Change]:
        """Yield the derivatives in each parameter: the price's betas, then theta, then any kappa."""
        piece, probabilities = self.piece, self.probabilities
        for b in range(len(self.point.beta)):
            yield _Change(0.0, piece.linear_in_price[..., b, None], 0.0)
        for p, k in enumerate(piece.tastes.characteristic):
            of_coefficient = self.choices.coefficient_derivatives[:, p, None]
            x = self.block.x[..., k, None]
            of_probabilities = (x - x.mT @ probabilities) * of_coefficient
            of_probabilities *= probabilities
            of_marginal = piece.x_in_price[..., k, None] * of_coefficient if k in piece.effect.random_indices else 0.0
            yield _Change(of_probabilities, of_marginal, self._expected(self.weights, of_probabilities))
        if len(self.point.kappa):
            yield _Change(0.0, 0.0, self._expected(piece.weights_in_kappa, probabilities), piece.weights_in_kappa)

    def _expected(self, weights: Array, probabilities: Array) -> Array:
        """Return the large array of sum_k W[j, k] * m[k] * P[k, i], for these setters' weights and this P."""
        return self.piece.members.mT @ ((weights * self.margins.mT) @ probabilities)

    @cached_property
    def _ratio_jacobian(self) -> Array:
        """The Jacobian of F / s in the local variables, which is that of F - ratio * s at a fixed ratio, over s."""
        probabilities, weighted, weights = self.probabilities, self.weighted, self.block.weights
        # The derivative of F[j] - ratio[j] * s[j] in P[j, i], with the expected margins held.
        direct = (self.marginal * self.gains - self.ratios[..., None]) * weights
        in_marginal = probabilities * self.gains * weights
        in_parameters = [
            (direct * change.probabilities + in_marginal * change.marginal - weighted * change.expected).sum(axis=2)
            for change in self.changes()
        ]
        in_margins = -self.ownership * (weighted @ probabilities.mT)
        direct *= probabilities
        in_delta = in_margins * self.margins.mT + (weighted * self.expected - direct) @ probabilities.mT
        diagonal(in_delta)[:] += direct.sum(axis=2)
        diagonal(in_margins)[:] += weighted.sum(axis=2)
        in_margins /= self.piece.deflators[:, None]
        columns = [*(column[..., None] for column in in_parameters), in_delta, in_margins]
        return np.concatenate(columns, axis=2) / self.choices.divisor[..., None]


class _Lagrangian:
    """L = sum_j multipliers[j] * (F[j] - ratio[j] * s[j]), with the multipliers and the ratios held.

    Let A[j, i] = multipliers[j] * w[i] * a[j, i], Z = A * P (`stakes`) and B = W'Z (`charges`). Then the gradient of L

    - in the probabilities is g = A * gain - m * B - multipliers * ratio * w;
    - in the utilities is c = P * advantage, where the advantage is g less the consumer's mean of g under P;
    - in the margins is the sum over consumers of Z - P * B.

    For one consumer, its Hessian in the probabilities is -(Q + Q'), where Q[j, k] = A[j] * W[j, k] * m[k].
    """

    def __init__(self, at: _LogitConditionsAt, multipliers: Array) -> None:
        self.at = at
        self.scale = multipliers[..., None] * at.block.weights
        self.loads = self.scale * at.marginal  # A
        self.stakes = self.loads * at.probabilities
        self.stakes_by_setter = at.piece.members @ self.stakes
        self.charges = at.weights.mT @ self.stakes_by_setter
        self.in_probabilities = self.loads * at.gains - at.margins * self.charges - self.scale * at.ratios[..., None]
        self.advantages = self.in_probabilities - _consumer_sums(at.probabilities * self.in_probabilities)
        self.in_utilities = at.probabilities * self.advantages
        # The sum over consumers of Z[j] * W[j, k] * P[k].
        self._own_firm = at.ownership * (self.stakes @ at.probabilities.mT)

    def in_delta_twice(self) -> Array:
        """Return the Hessian in the mean utilities, as (markets, products, products).

        With D = diag(P) - P P' for the Jacobian of P, it is the consumers' sum of diag(c) - c P' - P c' - D (Q + Q') D.
        """
        at, probabilities = self.at, self.at.probabilities
        forgone = self.stakes * at.expected
        left = forgone + probabilities * (at.margins * self.charges - _consumer_sums(forgone)) - self.in_utilities
        half = left @ probabilities.mT - self._own_firm * at.margins.mT
        hessian = half + half.mT
        diagonal(hessian)[:] += self.in_utilities.sum(axis=2)
        return hessian

    def in_margins_and_delta(self) -> Array:
        """Return the Jacobian in the mean utilities (columns) of the gradient in the margins (rows)."""
        probabilities = self.at.probabilities
        charged = probabilities * self.charges
        hessian = (2 * charged - self.stakes) @ probabilities.mT - self._own_firm.mT
        diagonal(hessian)[:] += (self.stakes - charged).sum(axis=2)
        return hessian

    def change_in_gradient(self, change: _Change) -> Array:
        """Return the derivative in one parameter of the whole gradient, as (markets, local variables)."""
        at, piece, probabilities = self.at, self.at.piece, self.at.probabilities
        loads = self.scale * change.marginal
        stakes = loads * probabilities + self.loads * change.probabilities
        stakes_by_setter = piece.members @ stakes
        charges = at.weights.mT @ stakes_by_setter
        if change.weights is not None:
            charges += change.weights.mT @ self.stakes_by_setter

        in_probabilities = loads * at.gains - self.loads * change.expected - at.margins * charges
        mean = _consumer_sums(probabilities * in_probabilities + change.probabilities * self.in_probabilities)
        in_utilities = change.probabilities * self.advantages + probabilities * (in_probabilities - mean)
        in_marginal = self.scale * (change.probabilities * at.gains - probabilities * change.expected)
        in_margins = (stakes - change.probabilities * self.charges - probabilities * charges).sum(axis=2)

        in_beta = (in_marginal.sum(axis=2)[:, None] @ piece.linear_in_price)[:, 0]
        in_coefficients = self._in_coefficients(in_utilities, in_marginal)
        in_theta = np.vecdot(in_coefficients[:, piece.tastes.characteristic], at.choices.coefficient_derivatives)
        in_kappa = np.zeros((len(stakes), len(at.point.kappa)))
        if len(at.point.kappa):
            # The gradient in kappa is minus each setter's stakes times what it would expect from its rivals' margins.
            of_rivals = piece.weights_in_kappa * at.margins.mT
            products = stakes_by_setter * (of_rivals @ probabilities)
            if np.ndim(change.probabilities):
                products += self.stakes_by_setter * (of_rivals @ change.probabilities)
            in_kappa[:, 0] = -products.sum(axis=(1, 2))
        return np.hstack([in_beta, in_theta, in_kappa, in_utilities.sum(axis=2), in_margins])

    def lognormal_curvature(self) -> Array:
        """Return the term of the Hessian in theta that arises where coefficients are not linear in it."""
        at = self.at
        gradient = self._in_coefficients(self.in_utilities, self.scale * at.probabilities * at.gains)
        return at.piece.tastes.coefficient_hessian(gradient, at.choices.coefficient_derivatives, at.block.variables)

    def _in_coefficients(self, in_utilities: Array, in_marginal: Array) -> Array:
        """Turn gradients in the utilities and in a into one in the (markets, characteristics, consumers) tastes."""
        return self.at.block.x.mT @ in_utilities + self.at.piece.x_in_price.mT @ in_marginal


def _consumer_sums(values: Array) -> Array:
    """Return each consumer's sum of a large array over the products, as (markets, 1, consumers)."""
    return values.sum(axis=1, keepdims=True)
