"""Constraints and expressions written as text, as in a model file."""

import ast
from typing import Any

from pyomo.core import Constraint, exp, log, sqrt

from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.formulas import arithmetic
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.quantities.quantities import Quantities
from mpecdemand.output.results.hypotheses import parse_comparison

FUNCTIONS = {"exp": exp, "log": log, "sqrt": sqrt}
QUANTITIES = ("mean_own_elasticity", "positive_price_fraction")


def expression_of(estimator: DemandProgram, text: str) -> Any:
    """Return the Pyomo expression that a text such as "sigma[prices] / beta[prices]" stands for."""
    tree = parse_comparison(text, estimator.problem.parameter_names)
    if any(isinstance(node, ast.Compare) for node in ast.walk(tree)):
        raise InputError(f"'{text}' is a comparison. Give an expression, such as 'sigma[prices] / beta[prices]'.")
    return _build(estimator, tree)


def add_constraints(estimator: DemandProgram) -> None:
    """Add the `constraints` option to the estimator's model."""
    model = estimator.model
    for name, text in estimator.options.constraints.items():
        tree = parse_comparison(text, estimator.problem.parameter_names)
        signs = [type(op) for op in tree.ops] if isinstance(tree, ast.Compare) else []
        single = sum(isinstance(node, ast.Compare) for node in ast.walk(tree)) == 1
        if not single or signs not in ([ast.LtE], [ast.GtE], [ast.Eq], [ast.LtE] * 2) or not arithmetic.names_in(tree):
            raise InputError(f"The constraint {name} = '{text}' must compare parameters with one of <=, >= or ==.")
        if not str(name).isidentifier() or hasattr(model, name) or name == "quantities":
            raise InputError(f"'{name}' cannot name a constraint: it is taken, or is not a plain word. Choose another.")
        assert isinstance(tree, ast.Compare)
        sides = [_build(estimator, side) for side in (tree.left, *tree.comparators)]
        if len(sides) == 3 and not all(isinstance(end, float) for end in sides[::2]):
            raise InputError(
                f"In the constraint {name} = '{text}', both ends must be numbers. Or write two constraints."
            )
        relation = tuple(sides) if len(sides) == 3 else arithmetic.OPERATORS[signs[0]](*sides)
        if isinstance(relation, bool):
            raise InputError(f"The constraint {name} = '{text}' does not depend on any parameter. Remove it.")
        model.add_component(name, Constraint(expr=relation, doc=str(text)))


def _build(estimator: DemandProgram, tree: ast.expr) -> Any:
    """Return the Pyomo expression for a parsed text, whose names are parameters or economic quantities."""
    variables = dict(zip(estimator.problem.parameter_names, estimator.parameters, strict=True))

    def lookup(name: str) -> Any:
        if name in variables:
            return variables[name]
        if name in QUANTITIES:
            return getattr(Quantities(estimator.model), name)()
        raise InputError(f"'{name}' is not a parameter or a quantity. {suggestion(name, [*variables, *QUANTITIES])}")

    return arithmetic.evaluate(tree, lookup, FUNCTIONS)
