"""Absorbing fixed effects: residuals on dummies, without ever forming the dummies."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.labels import Labels
from mpecdemand.data.tables.table import Table

# Absorbing makes working copies of the columns in hand. Taking a few at a time bounds that memory, at the price of
# more calls.
COLUMNS_AT_ONCE = 8
# Two or more dimensions are absorbed by iteration, to this absolute tolerance on columns whose largest value is one.
# It is a few hundred rounding errors, and far below the 1e-8 at which a term counts as fully absorbed.
TOLERANCE = 1e-13
# Iteration is slow when few rows connect the dimensions. The limit is generous, since reaching it refuses the model.
MOST_ITERATIONS = 100_000
# Stands in for the size of a column of zeros, so that scaling it does not divide by zero.
TINY = 1e-300


class Effects:
    """Fixed effects in any number of dimensions, each given by name as the rows' labels. It is false if it has none."""

    def __init__(self, dimensions: dict[str, Labels]) -> None:
        self.dimensions = dimensions

    @classmethod
    def of(cls, table: Table, names: Iterable[str]) -> "Effects":
        """Return the effects of some columns of a table."""
        return cls({name: table.labels(name) for name in names})

    def __bool__(self) -> bool:
        return bool(self.dimensions)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the labels. PyHDFE's algorithm is set up again where it is needed."""
        return Effects, (self.dimensions,)

    @cached_property
    def count(self) -> int:
        """The number of effects that are not redundant, which is the degrees of freedom that absorbing uses.

        Two dimensions have one redundant effect for each connected group of their levels. Each further dimension is
        taken to lose the most that it would lose beside any one larger dimension. So the count is exact for two
        dimensions, and for more that nest or connect.
        """
        largest_first = self._largest_first()
        count = 0
        for k, labels in enumerate(largest_first):
            n_groups = [int(self.groups(labels, larger).max()) + 1 for larger in largest_first[:k]]
            count += len(labels.levels) - max(n_groups, default=0)
        return count

    @staticmethod
    def groups(first: Labels, second: Labels) -> Indices:
        """Return the connected group of each of `first`'s levels, then of `second`'s. A row joins its two levels."""
        from scipy.sparse import coo_array, csgraph

        size = len(first.levels) + len(second.levels)
        links = coo_array((np.ones(len(first.codes)), (first.codes, len(first.levels) + second.codes)), (size, size))
        return csgraph.connected_components(links, directed=False)[1]

    def absorb(self, values: Array, in_place: bool = False) -> Array:
        """Return the residuals on the effects of a vector, or of each column of a matrix.

        With no effects the result is `values` itself, and not a copy. With `in_place`, `values` is overwritten.
        """
        if not self:
            return values
        result = values if in_place else np.array(values, dtype=float, order="F")
        matrix = result[:, None] if result.ndim == 1 else result
        for start in range(0, matrix.shape[1], COLUMNS_AT_ONCE):
            columns = matrix[:, start : start + COLUMNS_AT_ONCE]
            sizes = np.maximum(np.abs(columns).max(axis=0), TINY)
            try:
                with np.errstate(all="ignore"):
                    columns[:] = self._algorithm.residualize(columns / sizes) * sizes
            except RuntimeError:
                raise InputError(
                    f"The effects of {', '.join(self.dimensions)} could not be absorbed: they are barely connected. "
                    "Absorb fewer, and enter the smallest as C(column) in linear."
                ) from None
        return result

    def _largest_first(self) -> list[Labels]:
        """Return the dimensions in decreasing order of their numbers of levels."""
        return sorted(self.dimensions.values(), key=lambda labels: -len(labels.levels))

    @cached_property
    def _algorithm(self) -> Any:
        """PyHDFE's algorithm: demeaning for one dimension, and for more, projections sped up by conjugate gradients."""
        import pyhdfe

        largest_first = self._largest_first()
        # A dimension with one level is a constant, which any other dimension spans.
        needed = [labels for labels in largest_first if len(labels.levels) > 1] or largest_first[:1]
        method = "within"
        options: dict[str, Any] = {}
        if len(needed) > 1:
            method = "map"
            options = {
                "transform": "symmetric",
                "acceleration": "cg",
                "tol": TOLERANCE,
                "iteration_limit": MOST_ITERATIONS,
            }
        ids = np.column_stack([labels.codes for labels in needed])
        return pyhdfe.create(
            ids, drop_singletons=False, compute_degrees=False, residualize_method=method, options=options
        )
