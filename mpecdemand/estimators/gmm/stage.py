"""One step of GMM: its moment blocks, its weights, and the criterion that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.smooth import Smooth
from mpecdemand.common.smooth_algebra import Inputs, Stacked, WeightedSums
from mpecdemand.estimators.gmm.blocks import DemandMoments, MomentBlock
from mpecdemand.estimators.gmm.continuous import UpdatedResiduals, UpdatedWeights
from mpecdemand.inference.moments import Moments
from mpecdemand.solver.components.evaluator import Evaluator
from mpecdemand.solver.program import Stage


@dataclass(frozen=True, kw_only=True)
class GmmStage(Stage):
    """The criterion is g'g, with g = A m, where m stacks the blocks' moments and A'A is the weight matrix.

    The model's boxes, the search and the standard errors all evaluate the same functions, which are the blocks' own.

    Attributes
    ----------
    blocks
        The moment blocks by name, in the order in which they are stacked.
    moments
        m, with the blocks' spare outputs. `in_use` marks the others.
    root
        A for the moments in use, or None for the identity, which makes 2SLS of each block.
    weighting
        A with rows and columns for the spare outputs too.
    updated
        For continuously updated GMM, what replaces A.
    efficient
        Whether the weights come from consistent estimates.
    count, optimal_round
        The number of GMM steps so far, and of rounds of optimal instruments.
    """

    blocks: dict[str, MomentBlock]
    moments: Smooth
    in_use: Mask
    root: Array | None
    weighting: Array
    updated: UpdatedWeights | None = None
    efficient: bool = True
    count: int = 1
    optimal_round: int = 0

    @classmethod
    def of(
        cls,
        blocks: Sequence[MomentBlock],
        root: Array | None = None,
        updated: UpdatedWeights | None = None,
        **details: Any,
    ) -> "GmmStage":
        """Return the stage with these blocks and weights. `details` sets the remaining attributes."""
        moments = Stacked([block.moments for block in blocks])
        in_use = np.concatenate([np.arange(block.moments.size) < block.size for block in blocks])
        weighting = np.eye(moments.size)
        if root is not None:
            weighting[np.ix_(in_use, in_use)] = root
        data = {block.name: block.moments for block in blocks}
        return cls(
            data=data | {"weighting": WeightedSums(weighting, Inputs(range(moments.size))), "updating": updated},
            criterion=WeightedSums(weighting, moments) if updated is None else UpdatedResiduals(updated),
            # Single precision, so that the last digits of an earlier solve do not make a checkpoint stale.
            identity=[updated is not None, weighting.astype(np.float32), [_digest(block) for block in blocks]],
            blocks={block.name: block for block in blocks},
            moments=moments,
            in_use=in_use,
            root=root,
            weighting=weighting,
            updated=updated,
            **details,
        )

    @property
    def demand(self) -> DemandMoments:
        """The block of demand moments, which every problem has."""
        block = self.blocks["demand"]
        assert isinstance(block, DemandMoments)
        return block

    @property
    def is_demand_only(self) -> bool:
        """Whether there are no other moments, so that the linear parameters have a closed form."""
        return len(self.blocks) == 1

    def sample(self, evaluator: Evaluator, parameters: Array) -> Moments:
        """Return the moments in use at some parameters, with what their covariance needs."""
        return Moments([block.sample(evaluator, parameters) for block in self.blocks.values()])

    def jacobian(self, evaluator: Evaluator) -> Array:
        """Return the derivatives of the moments in use, in every parameter, at the model's values."""
        return evaluator.at(self.moments).jacobian[self.in_use]


def _digest(block: MomentBlock) -> Any:
    basis = getattr(block, "basis", None)
    return block.size if basis is None else basis.sum(axis=0).astype(np.float32)
