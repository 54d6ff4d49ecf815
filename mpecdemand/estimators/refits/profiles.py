"""How a fit changes as one quantity moves: profile intervals, profiles of the objective, and sweeps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import value

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing, silenced, warn
from mpecdemand.common.threads import block_threads
from mpecdemand.estimators.demand_program import DemandProgram
from mpecdemand.estimators.estimator import estimate
from mpecdemand.estimators.extremes import LOWER_END, UPPER_END, constrained
from mpecdemand.estimators.lookup import open_estimator
from mpecdemand.estimators.refits.chi_squared import ChiSquaredScale, tied_caveat
from mpecdemand.estimators.refits.level_set import LevelSet
from mpecdemand.estimators.refits.solved_copy import solved_copy
from mpecdemand.output.reports.plots import plot_sweep
from mpecdemand.output.results.intervals import require_level
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.optimiser import Optimiser

# The rise that an end is allowed depends on the direction in which the end lies, so the two are found in turn. That
# direction changes little from one round to the next, and each round costs a solve, so there are few.
MOST_RESCALINGS = 3
# The rounds stop when the rise changes by less than this fraction. Under a quadratic criterion, that moves the end by
# half as large a fraction of its distance from the estimate.
SETTLED_RISE = 0.005
# The level of the interval whose ceiling a profile's plot shows.
PLOTTED_LEVEL = 0.95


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
    scale = ChiSquaredScale(solution)
    start = solution.model.values()
    if rise is None:
        if np.isnan(scale.rough_unit):
            raise InputError(f"{scale.caveat} Give rise, the increase in the objective that the interval may allow.")
        for caveat in (scale.caveat, tied_caveat(solution.model, [target])):
            if caveat:
                warn(caveat)
    critical = scale.critical(level)
    level_set = LevelSet(solution.model, target, rise or critical * scale.unit())
    interval = {"estimate": level_set.target.estimate}
    for name, sense in (("lower", LOWER_END), ("upper", UPPER_END)):
        if rise is None:
            interval[name] = _end_at_critical_value(level_set, sense, start, scale, critical)
        else:
            interval[name] = level_set.end(sense, level_set.minimum + rise, start)
        if np.isnan(interval[name]):
            warn(f"The search for the {name} end did not converge, so it is NaN.")
    return pd.Series(interval)


def _end_at_critical_value(
    level_set: LevelSet, sense: int, start: Array, scale: ChiSquaredScale, critical: float
) -> float:
    """Return the end at which the rise in the objective, as a chi-squared statistic, equals the critical value."""
    rise = level_set.typical_rise
    end = level_set.end(sense, level_set.minimum + rise, start)
    for _ in range(MOST_RESCALINGS):
        if np.isnan(end):
            break
        wanted = critical * scale.unit()  # The model is at the end just found, so this is the unit in its direction.
        if abs(wanted / rise - 1) < SETTLED_RISE:
            break
        rise = wanted
        end = level_set.end(sense, level_set.minimum + rise, start)
    return end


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
    copy = solution.model
    estimated = value(target)
    best = copy.values()
    objective = active_objective(copy.root).expr
    least = value(objective)
    scale = ChiSquaredScale(solution)
    critical = scale.critical(PLOTTED_LEVEL)

    ordered = sorted(map(float, values))
    above = [number for number in ordered if number >= estimated]
    below = [number for number in reversed(ordered) if number < estimated]
    rows = {}
    units_by_miss = {}  # Each solve's chi-squared unit, by how far its statistic is from the critical value.
    # Walk outward from the estimate, so that each solve starts beside its answer.
    for side in (above, below):
        start = best
        for number in side:
            converged = _solve_holding(copy, target, number, start)
            rows[number] = _row(copy.program, value(objective), values_of(copy.program.parameters), converged)
            if converged:
                start = copy.values()
                unit = scale.unit()
                units_by_miss[abs((value(objective) - least) / unit - critical)] = unit
    unit_at_end = units_by_miss[min(units_by_miss)] if units_by_miss else scale.rough_unit
    return Sweep(_table(rows, str(expression)), least + critical * unit_at_end)


def _solve_holding(model: OpenModel[DemandProgram], target: Any, number: float, start: Array) -> bool:
    """Solve a copy with an expression held at a number, and say whether that converged.

    A single parameter is fixed, and stays so. That lets a profile go outside the parameter's bounds.
    """
    with block_threads():
        if any(target is parameter for parameter in model.program.parameters):
            target.fix(number, skip_validation=True)
            return Optimiser(model.reread()).converge_from(start) is not None
        with constrained(model, "held", target == number) as held:
            return Optimiser(held).converge_from(start) is not None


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
    opened = open_estimator(model)
    adjustable = hasattr(parameter, "set_value") and not parameter.is_indexed() and parameter.is_fixed()
    if not adjustable or parameter.is_constant() or parameter.model() is not model.model():
        raise InputError("sweep needs one mutable parameter of this model: pyo.Param(initialize=..., mutable=True).")
    copy, swept = opened.clone_with(parameter)
    rows = {}
    for number in map(float, values):
        swept.set_value(number)
        with silenced():
            fit = estimate(copy.reread()).results
        prices = {f"shadow_price[{name}]": price for name, price in fit.shadow_prices.items()}
        rows[number] = _row(copy.program, fit.objective, fit.params.to_numpy(), fit.converged) | prices
    return Sweep(_table(rows, parameter.name))


def _row(program: DemandProgram, objective: float, parameters: Array, converged: bool) -> dict[str, Any]:
    """Return one row of a sweep's table, with NaN for the numbers of a solve that did not converge."""
    names = ["objective", *program.problem.parameter_names]
    numbers = np.where(converged, np.append(objective, parameters), np.nan)
    return {"converged": converged, **dict(zip(names, numbers, strict=True))}


def _table(rows: dict[float, dict[str, Any]], name: str) -> pd.DataFrame:
    """Return the rows as a table in the order of their values, and warn of any that did not converge."""
    if not rows:
        raise InputError("Give at least one value.")
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis(name)
    if not table["converged"].all():
        warn(f"The solve did not converge at {listing(table.index[~table['converged']])}. Those rows are NaN.")
    return table
