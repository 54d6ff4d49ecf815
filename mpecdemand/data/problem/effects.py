"""Absorbing fixed effects."""

from functools import cached_property
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Indices
from mpecdemand.common.errors import InputError
from mpecdemand.data.tables.table import Labels

COLUMNS_AT_ONCE = 8


class Effects:
    def __init__(self, dimensions: dict[str, Labels]) -> None:
        self.dimensions = dimensions

    def __bool__(self) -> bool:
        return bool(self.dimensions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Effects, (self.dimensions,)

    @cached_property
    def count(self) -> int:
        """The effects that are not redundant. It is exact for two dimensions, and for more that nest or connect."""
        by_size = sorted(self.dimensions.values(), key=lambda labels: -len(labels.levels))
        return sum(
            len(labels.levels)
            - max((int(self.groups(labels, earlier).max()) + 1 for earlier in by_size[:k]), default=0)
            for k, labels in enumerate(by_size)
        )

    @cached_property
    def _algorithm(self) -> Any:
        import pyhdfe

        by_size = sorted(self.dimensions.values(), key=lambda labels: -len(labels.levels))
        ids = np.column_stack([labels.codes for labels in by_size if len(labels.levels) > 1] or [by_size[0].codes])
        method, options = "within", {}
        if ids.shape[1] > 1:
            # Conjugate gradients on columns of unit size: the tolerance is absolute.
            method, options = "map", {"transform": "symmetric", "acceleration": "cg", "tol": 1e-13}
            options |= {"iteration_limit": 100_000}
        return pyhdfe.create(
            ids, drop_singletons=False, compute_degrees=False, residualize_method=method, options=options
        )

    @staticmethod
    def groups(first: Labels, second: Labels) -> Indices:
        """The connected group of each of `first`'s levels, and then of `second`'s."""
        from scipy.sparse import coo_array, csgraph

        size = len(first.levels) + len(second.levels)
        links = coo_array((np.ones(len(first.codes)), (first.codes, len(first.levels) + second.codes)), (size, size))
        return csgraph.connected_components(links, directed=False)[1]

    def absorb(self, values: Array, in_place: bool = False) -> Array:
        """The residuals of a vector or of each column on the effects."""
        if not self:
            return values
        result = values if in_place else np.array(values, dtype=float, order="F")
        matrix = result[:, None] if result.ndim == 1 else result
        for start in range(0, matrix.shape[1], COLUMNS_AT_ONCE):
            part = matrix[:, start : start + COLUMNS_AT_ONCE]
            sizes = np.maximum(np.abs(part).max(axis=0), 1e-300)
            try:
                with np.errstate(all="ignore"):
                    part[:] = self._algorithm.residualize(part / sizes) * sizes
            except RuntimeError:
                raise InputError(
                    f"The effects of {', '.join(self.dimensions)} could not be absorbed: they are barely connected. "
                    "Absorb fewer, and enter the smallest as C(column) in linear."
                ) from None
        return result
