"""The nested mixed logit.

With one level of nests, a consumer's inclusive value of nest h, and probability of its product j, are

    V[h] = (1 - rho) * log(sum over j in h of exp(u[j] / (1 - rho))),
    P[j] = exp((u[j] - V[h]) / (1 - rho)) * exp(V[h]) / (1 + sum_g exp(V[g])).

The first factor of P[j] is the probability within the nest. A further level treats the inclusive values as this one
treats the utilities. Shares and their derivatives in delta take any number of levels, and derivatives in theta take
one. Theta holds the taste parameters and then the rhos.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.nest_levels import Nest, Tier
from mpecdemand.kernel.tastes import Tastes


@dataclass(frozen=True)
class _Tangent:
    """Derivatives in one parameter. All but the first are (markets, products, consumers)."""

    rho: Array | float  # (markets, products, 1): one where the parameter is the rho of the product's nest, else zero
    utility: Array  # Of utility. A rise in rho has the effect of adding the log probability within the nest to it.
    log_within: Array  # Of the log probability within the nest.
    log_probability: Array  # Of log P.


class NestedChoices(Choices):
    """Choices under the nested mixed logit. See `Choices` for the arguments."""

    def __init__(self, block: Block, tastes: Tastes, theta: Array, delta: Array, spread: float = 1.0) -> None:
        super().__init__(block, tastes, theta, delta, spread)
        assert block.nests is not None
        self._rho_index = block.nests.rho_index
        rhos = np.append(theta[tastes.n_tastes :], 0.0)  # The padding's index of -1 picks the zero.
        scales = [*(1 - rhos[self._rho_index[..., None]]), np.ones(1)]  # The last is the whole market's.

        # Climb the tree. After each level, `value` is the inclusive value of the product's nest at that level, and
        # `log_within` is the log probability of the product given that nest.
        self._nests: list[Nest] = []
        value = self.utilities()
        log_within = np.zeros(1)
        for codes, scale, outer_scale in zip(block.nests.codes, scales, scales[1:], strict=False):
            nest = Nest(codes, scale, outer_scale)
            log_within = value / scale + log_within
            # Dividing by 1 - rho can make utilities huge, so each nest's largest is always subtracted.
            largest = nest.reduce(log_within, np.maximum)
            log_within -= largest
            exponentials = np.exp(log_within)
            total = nest.reduce(exponentials)
            nest.within = exponentials / total
            log_total = np.log(total)
            log_within -= log_total
            value = scale * (log_total + largest)
            self._nests.append(nest)
        self._log_within = log_within

        # At the top is a logit over the outermost nests and the outside good.
        offset = np.maximum(value.max(axis=1, keepdims=True), 0)
        exponentials = np.exp(value - offset) * self._nests[-1].within
        denominators = np.exp(-offset) + exponentials.sum(axis=1, keepdims=True)
        self._probabilities = exponentials / denominators
        self._surplus = np.log(denominators) + offset
        self.shares = (self._probabilities @ block.weights.mT)[..., 0]
        self.outside = (block.weights * np.exp(-self._surplus)).sum(axis=2)

    @property
    def probabilities(self) -> Array:
        return self._probabilities

    @property
    def surplus(self) -> Array:
        return self._surplus

    @property
    def tiers(self) -> list[Tier]:
        return [*self._nests, Tier(self.probabilities)]

    def _tangents(self, directions: Array | None = None) -> Iterator[_Tangent]:
        """Yield the derivatives in each parameter in turn, so that no array has parameters, products and consumers.

        Delta moves with theta by `directions`, (markets, products, parameters), if they are given. With du for the
        derivative of utility,

            d log within = (du - the nest's mean of du) / (1 - rho),
            d log P = d log within + the nest's mean of du - the market's mean of du.
        """
        (nest,) = self._nests
        for p in range(self.tastes.n_theta):
            rho: Array | float = 0.0
            if p < self.tastes.n_tastes:
                utility = (
                    self.block.x[..., self.tastes.characteristic[p], None] * self.coefficient_derivatives[:, p, None]
                )
            else:
                rho = self._uses_rho(p)
                utility = rho * self._log_within
            if directions is not None:
                utility += directions[..., p, None]
            nest_mean = nest.reduce(nest.within * utility)
            log_within = (utility - nest_mean) / nest.scale
            market_mean = (self.probabilities * utility).sum(axis=1, keepdims=True)
            yield _Tangent(rho, utility, log_within, log_within + nest_mean - market_mean)

    def _uses_rho(self, p: int) -> Array:
        """Return one for the products whose rho is theta[p] and zero for the rest, as (markets, products, 1)."""
        return (self._rho_index[0, ..., None] == p - self.tastes.n_tastes).astype(float)

    def theta_jacobian(self) -> Array:
        """Return ds[j] = sum_i w[i] * P[j, i] * d log P[j, i] in each parameter, as (markets, products, parameters)."""
        weights = self.block.weights.mT
        columns = [(self.probabilities * tangent.log_probability) @ weights for tangent in self._tangents()]
        return np.concatenate(columns, axis=2)

    def theta_hessian(self, multipliers: Array, directions: Array | None = None) -> tuple[Array, Array]:
        """Return the Hessian of m's in delta and theta, and in theta twice, shaped as in `Choices.theta_hessian`.

        The gradient of m's in any parameter is the sum of c * du, where c is its gradient in the utilities and du is
        the parameter's `_Tangent.utility`, or one for a delta. Column q of the Hessian is the derivative of those sums
        in theta[q], which is the sum of dc * du + c * d(du). If `directions` are given, delta moves with theta[q] in
        that derivative.
        """
        (nest,) = self._nests
        tastes = self.tastes
        n_tastes = tastes.n_tastes
        x = self.block.x
        gradient, (advantage, _) = self.utility_gradient(multipliers)
        weighted = self.probabilities * self.block.weights

        cross = np.empty((*self.shares.shape, tastes.n_theta))
        hessian = np.zeros((tastes.n_theta, tastes.n_theta))
        # Among the taste parameters, only those of a lognormal coefficient have a d(du).
        hessian[:n_tastes, :n_tastes] = tastes.coefficient_hessian(
            x.mT @ gradient, self.coefficient_derivatives, self.block.variables
        )
        for q, tangent in enumerate(self._tangents(directions)):
            # `change` is dc. Since c = w * P * ((m - rho * the nest's mean of m) / (1 - rho) - the market's mean of m),
            # its four terms come from P, the nest's mean, rho itself, and the market's mean.
            in_nest = (nest.scale - 1) * nest.reduce(nest.within * advantage * tangent.log_within)
            change = gradient * tangent.log_probability + weighted * (in_nest + advantage * tangent.rho / nest.scale)
            change -= self.probabilities * (gradient * tangent.utility).sum(axis=1, keepdims=True)

            cross[..., q] = change.sum(axis=2)
            hessian[:n_tastes, q] += ((x.mT @ change)[:, tastes.characteristic] * self.coefficient_derivatives).sum(
                axis=(0, 2)
            )
            # For a rho, du is the log probability within the nest, which itself moves with theta[q].
            in_rho = (tangent.log_within * gradient + self._log_within * change).sum(axis=2, keepdims=True)
            hessian[n_tastes:, q] = [(self._uses_rho(p) * in_rho).sum() for p in range(n_tastes, tastes.n_theta)]
        return cross, hessian

    def hessian_along(self, multipliers: Array, directions: Array) -> Array:
        """Return the Hessian of m's in theta when delta moves by `directions`, as (parameters, parameters)."""
        # The columns follow the directions already, and the second term makes the rows do so.
        cross, hessian = self.theta_hessian(multipliers, directions)
        return hessian + (directions.mT @ cross).sum(axis=0)
