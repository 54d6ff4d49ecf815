"""What a product gains by moving to another level of an absorbed column, such as another brand."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.data.problem.effects import Effects
from mpecdemand.data.tables.cells import name_key
from mpecdemand.data.tables.table import Table

# The tolerance of the least-squares fit of the effects. It is near rounding error, since they go straight into utility.
EFFECTS_TOLERANCE = 1e-14
# The most iterations of that fit. Weakly connected levels can need many, and each is one pass over the rows.
MOST_ITERATIONS = 10_000


def gains_from_moving(
    effects: Effects, totals: Array, table: Table, old_rows: Indices, altered: Sequence[str], wanted: Mask
) -> tuple[Array, list[str]]:
    """Return the change in the absorbed effects of each `wanted` row of the changed `table`, and any warnings.

    `totals` holds the shocks of the original rows with their absorbed effects left in, and may have NaN. `old_rows`
    gives each changed row's original one, or -1. `altered` names the columns in which some incumbent's value is new.
    """
    gains = np.zeros(len(table))
    notes: list[str] = []
    altered_keys = set(map(name_key, altered))
    moved = [name for name in effects.dimensions if altered_keys & set(map(name_key, (name, *name.split(":"))))]
    if not moved:
        return gains, notes
    fitted = _fitted_effects(effects, totals)
    for name in moved:
        old = effects.dimensions[name]
        new = table.labels(name)
        old_codes = old.codes[old_rows]
        new_codes = old.find(new.levels)[new.codes]
        moving = wanted & (old_rows >= 0) & (new_codes != old_codes)
        comparable = new_codes >= 0
        for other_name, other in effects.dimensions.items():
            if other_name != name:
                # The data say nothing of the difference between levels that no chain of rows connects.
                groups = effects.groups(old, other)
                comparable &= groups[new_codes] == groups[old_codes]
        n_unknown = (moving & ~comparable).sum()
        if n_unknown:
            notes.append(
                f"{n_unknown:,} product(s) moved to a level of '{name}' whose absorbed effect is not known beside "
                "their old one's, so they keep the old. Give xi or costs to change it."
            )
        gains += np.where(moving & comparable, fitted[name][new_codes] - fitted[name][old_codes], 0)
    return gains, notes


def _fitted_effects(effects: Effects, totals: Array) -> dict[str, Array]:
    """Return the least-squares effect of each level of each absorbed column, from the rows whose total is known."""
    known = np.isfinite(totals)
    dummies = [
        sparse.eye_array(len(labels.levels), format="csr")[labels.codes[known]]
        for labels in effects.dimensions.values()
    ]
    fitted = lsmr(
        sparse.hstack(dummies), totals[known], atol=EFFECTS_TOLERANCE, btol=EFFECTS_TOLERANCE, maxiter=MOST_ITERATIONS
    )[0]
    ends = np.cumsum([matrix.shape[1] for matrix in dummies])
    return dict(zip(effects.dimensions, np.split(fitted, ends[:-1]), strict=True))
