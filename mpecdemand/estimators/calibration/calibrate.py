"""`calibrate` and `calibration_model`: demand from a few known numbers, with no instruments."""

from collections.abc import Mapping
from typing import Any

from mpecdemand.common.errors import InputError, NumericalError, listing
from mpecdemand.common.help import with_parameters
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, require_problem
from mpecdemand.estimators.calibration.model import Calibration
from mpecdemand.estimators.calibration.results import no_start_converged
from mpecdemand.output.results.results import Results
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.solve import solve_program

# Adds to a public function's docstring the description of each of these arguments.
described = with_parameters(
    problem="The demand model, which needs no instruments. `calibrate` also takes a model from `calibration_model`.",
    margins="(price - cost) / price, by product or by (market, product).",
    own_elasticities="Likewise.",
    diversions="By (from, to) or (market, from, to). To 'outside' is to the outside good.",
    market_elasticity="Of total inside sales: one number, or one for each market.",
    bounds="[low, high] by parameter name. Equal ends fix it.",
)


@described
def calibration_model(
    problem: Problem,
    margins: Any = None,
    own_elasticities: Any = None,
    diversions: Any = None,
    market_elasticity: Any = None,
    *,
    bounds: Mapping[str, Any] | None = None,
) -> Any:
    """A calibration as a Pyomo model. Change it as you like, then give it to `calibrate`."""
    require_problem(problem)
    targets = {
        "margins": margins,
        "own_elasticities": own_elasticities,
        "diversions": diversions,
        "market_elasticity": market_elasticity,
    }
    return Calibration(problem, targets, bounds).build("calibration")


@described
def calibrate(
    problem: Any,
    margins: Any = None,
    own_elasticities: Any = None,
    diversions: Any = None,
    market_elasticity: Any = None,
    *,
    bounds: Mapping[str, Any] | None = None,
) -> Results:
    """Choose the price coefficient and tastes to match a few known numbers. The result has no standard errors."""
    given = (margins, own_elasticities, diversions, market_elasticity)
    if not hasattr(problem, Calibration.attribute):
        model = calibration_model(problem, *given, bounds=bounds)
    elif all(argument is None for argument in (*given, bounds)):
        model = problem
    else:
        raise InputError("The model has its targets already. Give them, and any bounds, to calibration_model.")
    calibration: Calibration = model.calibration
    _require_targets(calibration)
    calibration.last_solve = None  # The first start is the model's values, however it came by them.
    try:
        solution = solve_program(OpenModel(model, calibration))
    except NumericalError as error:
        raise no_start_converged() from error
    with block_threads():
        return calibration.infer(solution)


def _require_targets(calibration: Calibration) -> None:
    if not calibration.targets:
        unknowns = [calibration.unknowns[p] for p in calibration.matched]
        free = listing(unknown.name for unknown in unknowns if not unknown.variable.fixed)
        raise InputError(
            f"There are no targets for {free}. Give margins, own_elasticities, diversions or market_elasticity."
        )
