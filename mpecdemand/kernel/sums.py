"""Sums of mixed-logit probabilities over groups of products, on a tape.

A probability's derivative in theta is P (delta's move + x slopes - the consumer's mean of both). The sums use that
form, so no array of parameters by products by consumers is ever made.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mpecdemand.common.arrays import Array
from mpecdemand.kernel.choices import LogitChoices
from mpecdemand.kernel.tape import Tape, Traced

WORTH_A_PRODUCT = 10_000  # Multiplications in a group, past which a dense product for each beats one sparse one.


@dataclass(frozen=True)
class Groups:
    """Weights on each market's products, for the same number of groups in every market."""

    matrix: Any  # (markets * groups, markets * products)
    n_markets: int

    @classmethod
    def of(cls, weights: Array) -> "Groups":
        """From (markets, groups, products)."""
        (t, g, j), (n_markets, n_groups, n_products) = np.nonzero(weights), weights.shape
        entries = weights[t, g, j], (t * n_groups + g, t * n_products + j)
        return cls(sparse.csr_array(entries, (n_markets * n_groups, n_markets * n_products)), n_markets)

    def sums(self, factors: Array, values: Array) -> Array:
        """(n, markets, products) and (markets, products, consumers) give (n, markets, groups, consumers)."""
        matrix, count, (height, width) = self.matrix, len(factors), self.matrix.shape
        shape = count, self.n_markets, height // self.n_markets, values.shape[2]
        data = factors.reshape(count, width)[:, matrix.indices] * matrix.data
        if data.size * shape[3] > WORTH_A_PRODUCT * height:
            sums, rows = np.empty((count, height, shape[3])), values.reshape(width, -1)
            for g, (a, b) in enumerate(itertools.pairwise(matrix.indptr.tolist())):
                own = matrix.indices[a:b]
                together = b > a and own[-1] - own[0] == b - a - 1
                np.matmul(data[:, a:b], rows[own[0] : own[-1] + 1] if together else rows[own], out=sums[:, g])
            return sums.reshape(shape)
        ends = np.append((matrix.indptr[:-1] + matrix.nnz * np.arange(count)[:, None]).ravel(), count * matrix.nnz)
        stacked = sparse.csr_array((data.ravel(), np.tile(matrix.indices, count), ends), (count * height, width))
        return (stacked @ values.reshape(width, -1)).reshape(shape)

    def spread(self, values: Array) -> Array:
        """The transpose: from (markets, groups, consumers) to (markets, products, consumers)."""
        return (self.matrix.T @ values.reshape(self.matrix.shape[0], -1)).reshape(self.n_markets, -1, values.shape[2])


class LogitSums:
    """Theta is at `places` among the tape's parameters, and delta moves with it by `directions`."""

    def __init__(self, tape: Tape, places: slice, choices: LogitChoices, directions: Array) -> None:
        self.tape, self.places, self.choices, self.directions = tape, places, choices, directions
        self._pulled: Array | float = 0.0

    @cached_property
    def _means(self) -> Array:
        return self.choices.mean_utility_derivatives(self.directions)

    def over(self, groups: Groups, factors: Array, scale: Traced | None = None) -> Traced:
        """Each group's sum of factors * scale * probabilities. `scale` is (markets, products, 1)."""
        choices, count = self.choices, len(self.tape.hessian)
        own, probabilities = factors if scale is None else factors * scale.value[..., 0], choices.probabilities
        if not count:
            return Traced(self.tape, groups.sums(own[None], probabilities)[0], np.empty((0, 1, 1, 1)))
        moves = np.zeros((count, *own.shape)) if scale is None else factors * scale.tangent[..., 0]
        moves[self.places] += own * np.moveaxis(self.directions, -1, 0)
        sums = groups.sums(np.concatenate([moves, own * np.moveaxis(choices.block.x, -1, 0), own[None]]), probabilities)
        tangent, by_characteristic, value = sums[:count], sums[count:-1], sums[-1]
        for p, k in enumerate(choices.tastes.characteristic):
            row = tangent[self.places][p]
            row += by_characteristic[k] * choices.coefficient_derivatives[:, p, None]
            row -= value * self._means[:, p, None]

        def backward(adjoint: Array) -> None:
            weighted = groups.spread(adjoint)
            weighted *= probabilities
            if scale is not None:
                moved = self.by_product(weighted) * factors[..., None]
                self.tape.add_curvature(scale.tangent, np.moveaxis(moved, -1, 0))
            weighted *= own[..., None]
            self._pulled += weighted

        return Traced(self.tape, value, tangent, backward)

    def by_product(self, weighted: Array) -> Array:
        """The slopes of the sum over consumers of Y * probabilities, given that product, with Y constant."""
        choices, slopes = self.choices, np.zeros((*weighted.shape[:2], len(self.tape.hessian)))
        in_tastes = choices.block.x[..., choices.tastes.characteristic] * (
            weighted @ choices.coefficient_derivatives.mT
        )
        in_delta = self.directions * weighted.sum(axis=2, keepdims=True)
        slopes[..., self.places] = in_delta + in_tastes - weighted @ self._means.mT
        return slopes

    def backward(self, output: Traced, weights: Array) -> tuple[Array, Array]:
        """Run the tape backward from weights'output.

        Returns the Hessian with the probabilities taken as linear in the parameters, and the gradient in each
        consumer's utilities, as (markets, products, consumers). The inversion turns that into the rest of the Hessian.
        """
        hessian = self.tape.run_backward(output, weights)
        gradient = np.asarray(self._pulled)
        if self.directions.shape[2]:
            gradient -= self.choices.probabilities * gradient.sum(axis=1, keepdims=True)
        return hessian, gradient
