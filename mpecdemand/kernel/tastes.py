"""How the nonlinear parameters, theta, become each consumer's coefficients."""

from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array, Indices


@dataclass(frozen=True)
class Tastes:
    """Theta holds the taste parameters and then `n_rho` nesting parameters.

    Taste parameter p adds theta[p] times consumer variable `variable[p]` (a node, a demographic or one) to the index
    of characteristic `characteristic[p]`. Where `signs` is zero the index is the consumer's deviation from the mean
    coefficient; elsewhere the whole coefficient is sign * exp(index).
    """

    characteristic: Indices
    variable: Indices
    signs: Array
    n_rho: int = 0
    pairs: tuple[tuple[int, int], ...] = ()  # (p, q): parameter p multiplies pair term q; its own variable is zero.

    @property
    def n_tastes(self) -> int:
        return len(self.characteristic)

    @property
    def n_theta(self) -> int:
        return self.n_tastes + self.n_rho

    def coefficients(self, theta: Array, variables: Array) -> Array:
        """From (markets, variables, consumers) to (markets, characteristics, consumers)."""
        loadings = np.zeros((len(self.signs), variables.shape[1]))
        loadings[self.characteristic, self.variable] = theta[: self.n_tastes]
        coefficients = loadings @ variables
        for k in np.flatnonzero(self.signs):
            coefficients[:, k] = self.signs[k] * np.exp(coefficients[:, k])
        return coefficients

    def pair_terms(self, x: Array, pairs: Array | None) -> list[tuple[int, Array]]:
        """Each parameter of a pair term, with what it multiplies, as (markets, products, consumers)."""
        return [] if pairs is None else [(p, x[..., self.characteristic[p], None] * pairs[:, q]) for p, q in self.pairs]

    def slopes(self, coefficients: Array, variables: Array) -> Array:
        """The derivative of each parameter's own coefficient, as (markets, parameters, consumers)."""
        slopes = variables[:, self.variable]
        for p in np.flatnonzero(self.signs[self.characteristic]):
            slopes[:, p] *= coefficients[:, self.characteristic[p]]
        return slopes

    def curvature(self, gradient: Array, slopes: Array, variables: Array) -> Array:
        """The Hessian that the exponentials add to a function with this gradient in the coefficients."""
        hessian = np.zeros((self.n_tastes, self.n_tastes))
        for k in np.flatnonzero(self.signs):
            own = np.flatnonzero(self.characteristic == k)
            weighted = slopes[:, own] * gradient[:, k, None]
            hessian[np.ix_(own, own)] = (weighted @ variables[:, self.variable[own]].mT).sum(axis=0)
        return hessian
