"""Choice probabilities in a block of markets, with the exact first and second derivatives of shares.

`Choices` holds what is true of any nesting, and `LogitChoices` is the mixed logit. The nested logit is in `nested`.

The second derivatives of all shares would need three axes in each market. A solver needs only the Hessian of a
weighted sum of them, so the Hessian methods take `multipliers` m, as (markets, products), and differentiate

    m's = sum_j m[j] * s[j] = sum_i w[i] * sum_j m[j] * P[j, i].

Below, c[j, i] is the derivative of m's in the utility u[j, i], and a "large" array is (markets, products, consumers).
The time goes into passes over large arrays, which is why many operations here are in place.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.factorisation import Solve, diagonal, factorise, factorise_logit
from mpecdemand.kernel.nest_levels import Tier, pick_rows
from mpecdemand.kernel.tastes import Tastes

# The utility of a padded or unavailable product. Its exponential is exactly zero, as is that of anything below -746.
# Unlike minus infinity, it does not give NaN when a matrix product multiplies it by zero.
NEVER_CHOSEN = -1e4

# Utilities up to this are exponentiated as they are. The exponential overflows at 709, and the gap leaves room for the
# steps in delta that `LogitChoices.shifted` multiplies in afterward.
SAFE_UTILITY = 200.0


class Choices(ABC):
    """The choices of one block's consumers, at one theta and one stacked delta of (markets, products).

    `spread` multiplies the random part of utility. It is one except in the inversion's continuation, which raises it
    from near zero. A subclass sets `shares` and `outside` as it is constructed.
    """

    shares: Array  # (markets, products), with zero in the padding
    outside: Array  # (markets, 1): the outside good's share

    def __init__(self, block: Block, tastes: Tastes, theta: Array, delta: Array, spread: float = 1.0) -> None:
        self.block = block
        self.tastes = tastes
        self.theta = theta
        self.delta = delta
        self.spread = spread
        self.coefficients = tastes.coefficients(theta, block.variables)  # (markets or 1, characteristics, consumers)

    @property
    @abstractmethod
    def probabilities(self) -> Array:
        """The probability that each consumer chooses each product, as (markets, products, consumers)."""

    @property
    @abstractmethod
    def surplus(self) -> Array:
        """Each consumer's expected greatest utility, less Euler's constant, as (markets, 1, consumers).

        It is minus the logarithm of the probability of the outside good, and its gradient in the utilities is P.
        """

    @property
    def tiers(self) -> list[Tier]:
        """The levels of the choice tree, from the innermost nests out. The last is the whole market."""
        return [Tier(self.probabilities)]

    @abstractmethod
    def theta_jacobian(self) -> Array:
        """Return the Jacobian of shares in theta at a fixed delta, as (markets, products, parameters)."""

    @abstractmethod
    def theta_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the two parts of the Hessian of m's that involve theta.

        The first is in delta and theta, as (markets, products, parameters). The second is in theta twice, summed over
        the markets, as (parameters, parameters). The remaining part is `delta_hessian`.
        """

    @abstractmethod
    def hessian_along(self, multipliers: Array, directions: Array) -> Array:
        """Return the Hessian of m's in theta when delta moves linearly with theta, as (parameters, parameters).

        `directions` is the Jacobian D of delta in theta, as (markets, products, parameters). With H for the Hessian in
        delta (d) and theta (t), the result is the sum over markets of H_tt + D'H_dt + H_td D + D'H_dd D. It is found
        without H_dd, which would cost products squared for each consumer.
        """

    @cached_property
    def coefficient_derivatives(self) -> Array:
        """The derivative, in each taste parameter, of the one coefficient that it enters.

        The shape is (markets or 1, taste parameters, consumers). If parameter p enters the coefficient of
        characteristic k, the derivative of u[j, i] in it is x[j, k] * slopes[p, i].
        """
        return self.tastes.coefficient_derivatives(self.coefficients, self.block.variables)

    @property
    def divisor(self) -> Array:
        """The shares with ones in the padding, so that they have a reciprocal and a logarithm."""
        return self.shares + self.block.absent

    def moved(self, delta: Array) -> Self:
        """Return new choices at another delta and the same theta. These choices stay valid."""
        return type(self)(self.block, self.tastes, self.theta, delta, self.spread)

    def shifted(self, step: Array) -> Self:
        """Return the choices at delta + step, for a step of a few units at most.

        A subclass may overwrite this object to save work, so neither it nor its probabilities may be used again.
        """
        return self.moved(self.delta + step)

    def jacobian(self, marginal: Array | None = None) -> Array:
        """Return the Jacobian of shares (rows) in mean utilities (columns), as (markets, products, products).

        Entry (j, k) is sum_i w[i] * dP[j, i]/du[k, i], whose formula is in `nest_levels`. Without nests the matrix is
        diag(s) - P diag(w) P'.

        `marginal` holds each consumer's marginal utility of a characteristic such as price, and broadcasts to
        (markets, products, consumers). If it is given, the Jacobian is in the products' values of that characteristic.
        """
        weighted = self.probabilities * (self.block.weights if marginal is None else self.block.weights * marginal)
        tiers = self.tiers
        jacobian = -tiers[0].confine(tiers[0].within @ weighted.mT)
        for tier in tiers[1:]:
            jacobian -= tier.confine(tier.within @ weighted.mT)
        diagonal(jacobian)[:] += (weighted.sum(axis=2, keepdims=True) / tiers[0].scale)[..., 0]
        return jacobian

    def utility_gradient(self, multipliers: Array) -> tuple[Array, list[Array]]:
        """Return c, the gradient of m's in the utilities, and each tier's advantages. All are large arrays.

        Let mean[j, i] be the mean of m over the tier's group that holds j, under consumer i's probabilities `within`
        that group. Its derivative in u[j, i] is within[j, i] * advantage[j, i], which defines the tier's advantage.
        The last tier is the whole market, so c = w * P * its advantage. Without nests that advantage is
        m[j] - sum_k m[k] * P[k, i], the amount by which j's multiplier exceeds the consumer's mean.
        """
        tiers = self.tiers
        # This is m / (1 - rho), less the strength times the mean of each tier that has been passed.
        carried = multipliers[..., None] / tiers[0].scale
        advantages = []
        for tier in tiers:
            mean = tier.mean(multipliers)
            advantages.append(carried - mean / tier.scale)
            if tier is not tiers[-1]:
                carried = carried - tier.strength * mean
        gradient = advantages[-1] * self.probabilities
        gradient *= self.block.weights
        return gradient, advantages

    def delta_hessian(self, multipliers: Array, marginal: Array | None = None, rows: Indices | None = None) -> Array:
        """Return the Hessian of m's in delta, as (markets, products, products).

        Entry (j, k) is the sum over consumers of

            [j = k] * c[j] / scale - sum over tiers of strength * within[k] * (c[j] + w * P[j] * advantage[k]),

        where the scale is the innermost tier's, and a tier counts only if j and k are in the same group of it.

        With `marginal`, as in `jacobian`, the Hessian is in a characteristic that utility is linear in. `rows`, as
        (markets, some products), limits the work and the result to those rows of each matrix.
        """
        gradient, advantages = self.utility_gradient(multipliers)
        if marginal is None:
            marginal = np.ones(1)
        scaled_gradient = gradient * marginal
        weighted = self.probabilities * self.block.weights * marginal

        on_diagonal = (scaled_gradient * marginal).sum(axis=2, keepdims=True) / self.tiers[0].scale
        n_markets, n_products, _ = on_diagonal.shape
        identities = np.broadcast_to(np.eye(n_products), (n_markets, n_products, n_products))
        hessian = pick_rows(identities, rows) * on_diagonal.mT
        for tier, advantage in zip(self.tiers, advantages, strict=True):
            within = tier.within * marginal
            outer = pick_rows(scaled_gradient, rows) @ within.mT + pick_rows(weighted, rows) @ (within * advantage).mT
            hessian -= tier.confine(outer, rows)
        return hessian

    def log_jacobian(self) -> Array:
        """Return the Jacobian of log shares in delta, as (markets, products, products).

        The padding holds the identity, so that the matrices can be inverted.
        """
        jacobian = self.jacobian() / self.divisor[..., None]
        diagonal(jacobian)[:] += self.block.absent
        return jacobian

    def factorised(self, damping: Array | None = None) -> Solve:
        """Return a function that solves linear systems in `log_jacobian`.

        `damping`, as (markets, 1), is first added to each market's diagonal.
        """
        jacobian = self.log_jacobian()
        if damping is not None:
            diagonal(jacobian)[:] += damping
        return factorise(jacobian)

    def utilities(self) -> Array:
        """Return a new array of the utilities u, without their errors, as (markets, products, consumers)."""
        # Delta is treated as one more characteristic, with a coefficient of one. That saves a pass to add it.
        delta = np.where(self.block.present, self.delta, NEVER_CHOSEN)
        x = np.concatenate([self.block.x * self.spread, delta[..., None]], axis=2)
        utilities = x @ np.concatenate([self.coefficients, np.ones_like(self.block.weights)], axis=1)
        for p, term in self.tastes.pair_terms(self.block.x, self.block.pairs):
            utilities += self.spread * self.theta[p] * term
        if self.block.log_availability is not None:
            utilities += self.block.log_availability
        return utilities


