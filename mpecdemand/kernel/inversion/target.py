"""What an inversion aims at: the observed shares, how far the model's are from them, and how close is close enough.

In the formulas, S is an observed share and s is the model's, and the outside good is product 0.
"""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.kernel.blocks import Block
from mpecdemand.kernel.choices import Choices
from mpecdemand.kernel.tastes import Tastes

# The spacing of floating-point numbers at one, about 2.2e-16.
EPSILON = float(np.finfo(float).eps)

# The largest error in log odds that counts as solved. Any error in delta is noise in the objective and its gradient,
# so this is about as tight as is reliable: some 900 times EPSILON, which leaves room for the rounding in sums over
# consumers and products. The steps converge faster than linearly, so the last digits are cheap.
TOLERANCE = 2e-13

# The same for a search, which only has to find the neighbourhood of a minimum. It gives up half the digits to save
# the last few steps of every inversion.
HASTY_TOLERANCE = 1e-7

# The observed outside share is the total weight less the inside shares, so it has an absolute error of a few times
# EPSILON, and its logarithm has that error divided by the share. The tolerance grows by this much over the share.
OUTSIDE_ROUNDING = 16 * EPSILON


@dataclass(frozen=True)
class Target:
    """The observed shares of one block, with the tolerance to which each market must match them."""

    block: Block
    shares: Array  # (markets, products), with zero in the padding
    log_shares: Array  # (markets, products), with zero in the padding
    log_outside: Array  # (markets, 1)
    tolerance: Array  # (markets,): for the largest absolute value of `odds_gap`
    hasty: bool  # True in a search, which needs fewer digits and can do without the hardest points.

    @classmethod
    def of(cls, block: Block, shares: Array, hasty: bool = False) -> "Target":
        """Return the target for these stacked shares."""
        outside = block.total_weight - shares.sum(axis=1, keepdims=True)
        tolerance = (HASTY_TOLERANCE if hasty else TOLERANCE) + OUTSIDE_ROUNDING / outside[:, 0]
        return cls(block, shares, np.log(shares + block.absent), np.log(outside), tolerance, hasty)

    def select(self, chosen: Mask) -> "Target":
        """Return the target of those markets for which `chosen` is true."""
        return Target.of(self.block.select(chosen), self.shares[chosen], self.hasty)

    @property
    def worth_persevering(self) -> bool:
        """Whether a hard market deserves the slowest safeguards.

        It does not in a search. Nor does it if any weight is negative, since a solution then need not exist.
        """
        return not self.hasty and bool((self.block.weights >= 0).all())

    def log_gap(self, choices: Choices) -> Array:
        """Return log S[j] - log s[j], as (markets, products), with zero in the padding."""
        return self.log_shares - np.log(choices.divisor)

    def odds_gap(self, choices: Choices) -> Array:
        """Return log(S[j] / S[0]) - log(s[j] / s[0]), as (markets, products), with zero in the padding.

        In the plain logit the log odds are delta itself, so this gap is exactly the step to the solution. When the
        outside share is small, it also shows an error in the common level of delta, which the log shares barely do.
        """
        return (self.log_gap(choices) - self.log_outside + np.log(choices.outside)) * self.block.present

    def logit_delta(self, tastes: Tastes, theta: Array, spread: float = 1.0) -> Array:
        """Return the delta, (markets, products), that would be exact if every consumer had the mean coefficients.

        It is the nested logit's closed form, less `spread` times the mean of the random part of utility. With one level
        of nests, and h for the nest of j,

            delta[j] = log(S[j] / S[0]) - rho * log(S[j] / S[h]) - spread * x[j]'(mean coefficients).
        """
        block = self.block
        delta = self.log_shares - self.log_outside
        if block.nests is not None:
            rho = np.append(theta[tastes.n_tastes :], 0.0)[block.nests.rho_index]  # The padding's -1 picks the zero.
            log_inner = self.log_shares
            for codes, level_rho in zip(block.nests.codes, rho, strict=True):
                same_nest = codes[:, :, None] == codes[:, None]
                log_outer = np.log((same_nest @ self.shares[..., None])[..., 0] + block.absent)
                delta = delta - level_rho * (log_inner - log_outer)
                log_inner = log_outer
        mean = tastes.coefficients(theta, block.variables) @ block.weights.mT / block.total_weight[..., None]
        return (delta - spread * (block.x @ mean)[..., 0]) * block.present
