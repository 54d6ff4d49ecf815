"""Reading the nests of a nested logit, and matching each to its nesting parameter."""

import numpy as np

from mpecdemand.common.arrays import Indices
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.problem.spec import Specification
from mpecdemand.data.tables.cells import label_text
from mpecdemand.data.tables.table import Table
from mpecdemand.kernel.blocks import Nests


def read_nests(table: Table, spec: Specification, levels: list[str] | None = None) -> tuple[Nests | None, list[str]]:
    """Return the products' nests, or None if the model has none, and a label for each rho.

    A single common rho has the empty label. With two levels of nests the labels are the columns' names, the outer
    first, and with a rho for each nest they are the nests' names. When `table` is a changed one, as in a
    counterfactual, `levels` gives the labels of the estimated rhos, and a nest outside them is refused.
    """
    if not spec.nest:
        return None, []
    if len(spec.nest) > 2 or (len(spec.nest) == 2 and spec.rho == "per_nest"):
        raise InputError("nest takes one column, or two (outer, then inner) with one rho for each level.")

    # A code names a nest within one market. The kernel wants the innermost level first.
    by_level: list[Indices] = []
    enclosing = table.markets.codes
    for name in spec.nest:
        enclosing = table.labels(name).within(enclosing)
        by_level.insert(0, enclosing)
    codes = np.array(by_level)

    if spec.rho == "common":
        rho_of_level = np.arange(len(spec.nest))[::-1, None]
        rho_labels = spec.nest if len(spec.nest) > 1 else [""]
        return Nests(codes, np.broadcast_to(rho_of_level, codes.shape)), rho_labels

    labels = table.labels(spec.nest[0])
    present = [label_text(level) for level in labels.levels]
    rho_labels = levels or present
    unseen = [name for name in present if name not in rho_labels]
    if unseen:
        raise InputError(f"Nest {unseen[0]} has no estimate of rho. {suggestion(unseen[0], rho_labels)}")
    rho_of_nest = np.array([rho_labels.index(name) for name in present])
    return Nests(codes, rho_of_nest[labels.codes][None]), rho_labels
