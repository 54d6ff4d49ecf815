"""The scout for several moment blocks, and its starts."""

from collections.abc import Sequence

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import NumericalError
from mpecdemand.estimators.gmm.blocks import MomentBlock
from mpecdemand.estimators.gmm.joint_start import JointStart
from mpecdemand.estimators.modeling.least_squares import LeastSquares
from mpecdemand.estimators.modeling.shocks.levels import Shocks
from mpecdemand.estimators.solving.search.scouts import Minimum
from mpecdemand.estimators.solving.search.trust_region import TrustRegion


class StackedMoments(LeastSquares):
    """residuals = root @ every block's moments."""

    def __init__(self, blocks: list[MomentBlock], shocks: Shocks, root: Array) -> None:
        problem, self._shocks, self._root = shocks.problem, shocks, root
        self._parts = [block.sums(shocks) for block in blocks]
        self._ends = np.cumsum([block.size for block in blocks])[:-1]
        self.places, self.linear = list(range(len(problem.parameters))), []
        if all(block.is_linear for block in blocks):
            bent = shocks.margins.places if problem.supply else []
            self.linear = [p for p in (*range(problem.n_beta), *problem.places("gamma")) if p not in bent]

    def residuals(self, values: Array) -> Array:
        self._values = values.copy()
        return self._root @ np.concatenate([part.values(values) for part in self._parts])

    def slopes(self) -> Array:
        return self._root @ np.vstack([part.slopes(self._values) for part in self._parts])

    def curvature(self, weights: Array) -> Array:
        pairs = zip(self._parts, np.split(weights @ self._root, self._ends), strict=True)
        parts = (part.curvature(self._values, pull) for part, pull in pairs)
        return self._shocks.utilities.jointly(lambda: np.sum(list(parts), axis=0), self._shocks.problem.theta)

    def forget(self) -> None:
        self._shocks.utilities.forget()


class JointScout(TrustRegion):
    """A start whose linear parameters are NaN is first brought into the model's domain."""

    def __init__(self, criterion: LeastSquares, start: JointStart) -> None:
        super().__init__(criterion, start.problem, start.lower, start.upper)
        self._start = start

    def descend(self, start: Array, known: Sequence[Minimum] = ()) -> Minimum | None:
        start = start[: len(self.problem.parameters)]
        if np.isnan(start).any() or not self.problem.n_beta:
            self.criterion.forget()
            try:
                start = self._start.from_tastes(np.nan_to_num(start))
            except (NumericalError, np.linalg.LinAlgError):
                return None
        return super().descend(start, known)
