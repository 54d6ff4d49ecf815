"""Small models for the bridge's tests."""

import pyomo.environ as pyo
import pytest

from mpecdemand.solver.bridge import ipopt
from mpecdemand.solver.plugin import NAME


def model_of(start, objective=None, rows=None, bounds=(None, None), sense=pyo.minimize):
    """Return a model with variables `x` at `start`, an objective `cost` and a list of constraints `rows`.

    `objective` and `rows` are functions of the variables. `bounds` is one pair, or a list of them.
    """
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(start)), bounds=lambda _, k: bounds[k] if isinstance(bounds, list) else bounds)
    for variable, number in zip(model.x.values(), start, strict=True):
        variable.set_value(number, skip_validation=True)
    if objective is not None:
        model.cost = pyo.Objective(expr=objective(*model.x.values()), sense=sense)
    model.rows = pyo.ConstraintList()
    for row in rows(*model.x.values()) if rows else []:
        model.rows.add(row)
    return model


def with_suffixes(block):
    """Give the block the three import suffixes that a solve fills, and return it."""
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        block.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return block


def solved(model, **keywords):
    """Solve the model with the registered solver, require an optimal answer, and return the model."""
    pyo.assert_optimal_termination(pyo.SolverFactory(NAME).solve(model, **keywords))
    return model


def values(model):
    """Return the values of the model's variables `x`."""
    return [variable.value for variable in model.x.values()]


@pytest.fixture(params=["cyipopt", "native"])
def either_interface(request, monkeypatch):
    """Run a test through cyipopt, as small models are, and again through IPOPT's C interface, as large ones are."""
    if request.param == "native":
        monkeypatch.setattr(ipopt, "MANY_ENTRIES", 0)
