"""Which columns enter which step of LS-MD, and whether the factors leave anything of them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.common.linear_algebra import independent_columns, lengths
from mpecdemand.data.problem.problem import Problem
from mpecdemand.estimators.lsmd.panel import Panel

# Each dummy is a dense products-by-markets matrix in every Newton step of the factor regression, whose cost grows with
# the square of their number.
MOST_DUMMIES = 300
# R factors absorb an instrument whose singular value R + 1 is below this fraction of its first. It is about the square
# root of the machine's precision, since the factors come from a cross-product matrix.
ABSORBED = 1e-8


@dataclass(frozen=True)
class FactorDesign:
    """The columns of the factor regression, and the step that estimates each linear coefficient.

    `columns` holds dummies for effects other than product and market, then the `inner` linear terms, and last the
    `n_gamma` instruments. The regression estimates the inner terms. The `outer` linear terms are estimated by minimum
    distance: the endogenous ones, and any with bounds. A bounded exogenous term instruments itself.
    """

    columns: Array
    names: list[str]
    inner: list[int]
    outer: list[int]
    n_gamma: int

    @classmethod
    def of(cls, problem: Problem, panel: Panel, bounded: Collection[int], rank: int) -> "FactorDesign":
        exogenous = [k for k, column in enumerate(problem.linear_columns) if problem.is_exogenous(column)]
        inner, own = [k for k in exogenous if k not in bounded], [k for k in exogenous if k in bounded]
        dummies, dummy_names = _dummies(panel)
        columns = np.hstack([dummies, problem.x[:, inner + own], problem.excluded_instruments()])
        names = [*dummy_names, *(problem.linear_columns[k].name for k in inner + own), *problem.instruments.excluded]
        outer = [k for k in range(problem.n_beta) if k not in inner]
        design = cls(columns, names, inner, outer, len(own) + len(problem.instruments.excluded))
        design._check_rank(panel, rank)
        return design

    @property
    def gamma_names(self) -> list[str]:
        return self.names[len(self.names) - self.n_gamma :]

    def _check_rank(self, panel: Panel, rank: int) -> None:
        """Refuse more factors than the panel can identify, and any instrument that the factors could absorb."""
        tall, wide = (
            size - (axis in panel.demeaned_axes) for size, axis in zip(panel.rows.shape, (-2, -1), strict=True)
        )
        # The paper's assumptions ask the regressors for rank above 2R.
        largest = max((r for r in range(wide) if 2 * r < wide and (tall - r) * (wide - r) > len(self.names)), default=0)
        if rank > largest:
            raise InputError(
                f"factors={rank} is too many for {panel.n_products} products in {panel.n_markets} markets with "
                f"{len(self.names)} regressors and instruments. Use at most {largest}."
            )
        if not rank or not self.n_gamma:
            return
        values = np.linalg.svd(panel.fold(self.columns[:, -self.n_gamma :]), compute_uv=False)
        if absorbed := [name for name, v in zip(self.gamma_names, values, strict=True) if v[rank] <= ABSORBED * v[0]]:
            raise InputError(
                f"{rank} factor(s) can absorb the instrument {listing(absorbed)}: its products-by-markets matrix has "
                "no greater rank, as when it varies only by product or only by market. Use one that varies in both."
            )


def _dummies(panel: Panel) -> tuple[Array, list[str]]:
    """Return dummies for the effects other than product and market, less any that are redundant, and their names."""
    names = [f"{name}[{level}]" for name, labels in panel.other_effects.items() for level in labels.levels]
    if len(names) > MOST_DUMMIES:
        raise InputError(
            f"Effects other than product and market enter lsmd as dummies, and {listing(panel.other_effects)} "
            f"has {len(names):,}, past the limit of {MOST_DUMMIES}. Absorb product or market effects instead."
        )
    if not names:
        return np.empty((panel.rows.size, 0)), []
    dummies = np.hstack([np.eye(len(labels.levels))[labels.codes] for labels in panel.other_effects.values()])
    kept = independent_columns(panel.unfold(panel.fold(dummies)), lengths(dummies))
    return dummies[:, kept], [names[k] for k in kept]
