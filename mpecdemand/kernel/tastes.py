"""How the nonlinear parameters, theta, become each consumer's coefficients and weight in the population."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices


@dataclass(frozen=True)
class Tastes:
    """The distribution of tastes, as a function of theta.

    Theta holds the taste parameters and then `n_rho` nesting parameters. Each characteristic k has, for consumer i,

        index[k, i] = the sum of theta[p] * variables[variable[p], i] over the p with characteristic[p] == k,

    where a consumer's variables are integration nodes, demographics and a constant. Where `signs[k]` is zero, the
    index is the consumer's deviation from the mean coefficient. Elsewhere the coefficient is lognormal, and the
    whole of it is signs[k] * exp(index).

    `pairs` lists the parameters of terms that vary by both consumer and product, such as a distance. In an entry
    (p, q), theta[p] multiplies pair term q times its characteristic. Its consumer variable is zero, so it adds
    nothing to the index.
    """

    characteristic: Indices
    variable: Indices
    signs: Array
    n_rho: int = 0
    pairs: tuple[tuple[int, int], ...] = ()

    @property
    def n_tastes(self) -> int:
        """The number of parameters in theta that are not nesting parameters."""
        return len(self.characteristic)

    @property
    def n_theta(self) -> int:
        """The length of theta."""
        return self.n_tastes + self.n_rho

    def loadings(self, theta: np.ndarray, n_variables: int, empty: float = 0.0) -> np.ndarray:
        """Arrange the taste parameters as the (characteristics, variables) matrix that makes the index.

        Entries that have no parameter hold `empty`, whose type is also the matrix's.
        """
        loadings = np.full((len(self.signs), n_variables), empty)
        loadings[self.characteristic, self.variable] = theta[: self.n_tastes]
        return loadings

    def coefficients(self, theta: Array, variables: Array) -> Array:
        """Return (markets, characteristics, consumers) coefficients from (markets, variables, consumers) data."""
        coefficients = self.loadings(theta, variables.shape[1]) @ variables
        for k in np.flatnonzero(self.signs):
            coefficients[:, k] = self.signs[k] * np.exp(coefficients[:, k])
        return coefficients

    def weights(self, integration_weights: Array, taste: Callable[[int], Any]) -> Any:
        """Return each consumer's weight in the population, as (markets, 1, consumers).

        `taste(p)` gives theta[p] as a number, a traced array or a Pyomo variable. With normal and lognormal tastes
        the weights are those of the integration rule, whatever theta is. Every `View` of demand takes its weights
        from here, so that a distribution whose masses are parameters has one place to state them. The fast code in
        `choices.py` reads the block's weights directly, and would have to be given these.
        """
        return integration_weights

    def pair_terms(self, x: Array, pairs: Array | None) -> list[tuple[int, Array]]:
        """List each pair term's index in theta, with the (markets, products, consumers) array that it multiplies."""
        if pairs is None:
            return []
        return [(p, x[..., self.characteristic[p], None] * pairs[:, q]) for p, q in self.pairs]

    def coefficient_derivatives(self, coefficients: Array, variables: Array) -> Array:
        """Return the derivative in each parameter of the one coefficient that it moves.

        The shape is (markets, taste parameters, consumers). It is the parameter's consumer variable, times the
        coefficient itself if that is lognormal.
        """
        derivatives = variables[:, self.variable]
        for p in np.flatnonzero(self.signs[self.characteristic]):
            derivatives[:, p] *= coefficients[:, self.characteristic[p]]
        return derivatives

    def coefficient_hessian(self, gradient: Array, derivatives: Array, variables: Array) -> Array:
        """Return the Hessian of sum(gradient * coefficients) in the taste parameters, with `gradient` constant.

        This is the term of the chain rule that lognormal coefficients add, since the others are linear in theta.
        `gradient` is (markets, characteristics, consumers), and `derivatives` is from `coefficient_derivatives`.
        """
        hessian = np.zeros((self.n_tastes, self.n_tastes))
        for k in np.flatnonzero(self.signs):
            indices = np.flatnonzero(self.characteristic == k)
            weighted = derivatives[:, indices] * gradient[:, k, None]
            hessian[np.ix_(indices, indices)] = (weighted @ variables[:, self.variable[indices]].mT).sum(axis=0)
        return hessian
