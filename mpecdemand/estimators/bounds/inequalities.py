"""The sample moment inequalities (4.14-4.16), written as limits on each cube's mean residual."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.bounds.cubes import Cubes
from mpecdemand.estimators.bounds.laplace import Laplace

WIDE = 100


def effect_dummies(problem: Problem) -> tuple[Any, list[tuple[str, Any]]]:
    """Sparse (rows, effects) and each effect's (column, level). Later dimensions lose their first level."""
    n, blocks, keys = len(problem.table), [], []
    for k, (name, labels) in enumerate(problem.effects.dimensions.items()):
        blocks.append(sparse.csr_array((np.ones(n), labels.codes, np.arange(n + 1)))[:, min(k, 1) :])
        keys += [(name, level) for level in labels.levels.tolist()[min(k, 1) :]]
    return sparse.hstack(blocks, format="csr") if blocks else sparse.csr_array((n, 0)), keys


@dataclass(frozen=True)
class Inequalities:
    """Cube c asks that -up[c] <= its mean of xi, less its mean effect, <= down[c].

    The criterion is the sum of `weights` times the squared violations.
    """

    means: Any  # Sparse (cubes, rows).
    effects: Any  # Sparse (cubes, effects).
    weights: Array
    up: Array
    down: Array

    @classmethod
    def of(
        cls, cubes: Cubes, dummies: Any, laplace: Laplace, iota: float, frequencies: Array | None = None
    ) -> "Inequalities":
        """`frequencies` counts each row's appearances in a bootstrap sample."""
        members = cubes.members
        entries = members.data if frequencies is None else frequencies[members.indices]
        counts = np.add.reduceat(entries, members.indptr[:-1])
        entries = entries / np.repeat(np.maximum(counts, 1), np.diff(members.indptr))
        means = sparse.csr_array((entries, members.indices, members.indptr), shape=members.shape)
        total = members.shape[1] if frequencies is None else frequencies.sum()
        # A cube that the sample misses has no weight, and any width will do.
        up, down = (means @ gap + (counts == 0) for gap in laplace.gaps(iota))
        return cls(means, (means @ dummies).sorted_indices(), cubes.mu * (counts / total) ** 2, up, down)

    def __deepcopy__(self, memo: object) -> "Inequalities":
        return self

    def on_pattern(self, pattern: Any) -> "Inequalities":
        """With an entry of `effects` wherever `pattern` has one, though a resample may have left it zero."""
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        entries = np.asarray(self.effects[rows, pattern.indices]) if len(rows) else np.zeros(0)
        return replace(self, effects=sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape))

    def keeping(self, upper: Mask, lower: Mask) -> "Inequalities":
        """Without the inequalities that these leave out."""
        return replace(self, up=np.where(upper, self.up, np.inf), down=np.where(lower, self.down, np.inf))

    def violations(self, residuals: Array) -> Array:
        """Signed: negative where the upper mean utility's inequality fails, positive where the lower one's does."""
        return residuals - residuals.clip(-self.up, self.down)

    def without_effects(self, columns: Array, weights: Array) -> tuple[Array, Array]:
        """Weighted least squares of cube-level columns on the effects: scaled residuals, and coefficients."""
        root = np.sqrt(weights / max(weights.max(), 1e-300))[:, None]
        if not self.effects.shape[1]:
            return columns * root, np.zeros((0, columns.shape[1]))
        design = sparse.csr_array(self.effects * root)
        # The ridge leaves an effect that no weighted cube touches at zero.
        ridge = sparse.diags_array(1e-12 * design.multiply(design).sum(axis=0) + 1e-300)
        wide = np.diff(design.indptr) > WIDE
        normal, across = design[~wide].T @ design[~wide] + ridge, design[wide]
        # A cube that spans many effects would fill the normal equations, so it borders them instead.
        system = (
            sparse.block_array([[normal, across.T], [across, -sparse.eye_array(wide.sum())]]) if wide.any() else normal
        )
        sides = np.vstack([design.T @ (columns * root), np.zeros((wide.sum(), columns.shape[1]))])
        ordering = {"permc_spec": "NATURAL", "diag_pivot_thresh": 1e-6} if wide.any() else {}
        coefficients = splu(system.tocsc(), **ordering).solve(sides)[: design.shape[1]]
        return columns * root - design @ coefficients, coefficients
