"""Cloning a model whose expressions may be too deep for Pyomo's recursive copy."""

from typing import Any

from pyomo.core import Constraint, Expression, Objective
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from mpecdemand.solver.bridge.components import BLOCKS


def clone_with_twins(model: Any) -> tuple[Any, dict[int, Any]]:
    """The clone, and its component for the id of each of the model's."""
    owners = list(model.component_data_objects((Constraint, Objective, Expression), descend_into=BLOCKS))
    roots = [(owner, owner.expr) for owner in owners if owner.expr is not None]
    # The clone shares the expressions at first. A row's rule may hold its sides apart from the whole.
    tops = [part for _, root in roots if isinstance(root, ExpressionBase) for part in (root, *root.args)]
    memo: dict[Any, Any] = {id(part): part for part in tops if isinstance(part, ExpressionBase)}
    copy = model.clone(memo)
    twins = {key: twin for key, twin in memo.items() if isinstance(twin, ComponentBase)}
    rewriter = ExpressionReplacementVisitor(twins)
    for owner, root in roots:
        if id(owner) in twins:  # A reference may point outside the model.
            twins[id(owner)].set_value(rewriter.walk_expression(root))
    return copy, twins
