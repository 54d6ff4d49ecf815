"""Sums of mixed-logit probabilities over groups of products, such as firms, on a tape.

The derivative of P[j, i] in a taste parameter is P[j, i] * (du[j, i] - consumer i's mean of du under P), where du is
the move in delta[j] plus x[j, k] times the move in the coefficient. Each part is a product's value times a consumer's,
so a sum's derivatives are further sums, and no array of parameters by products by consumers is ever made.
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

# Past this many multiplications in the average group, a dense product for each group is used in place of one sparse
# product for all. It trades passes through Python against the slower arithmetic of sparse matrices.
WORTH_A_PRODUCT = 10_000


@dataclass(frozen=True)
class Groups:
    """Weights on each market's products, for the same number of groups in every market."""

    matrix: Any  # Sparse and block diagonal, as (markets * groups, markets * products).
    n_markets: int

    @classmethod
    def of(cls, weights: Array) -> "Groups":
        """Return the groups that have these (markets, groups, products) weights."""
        n_markets, n_groups, n_products = weights.shape
        t, g, j = np.nonzero(weights)
        entries = weights[t, g, j], (t * n_groups + g, t * n_products + j)
        return cls(sparse.csr_array(entries, (n_markets * n_groups, n_markets * n_products)), n_markets)

    def sums(self, factors: Array, values: Array) -> Array:
        """Return each group's weighted sum over products of factors * values, for several sets of factors at once.

        `factors` is (sets, markets, products) and `values` is (markets, products, consumers). The result is (sets,
        markets, groups, consumers).
        """
        n_sums, n_rows = self.matrix.shape
        weights = factors.reshape(len(factors), n_rows)[:, self.matrix.indices] * self.matrix.data
        by_row = values.reshape(n_rows, -1)
        is_large = weights.size * values.shape[2] > WORTH_A_PRODUCT * n_sums
        sums = self._group_by_group(weights, by_row) if is_large else self._all_at_once(weights, by_row)
        return sums.reshape(len(factors), self.n_markets, n_sums // self.n_markets, values.shape[2])

    def _group_by_group(self, weights: Array, by_row: Array) -> Array:
        """Take one dense product for each group. `weights` has each set's values for the matrix's stored entries."""
        sums = np.empty((len(weights), self.matrix.shape[0], by_row.shape[1]))
        for g, (start, stop) in enumerate(itertools.pairwise(self.matrix.indptr.tolist())):
            members = self.matrix.indices[start:stop]
            # Adjacent rows can be sliced, which spares a copy.
            are_adjacent = stop > start and members[-1] - members[0] == stop - start - 1
            rows = by_row[members[0] : members[-1] + 1] if are_adjacent else by_row[members]
            np.matmul(weights[:, start:stop], rows, out=sums[:, g])
        return sums

    def _all_at_once(self, weights: Array, by_row: Array) -> Array:
        """Take one sparse product, with a copy of the matrix for each set of weights, one above another."""
        matrix = self.matrix
        n_sets = len(weights)
        starts = (matrix.indptr[:-1] + matrix.nnz * np.arange(n_sets)[:, None]).ravel()
        entries = weights.ravel(), np.tile(matrix.indices, n_sets), np.append(starts, n_sets * matrix.nnz)
        return sparse.csr_array(entries, (n_sets * matrix.shape[0], matrix.shape[1])) @ by_row

    def spread(self, values: Array) -> Array:
        """Apply the transpose of a sum: from (markets, groups, consumers) to (markets, products, consumers)."""
        return (self.matrix.T @ values.reshape(self.matrix.shape[0], -1)).reshape(self.n_markets, -1, values.shape[2])


class LogitSums:
    """Records sums of one block's probabilities on a tape.

    Theta is at `theta_indices` among the tape's parameters. `directions` is the Jacobian of delta in theta, as
    (markets, products, theta).
    """

    def __init__(self, tape: Tape, theta_indices: slice, choices: LogitChoices, directions: Array) -> None:
        self.tape = tape
        self.theta_indices = theta_indices
        self.choices = choices
        self.directions = directions
        # The adjoint of the log probabilities, to which each sum adds in the backward pass.
        self._log_adjoint: Array | float = 0.0

    @cached_property
    def _means(self) -> Array:
        """Each consumer's mean of du under P, as (markets, theta, consumers)."""
        return self.choices.mean_utility_derivatives(self.directions)

    def over(self, groups: Groups, factors: Array, scale: Traced | None = None) -> Traced:
        """Return each group's sum of factors * scale * probabilities, as (markets, groups, consumers).

        `factors` is constant, as (markets, products), and `scale` is traced, as (markets, products, 1).
        """
        choices = self.choices
        probabilities = choices.probabilities
        n_parameters = len(self.tape.hessian)
        scaled = factors if scale is None else factors * scale.value[..., 0]
        if not n_parameters:
            return Traced(self.tape, groups.sums(scaled[None], probabilities)[0], np.empty((0, 1, 1, 1)))

        # One pass takes three kinds of sum: the moves of the scale and delta, each characteristic, and the value.
        moves = np.zeros((n_parameters, *scaled.shape)) if scale is None else factors * scale.tangent[..., 0]
        moves[self.theta_indices] += scaled * np.moveaxis(self.directions, -1, 0)
        with_characteristics = scaled * np.moveaxis(choices.block.x, -1, 0)
        sums = groups.sums(np.concatenate([moves, with_characteristics, scaled[None]]), probabilities)
        tangent = sums[:n_parameters]
        by_characteristic = sums[n_parameters:-1]
        value = sums[-1]
        for p, k in enumerate(choices.tastes.characteristic):
            in_parameter = tangent[self.theta_indices][p]
            in_parameter += by_characteristic[k] * choices.coefficient_derivatives[:, p, None]
            in_parameter -= value * self._means[:, p, None]

        def backward(adjoint: Array) -> None:
            weighted = groups.spread(adjoint)
            weighted *= probabilities
            if scale is not None:
                jacobian = self.by_product(weighted) * factors[..., None]
                self.tape.add_curvature(scale.tangent, np.moveaxis(jacobian, -1, 0))
            weighted *= scaled[..., None]
            self._log_adjoint += weighted

        return Traced(self.tape, value, tangent, backward)

    def by_product(self, weighted: Array) -> Array:
        """Return the Jacobian of sum_i Y[j, i] * P[j, i] for a constant Y, as (markets, products, parameters).

        `weighted` is Y * P, as (markets, products, consumers).
        """
        choices = self.choices
        x = choices.block.x[..., choices.tastes.characteristic]
        through_tastes = x * (weighted @ choices.coefficient_derivatives.mT)
        through_delta = self.directions * weighted.sum(axis=2, keepdims=True)
        jacobian = np.zeros((*weighted.shape[:2], len(self.tape.hessian)))
        jacobian[..., self.theta_indices] = through_delta + through_tastes - weighted @ self._means.mT
        return jacobian

    def backward(self, output: Traced, weights: Array) -> tuple[Array, Array]:
        """Run the tape backward from weights'output.

        Returns the Hessian with the probabilities taken as linear in the parameters, and the gradient in each
        consumer's utilities, as (markets, products, consumers). The inversion turns that into the rest of the Hessian.
        """
        hessian = self.tape.run_backward(output, weights)
        gradient = np.asarray(self._log_adjoint)
        if self.directions.shape[2]:
            gradient -= self.choices.probabilities * gradient.sum(axis=1, keepdims=True)
        return hessian, gradient
