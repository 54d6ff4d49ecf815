"""Finding the estimator in a user's model."""

from typing import Any

from mpecdemand.common.errors import InputError, listing
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.solver.open_model import OpenModel, programs_in


def open_estimator(model: Any) -> OpenModel[DemandProgram]:
    """Return a model with its estimator, which may ride on the model itself or on one of its blocks."""
    found = programs_in(model, DemandProgram)  # type: ignore[type-abstract]
    if len(found) > 1:
        raise InputError(
            f"The model holds several estimators ({listing(program.model.name for program in found)}), and a fit "
            "describes one. Give one of those blocks, or solve them together with SolverFactory('mpecdemand_ipopt')."
        )
    if not found:
        raise InputError(
            "This needs a model from mpec_model, bounds_model or lsmd_model, or one that has it as an active block. "
            "Solve any other Pyomo model with SolverFactory('mpecdemand_ipopt')."
        )
    return OpenModel(model, found[0])
