"""Profile intervals, objective profiles and sweeps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Constraint, value

from mpecdemand.common.errors import InputError, listing, silenced, warn
from mpecdemand.common.threads import block_threads
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.estimator import estimate
from mpecdemand.estimators.lookup import open_estimator
from mpecdemand.estimators.refits.chi_squared import ChiSquaredScale, tied_caveat
from mpecdemand.estimators.refits.extremes import Extremes
from mpecdemand.estimators.refits.solved_copy import solved_copy
from mpecdemand.output.reports.plots import plot_sweep
from mpecdemand.output.results.intervals import require_level
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.optimiser import Optimiser

MOST_RESCALINGS, SETTLED = 3, 0.005


@dataclass(frozen=True)
class Sweep:
    """`table` has a row for each value: the objective, whether the solve converged, and the estimates."""

    table: pd.DataFrame
    ceiling: float = np.nan  # For a profile, the objective at the ends of the 95% interval.

    def plot(self, columns: Iterable[str] = ("objective",)) -> Any:
        """Draw the table against the values, and return the matplotlib figure.

        Parameters
        ----------
        columns
            The table's columns to draw, each in a panel.
        """
        return plot_sweep(self.table, list(columns), self.ceiling)


def profile_interval(model: Any, expression: Any, level: float = 0.95, rise: float | None = None) -> pd.Series:
    """The least and greatest values of an expression among points whose objective is within `rise` of the minimum.

    Parameters
    ----------
    model
        An estimator's model. The weights stay those of its last step, and its bounds and constraints all hold.
    expression
        A Pyomo expression, or text such as "sigma[prices]".
    level
        The coverage.
    rise
        By default the chi-squared critical value, under the covariance that the model's `se` names.
    """
    require_level(level)
    if rise is not None and not rise > 0:
        raise InputError(f"rise must be positive, not {rise}.")
    solution, target = solved_copy(model, expression)
    scale, start = ChiSquaredScale(solution), solution.model.values()
    if rise is None:
        if np.isnan(scale.rough_unit):
            raise InputError(f"{scale.caveat} Give rise, the increase in the objective that the interval may allow.")
        for caveat in filter(None, [scale.caveat, tied_caveat(solution.model, [target])]):
            warn(caveat)
    critical = scale.critical(level)
    first = rise or critical * scale.unit()
    extremes, ends = Extremes(solution.model, target, first), []
    for sense in (1, -1):
        allowed, end = first, extremes.end(sense, extremes.minimum + first, start)
        for _ in range(MOST_RESCALINGS if rise is None else 0):
            if np.isnan(end) or abs((wanted := critical * scale.unit()) / allowed - 1) < SETTLED:
                break
            allowed, end = wanted, extremes.end(sense, extremes.minimum + wanted, start)
        if np.isnan(end):
            warn(f"The search for the {'lower' if sense > 0 else 'upper'} end did not converge, so it is NaN.")
        ends.append(end)
    return pd.Series([extremes.estimate, *ends], ["estimate", "lower", "upper"])


def profile(model: Any, expression: Any, values: Iterable[float]) -> Sweep:
    """The least objective with an expression held at each value, under the weights of the last step.

    Parameters
    ----------
    model
        An estimator's model.
    expression
        A Pyomo expression, or text such as "sigma[prices]".
    values
        The values at which to hold it.
    """
    solution, target = solved_copy(model, expression)
    estimator = solution.model.program
    copy, estimated, best = solution.model.root, value(target), solution.model.values()
    objective, rows = active_objective(copy).expr, {}
    scale, least, units = ChiSquaredScale(solution), value(objective), {}
    single = any(target is variable for variable in estimator.parameters)
    ordered = sorted(map(float, values))
    # Walk outward from the estimate, so that each solve starts beside its answer.
    for side in ([v for v in ordered if v >= estimated], [v for v in reversed(ordered) if v < estimated]):
        start = best
        for number in side:
            if single:
                target.fix(number, skip_validation=True)
            else:
                copy.del_component("held")
                copy.add_component("held", Constraint(expr=target == number))
            with block_threads():
                converged = Optimiser(solution.model.reread()).converge_from(start) is not None
            rows[number] = _row(estimator, value(objective), converged)
            if converged:
                start, unit = solution.model.values(), scale.unit()
                units[abs((value(objective) - least) / unit - scale.critical(0.95))] = unit
    ceiling = least + scale.critical(0.95) * (units[min(units)] if units else scale.rough_unit)
    return Sweep(_table(rows, expression if isinstance(expression, str) else str(expression)), ceiling)


def sweep(model: Any, parameter: Any, values: Iterable[float]) -> Sweep:
    """Solve at each value of one number in the model, each solve starting from the last.

    Parameters
    ----------
    model
        An estimator's model.
    parameter
        A mutable Pyomo parameter of that model, or a fixed variable.
    values
        The values that it takes, in order.
    """
    whole = open_estimator(model)
    adjustable = hasattr(parameter, "set_value") and not parameter.is_indexed() and parameter.is_fixed()
    if not adjustable or parameter.is_constant() or parameter.model() is not model.model():
        raise InputError("sweep needs one mutable parameter of this model: pyo.Param(initialize=..., mutable=True).")
    (copy, own), rows = whole.clone_with(parameter), {}
    for number in map(float, values):
        own.set_value(number)
        with silenced():
            solution = estimate(copy.reread())
        fit = solution.results
        prices = {f"shadow_price[{name}]": price for name, price in fit.shadow_prices.items()}
        rows[number] = _row(solution.model.program, fit.objective, fit.converged, fit.params) | prices
    return Sweep(_table(rows, parameter.name))


def _row(estimator: DemandProgram, objective: float, converged: bool, params: Any = None) -> dict[str, Any]:
    numbers = np.append(objective, values_of(estimator.parameters) if params is None else params)
    names = ["objective", *estimator.problem.parameter_names]
    return {"converged": converged, **dict(zip(names, np.where(converged, numbers, np.nan), strict=True))}


def _table(rows: dict[float, dict[str, Any]], name: str) -> pd.DataFrame:
    if not rows:
        raise InputError("Give at least one value.")
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis(name)
    if not table["converged"].all():
        warn(f"The solve did not converge at {listing(table.index[~table['converged']])}. Those rows are NaN.")
    return table
