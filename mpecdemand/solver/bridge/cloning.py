"""Cloning a model whose expressions may be too deep for Pyomo's recursive copy."""

from typing import Any

from pyomo.core import Constraint, Expression, Objective
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from mpecdemand.solver.bridge.components import BLOCKS


def clone_with_twins(model: Any) -> tuple[Any, dict[int, Any]]:
    """Return a clone of the model, and a map from the id of each of the model's components to its twin in the clone.

    `model.clone()` copies an expression by recursion, which overflows Python's stack on a long recurrence. So the
    clone first shares the model's expressions, and each is then rewritten in the clone's variables by a visitor that
    does not recurse.
    """
    owners = model.component_data_objects((Constraint, Objective, Expression), descend_into=BLOCKS)
    roots = [(owner, owner.expr) for owner in owners if owner.expr is not None]

    # What is in the memo is taken as already copied. A row's rule may hold its two sides apart from the whole.
    memo: dict[Any, Any] = {}
    for _, root in roots:
        if isinstance(root, ExpressionBase):
            memo.update((id(part), part) for part in (root, *root.args) if isinstance(part, ExpressionBase))
    clone = model.clone(memo)

    twins = {key: twin for key, twin in memo.items() if isinstance(twin, ComponentBase)}
    rewriter = ExpressionReplacementVisitor(twins)
    for owner, root in roots:
        if id(owner) in twins:  # A reference may point outside the model, and then it has no twin.
            twins[id(owner)].set_value(rewriter.walk_expression(root))
    return clone, twins
