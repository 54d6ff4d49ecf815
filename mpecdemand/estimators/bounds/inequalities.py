"""The sample moment inequalities (4.14 to 4.16), written as limits on each cube's mean residual."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.bounds.cubes import Cubes
from mpecdemand.estimators.bounds.laplace import Laplace

# A cube that spans k effects adds k^2 entries to their normal equations, or one more equation if it borders them.
# Past this many effects, it borders them. This affects only speed and rounding.
MOST_EFFECTS_IN_CUBE = 100
# This fraction of the diagonal is added to the normal equations. It makes them definite where the weighted cubes do not
# tell the effects apart, and is too small to move any effect that they do determine.
RIDGE = 1e-12
# A bordered system keeps its diagonal pivots unless they are below this fraction of their column, since pivoting on the
# border would fill the factors.
LEAST_PIVOT = 1e-6
# A positive number near the least that floating point holds, which keeps zero from being divided by zero.
TINY = 1e-300


def effect_dummies(problem: Problem) -> tuple[Any, list[tuple[str, Any]]]:
    """Return the absorbed effects' dummies, as a sparse (rows, effects), and each effect's (column, level).

    Every absorbed column after the first loses its first level, which the first column's dummies span.
    """
    n_rows = len(problem.table)
    blocks = []
    keys = []
    for position, (name, labels) in enumerate(problem.effects.dimensions.items()):
        first_kept = 1 if position else 0
        dummies = sparse.csr_array((np.ones(n_rows), labels.codes, np.arange(n_rows + 1)))
        blocks.append(dummies[:, first_kept:])
        keys += [(name, level) for level in labels.levels.tolist()[first_kept:]]
    if not blocks:
        return sparse.csr_array((n_rows, 0)), keys
    return sparse.hstack(blocks, format="csr"), keys


@dataclass(frozen=True)
class Inequalities:
    """Cube c asks that -up[c] <= its mean of xi, less its mean effect, <= down[c].

    The criterion is the sum of `weights` times the squared violations.

    Attributes
    ----------
    means
        Sparse (cubes, rows), which takes a column to its mean in each cube.
    effects
        Sparse (cubes, effects), the fraction of each cube's rows that have each fixed effect.
    weights
        (cubes,), the paper's mu times the square of the cube's fraction of all rows. The paper divides a cube's sum by
        the number of all rows (4.16), and that factor turns a mean into such a sum.
    up, down
        (cubes,), the mean distances from delta to the upper and to the lower bound on mean utility.
    """

    means: Any
    effects: Any
    weights: Array
    up: Array
    down: Array

    @classmethod
    def of(
        cls, cubes: Cubes, dummies: Any, laplace: Laplace, iota: float, frequencies: Array | None = None
    ) -> "Inequalities":
        """Return the inequalities at one iota. `frequencies` counts each row's appearances in a bootstrap sample."""
        members = cubes.members
        entries = members.data if frequencies is None else frequencies[members.indices]
        n_rows = members.shape[1] if frequencies is None else frequencies.sum()
        counts = np.add.reduceat(entries, members.indptr[:-1])
        fractions = entries / np.repeat(np.maximum(counts, 1), np.diff(members.indptr))
        means = sparse.csr_array((fractions, members.indices, members.indptr), shape=members.shape)
        # A cube that the sample misses has no weight, and any width will do.
        up, down = (means @ gap + (counts == 0) for gap in laplace.gaps(iota))
        return cls(means, (means @ dummies).sorted_indices(), cubes.mu * (counts / n_rows) ** 2, up, down)

    def __deepcopy__(self, memo: object) -> "Inequalities":
        """Nothing here changes, so clones of a model share it."""
        return self

    def on_pattern(self, pattern: Any) -> "Inequalities":
        """Return these with an entry of `effects` wherever the sparse `pattern` has one, even if it is zero.

        The model's rows have a term for each entry in the sample, and a resample must give every term a coefficient.
        """
        rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        entries = np.asarray(self.effects[rows, pattern.indices]) if len(rows) else np.zeros(0)
        return replace(self, effects=sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape))

    def keeping(self, upper: Mask, lower: Mask) -> "Inequalities":
        """Return these with only the upper and the lower inequalities that the masks, each (cubes,), mark."""
        return replace(self, up=np.where(upper, self.up, np.inf), down=np.where(lower, self.down, np.inf))

    def violations(self, residuals: Array) -> Array:
        """Return by how much each cube's mean residual is outside its limits, or zero if it is within them.

        The result is negative where the upper mean utility's inequality fails, and positive where the lower one's does.
        """
        return residuals - residuals.clip(-self.up, self.down)

    def without_effects(self, columns: Array, weights: Array) -> tuple[Array, Array]:
        """Regress columns, (cubes, k), on the fixed effects by weighted least squares.

        Returns the residuals times the roots of weights / max(weights), (cubes, k), and the coefficients, (effects, k).
        """
        root_weights = np.sqrt(weights / max(weights.max(), TINY))[:, None]
        weighted = columns * root_weights
        if not self.effects.shape[1]:
            return weighted, np.zeros((0, columns.shape[1]))
        design = sparse.csr_array(self.effects * root_weights)
        coefficients = _sparse_least_squares(design, weighted)
        return weighted - design @ coefficients, coefficients


def _sparse_least_squares(design: Any, columns: Array) -> Array:
    """Return the coefficients of each column on a sparse design. A design column of zeros gets a zero.

    The rows W with many entries would fill the normal equations, so they border those of the other rows N:

        [N'N  W'] [b]   [design' columns]
        [W    -I] [t] = [0              ]
    """
    ridge = sparse.diags_array(RIDGE * design.multiply(design).sum(axis=0) + TINY)
    is_wide = np.diff(design.indptr) > MOST_EFFECTS_IN_CUBE
    narrow = design[~is_wide]
    normal = narrow.T @ narrow + ridge
    if not is_wide.any():
        return splu(normal.tocsc()).solve(design.T @ columns)
    wide = design[is_wide]
    bordered = sparse.block_array([[normal, wide.T], [wide, -sparse.eye_array(wide.shape[0])]])
    right_sides = np.vstack([design.T @ columns, np.zeros((wide.shape[0], columns.shape[1]))])
    factors = splu(bordered.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=LEAST_PIVOT)
    return factors.solve(right_sides)[: design.shape[1]]
