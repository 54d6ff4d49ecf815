"""`calibrate`: solve from several starts, check that the targets pin the parameters down, and report the misfit."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError, listing, warn
from mpecdemand.common.help import with_parameters
from mpecdemand.common.linear_algebra import regress
from mpecdemand.common.threads import block_threads
from mpecdemand.data.problem.problem import Problem, require_problem
from mpecdemand.demand.approximation.equation import Equation, stack
from mpecdemand.estimators.calibration.model import Calibration
from mpecdemand.inference.covariance import Sensitivity
from mpecdemand.output.results.descriptions import describe_model
from mpecdemand.output.results.results import Results, RowValues, labelled
from mpecdemand.solver.bridge.ipopt import solve_model
from mpecdemand.solver.bridge.optimality import Point
from mpecdemand.solver.components.variables import limits_of, set_values, values_of

EXACT, LARGE_MISFIT, APART = 1e-6, 0.1, 1e-3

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
    given = {"margins": margins, "own_elasticities": own_elasticities, "diversions": diversions}
    return Calibration(problem, given | {"market_elasticity": market_elasticity}, bounds).model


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
    given = margins, own_elasticities, diversions, market_elasticity
    if not hasattr(problem, "calibration"):
        problem = calibration_model(problem, *given, bounds=bounds)
    elif any(own is not None for own in (*given, bounds)):
        raise InputError("The model has its targets already. Give them, and any bounds, to calibration_model.")
    own: Calibration = problem.calibration
    free = [own.problem.parameter_names[p] for p in own.places if not own.parameters[p].fixed]
    if not own.targets:
        raise InputError(
            f"There are no targets for {listing(free)}. Give margins, own_elasticities, diversions or "
            "market_elasticity."
        )
    with block_threads():
        return _results(own, *_solve(own, problem))


def _solve(own: Calibration, model: Any) -> tuple[Point, list[Array]]:
    """The best point, which the model then holds, and any others that fit as well."""
    found = []
    for start in [values_of(own.inputs), *list(own.starts())[1:]]:
        with suppress(NumericalError):
            set_values(own.inputs, start)
            own.evaluator.warm_start.clear()
            own.refresh()
            point = solve_model(model, {"mu_init": 1e-6, "max_iter": 150, "tol": 1e-12}, objective_scale=100.0).point
            found += [(point.objective, point, values_of(own.inputs))] if point.optimal else []
    if not found:
        raise NumericalError(
            "The calibration converged from no start. Check that the targets agree, or fix a taste with bounds."
        )
    least, point, best = min(found, key=lambda entry: entry[0])
    point.program.load(point.x)
    units = own.problem.units[own.places]
    tied = [values for height, _, values in found if height <= least * (1 + EXACT) + EXACT**2]
    return point, [values for values in tied if (np.abs(values - best) > APART * (units + np.abs(best))).any()]


def _results(own: Calibration, point: Point, others: list[Array]) -> Results:
    problem, names, (lower, upper) = own.problem, own.problem.parameter_names, limits_of(own.inputs)
    places = np.array([point.program.place(variable) for variable in own.inputs], dtype=int)
    free, fitted = [p for p, at in zip(own.places, places, strict=True) if at >= 0], values_of(own.fitted)
    slopes, misfit = own.slopes(), fitted / own.observed - 1
    moves = point.tangents(places[places >= 0], point.equalities | point.binding)[places] * (places >= 0)[:, None]
    sensitivity = Sensitivity.of(
        slopes,
        np.linalg.qr(moves)[0][:, : np.linalg.matrix_rank(moves) if moves.size else 0]
        * problem.units[own.places, None],
    )
    n_equalities = sum(row.equality for row in point.program.constraints)
    if len(lost := sensitivity.unidentified) or len(misfit) < len(free) - n_equalities:
        raise InputError(
            f"The {len(misfit)} target(s) do not pin down "
            f"{listing(names[p] for p in ([own.places[q] for q in lost] or free))}. "
            "Add targets that say something new (in a logit, one firm's margins all say the same), or fix some "
            "parameters with bounds."
        )
    stopped = [names[p] for p, at in zip(own.places, places, strict=True) if at >= 0 and point.at_bound[at]]
    labels = [(targets.kind, label) for targets in own.targets for label in targets.labels]
    worst, notes = int(np.abs(misfit).argmax()), []
    nearest = f"{' of '.join(labels[worst])} is {fitted[worst]:.4g}, against {own.observed[worst]:.4g}"
    if len(misfit) <= len(free) - n_equalities and abs(misfit[worst]) > EXACT:
        held = f", with {listing(stopped)} at a bound" if stopped else ""
        raise InputError(
            f"No parameters meet these targets. At the nearest{held}, {nearest}. Check them, or change the model."
        )
    if abs(misfit[worst]) > LARGE_MISFIT:
        notes.append(f"The targets disagree with this model: at the best fit, {nearest}.")
    if others:
        other = listing(f"{names[p]} = {value:.4g}" for p, value in zip(own.places, others[0], strict=True))
        notes.append(f"Other parameters meet the targets as well: {other}. Add a target, or a bound, to choose.")
    values = values_of(own.parameters)
    if len(problem.spec.nest) == 2:
        equation = Equation(problem, problem.shares)
        delta = equation.log_odds - stack(equation.mean_terms())[:, problem.n_beta :] @ values[problem.theta]
    else:
        delta = own.evaluator.at(own.utilities).value
    residuals = problem.effects.absorb(delta - problem.x @ values[: problem.n_beta])
    values[own.unused] = regress(problem.absorbed_x[:, own.unused], residuals)
    flags = {
        name: "calibrated" if p in free else "least squares" if p in own.unused else "fixed"
        for p, name in enumerate(names)
    }
    flags |= {
        names[p]: f"at {'lower' if values[p] - a < b - values[p] else 'upper'} bound"
        for p, a, b in zip(own.places, lower, upper, strict=True)
        if names[p] in stopped
    }
    table = pd.DataFrame(
        {"target": own.observed, "fitted": fitted, "misfit_percent": 100 * misfit.round(9)},
        pd.MultiIndex.from_tuples(labels, names=["kind", "of"]),
    )
    for note in notes:
        warn(note)
    exact = "met exactly" if abs(misfit[worst]) <= EXACT else "matched by least squares in relative errors"
    return Results(
        "calibrate",
        problem,
        *labelled(names, values, np.zeros((len(names),) * 2), flags),
        float(misfit @ misfit),
        True,
        RowValues(problem.shares, residuals - problem.absorbed_x[:, own.unused] @ values[own.unused], delta),
        own.options,
        flags,
        describe_model(problem) | {"Targets": f"{len(misfit)} for {len(free)} parameter(s), {exact}"},
        tables={"targets": table},
        notes=notes,
    )