class LogitChoices(Choices):
    """The mixed logit, in which P[j, i] = exp(u[j, i]) / (1 + sum_k exp(u[k, i])).

    The exponential is the dearest step, so it is taken once. The object holds a large array E, a `scale` for each
    product and an `offset` for each consumer, such that

        exp(u[j, i] - offset[i]) = scale[j] * E[j, i].

    A step in delta changes only the scale, and the shares then cost two products of E with a vector. The probabilities
    are formed only when they are asked for.
    """

    def __init__(self, block: Block, tastes: Tastes, theta: Array, delta: Array, spread: float = 1.0) -> None:
        super().__init__(block, tastes, theta, delta, spread)
        # Overflow is rare, and the denominators show it without another pass over the utilities.
        with np.errstate(over="ignore", invalid="ignore"):
            self._exponentiate(self.utilities(), 0.0)
        if not self._denominators.max() < np.exp(SAFE_UTILITY):  # Written so that NaN also fails.
            utilities = self.utilities()
            offset = np.maximum(utilities.max(axis=1, keepdims=True), 0)
            self._exponentiate(utilities - offset, offset)

    def _exponentiate(self, utilities: Array, offset: Array | float) -> None:
        """Overwrite `utilities`, from which `offset` has been subtracted, with E, and set the shares."""
        self._exponentials = np.exp(utilities, out=utilities)
        self._offset = offset
        self._outside_exponential = np.exp(-offset)
        self._rescale(np.ones_like(self.delta))

    def _rescale(self, scale: Array) -> None:
        """Set the denominators and the shares for a new scale, as (markets, products)."""
        self._scale = scale
        self._denominators = scale[:, None] @ self._exponentials  # (markets, 1, consumers)
        self._denominators += self._outside_exponential
        weights = self.block.weights / self._denominators
        self.shares = scale * (self._exponentials @ weights.mT)[..., 0]
        self.outside = (weights * self._outside_exponential).sum(axis=2)
        self._probabilities: Array | None = None

    def shifted(self, step: Array) -> Self:
        """Move this object to delta + step, by multiplying the scale by exp(step), and return it."""
        self.delta = self.delta + step
        self._rescale(self._scale * np.exp(step))
        return self

    @property
    def probabilities(self) -> Array:
        """P = scale * E / denominators, as (markets, products, consumers)."""
        if self._probabilities is None:
            probabilities = self._exponentials
            if (self._scale != 1).any():
                probabilities *= self._scale[..., None]
            probabilities *= 1 / self._denominators
            # P overwrote E, which halves the memory. It can also serve as E, because P = exp(u - surplus): the offset
            # becomes the surplus, and the scale and the denominators become one.
            self._offset = self.surplus
            self._outside_exponential = self._outside_exponential / self._denominators
            self._scale = np.ones_like(self._scale)
            self._denominators = np.ones_like(self._denominators)
            self._probabilities = probabilities
        return self._probabilities

    @property
    def surplus(self) -> Array:
        """Each consumer's log(1 + sum_j exp(u[j, i])), as (markets, 1, consumers)."""
        return np.log(self._denominators) + self._offset

    def factorised(self, damping: Array | None = None) -> Solve:
        """Return a function that solves systems in `log_jacobian` plus `damping`, using the logit's structure.

        With W = diag(w) and damping d, the matrix is (1 + d) * I - P W P' / s. That is 1 + d times the undamped matrix
        with shares of (1 + d) * s, so one routine serves both.
        """
        if damping is None:
            return factorise_logit(self.probabilities, self.block.weights, self.divisor)
        solve = factorise_logit(self.probabilities, self.block.weights, self.divisor * (1 + damping))
        return lambda sides: solve(sides) / (1 + damping[..., None])

    @cached_property
    def _parameter_x(self) -> Array:
        """The characteristic whose coefficient each parameter enters, as (markets, products, parameters)."""
        return self.block.x[..., self.tastes.characteristic]

    def _along_theta(self, sums: Array) -> Array:
        """Turn sum_j a[j, i] * x[j, k] into sum_j a[j, i] * du[j, i]/dtheta[p], for any large array a.

        `sums` is (markets, characteristics, consumers), and the result is (markets, parameters, consumers).
        """
        along = sums[:, self.tastes.characteristic]
        along *= self.coefficient_derivatives
        return along

    def theta_jacobian(self) -> Array:
        """Return the Jacobian of shares in theta, as (markets, products, parameters).

        With du for utility's derivative in a parameter, ds[j] = sum_i w[i] * P[j, i] * (du[j, i] - mean[i]), where
        mean[i] = sum_k P[k, i] * du[k, i].
        """
        means = self._along_theta(self.block.x.mT @ self.probabilities)
        means *= self.block.weights
        direct = self._parameter_x * (self.probabilities @ (self.coefficient_derivatives * self.block.weights).mT)
        return direct - self.probabilities @ means.mT

    def share_gradient(self, multipliers: Array) -> Array:
        """Return c[j, i] = w[i] * P[j, i] * (m[j] - sum_k m[k] * P[k, i]), as (markets, products, consumers).

        This is the first result of `utility_gradient`, in fewer passes: the weighted advantages have rank two, so
        one product of two thin matrices makes them.
        """
        weights = self.block.weights
        means = multipliers[:, None] @ self.probabilities
        by_consumer = np.concatenate([np.broadcast_to(weights, means.shape), -weights * means], axis=1)
        by_product = np.stack([multipliers, np.ones_like(multipliers)], axis=2)
        gradient = by_product @ by_consumer
        gradient *= self.probabilities
        return gradient

    def _theta_terms(self, gradient: Array) -> tuple[Array, Array, Array]:
        """Return the three pieces of a Hessian in theta, given the `gradient` c in the utilities.

        For one consumer, the Hessian in utilities of any weighted sum of probabilities is diag(c) - c P' - P c'. With
        U for the Jacobian of that consumer's utilities in theta, the pieces are:

        - U' diag(c) U, plus the curvature of lognormal coefficients, summed over consumers and markets, as
          (parameters, parameters);
        - the means U'P, as (markets, parameters, consumers);
        - the totals U'c, in the same shape.
        """
        x = self.block.x
        slopes = self.coefficient_derivatives
        characteristic = self.tastes.characteristic
        in_coefficients = x.mT @ gradient
        hessian = self.tastes.coefficient_hessian(in_coefficients, slopes, self.block.variables)

        # Entry (p, q) of U' diag(c) U is slopes[p] * slopes[q] * sum_j c[j] * x[j, k(p)] * x[j, k(q)]. Many parameters
        # can share a characteristic, so the sum over products is taken once for each pair of characteristics.
        n_characteristics = x.shape[2]
        left, right = np.tril_indices(n_characteristics)
        pair_index = np.empty((n_characteristics, n_characteristics), dtype=int)
        pair_index[left, right] = pair_index[right, left] = np.arange(len(left))
        sums = (x[..., left] * x[..., right]).mT @ gradient  # (markets, pairs of characteristics, consumers)
        for k in range(n_characteristics):
            enters_k = characteristic == k
            hessian[enters_k] += (slopes[:, enters_k] @ (sums[:, pair_index[k, characteristic]] * slopes).mT).sum(
                axis=0
            )
        return hessian, self._along_theta(x.mT @ self.probabilities), self._along_theta(in_coefficients)

    def theta_hessian(self, multipliers: Array) -> tuple[Array, Array]:
        """Return the Hessian of m's in delta and theta, and in theta twice, shaped as in `Choices.theta_hessian`.

        In the notation of `_theta_terms`, with H = diag(c) - c P' - P c', they are the consumers' sums of H U and of
        U'H U.
        """
        return self.theta_hessian_from_gradient(self.share_gradient(multipliers))

    def theta_hessian_from_gradient(self, gradient: Array) -> tuple[Array, Array]:
        """Return `theta_hessian` for any weighted sum of probabilities, given its `gradient` c in the utilities."""
        hessian, means, totals = self._theta_terms(gradient)
        cross = (
            self._parameter_x * (gradient @ self.coefficient_derivatives.mT)
            - gradient @ means.mT
            - self.probabilities @ totals.mT
        )
        outer = (totals @ means.mT).sum(axis=0)
        return cross, hessian - outer - outer.T

    def hessian_along(self, multipliers: Array, directions: Array) -> Array:
        """Return the Hessian of m's in theta when delta moves by `directions`, as (parameters, parameters)."""
        return self.hessian_from_gradient(self.share_gradient(multipliers), directions)

    def mean_utility_derivatives(self, directions: Array) -> Array:
        """Return each consumer's mean, under P, of the derivative of utility in theta when delta moves by `directions`.

        In the notation of `hessian_from_gradient` it is (U + D)'P, as (markets, parameters, consumers).
        """
        return self._along_theta(self.block.x.mT @ self.probabilities) + directions.mT @ self.probabilities

    def hessian_from_gradient(self, gradient: Array, directions: Array) -> Array:
        """Return `hessian_along` for any weighted sum of probabilities, given its `gradient` c in the utilities.

        The weights may differ by consumer, as a survey's do. With D for `directions` and U as in `_theta_terms`, the
        result is the sum over consumers and markets of (U + D)' (diag(c) - c P' - P c') (U + D), plus the curvature of
        lognormal coefficients.
        """
        hessian, means, totals = self._theta_terms(gradient)
        means += directions.mT @ self.probabilities
        totals += directions.mT @ gradient
        # Beside U' diag(c) U, the terms are a matrix plus its transpose. Each of the two takes half of D' diag(c) D.
        in_theta = self._parameter_x * (gradient @ self.coefficient_derivatives.mT)
        in_delta = 0.5 * directions * gradient.sum(axis=2, keepdims=True)
        half = (directions.mT @ (in_theta + in_delta) - totals @ means.mT).sum(axis=0)
        return hessian + half + half.T
