"""Profile intervals, objective profiles and sweeps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import Constraint, value
from scipy.special import chdtri

from mpecdemand.common.errors import InputError, listing, silenced, warn
from mpecdemand.experiments.baseline import solved_copy
from mpecdemand.kernel.threads import block_threads
from mpecdemand.modeling.estimator import EstimatorModel
from mpecdemand.modeling.open_model import OpenModel
from mpecdemand.modeling.variables import values_of
from mpecdemand.reports.plots import plot_sweep
from mpecdemand.results.intervals import require_level
from mpecdemand.solver.program import Program, active_objective
from mpecdemand.solving.edits import optimising
from mpecdemand.solving.optimiser import Optimiser
from mpecdemand.solving.solve import Solution, solution_of

FAR = 1e3  # In utility. An end beyond this counts as infinite.


@dataclass(frozen=True)
class Sweep:
    """`table` has a row for each value: the objective, whether the solve converged, and the estimates."""

    table: pd.DataFrame
    ceiling: float = np.nan  # For a profile, the objective at the ends of the 95% interval.

    def plot(self, columns: Iterable[str] = ("objective",)) -> Any:
        return plot_sweep(self.table, list(columns), self.ceiling)


def _rise(solution: Solution, level: float, rise: float | None) -> float:
    require_level(level)
    if rise is None:
        unit, caveat = solution.chi_squared_unit()
        if np.isnan(unit):
            raise InputError(f"{caveat} Give rise, the increase in the objective that the interval may allow.")
        if caveat:
            warn(caveat)
        return unit * chdtri(1, 1 - level)
    if not rise > 0:
        raise InputError(f"rise must be positive, not {rise}.")
    return rise


def profile_interval(model: Any, expression: Any, level: float = 0.95, rise: float | None = None) -> pd.Series:
    """The least and greatest values of an expression among points whose objective is within `rise` of the minimum.

    `expression` is a Pyomo expression, or text such as "sigma[prices]". By default `rise` is the chi-squared critical
    value. The weights stay those of the last step, and the model's bounds and constraints all hold.
    """
    solution, target = solved_copy(model, expression)
    copy, rise = solution.model.root, _rise(solution, level, rise)
    objective, estimate, start = active_objective(copy).expr, value(target), solution.model.values()
    if int(active_objective(copy).sense) != 1:
        raise InputError("A profile interval needs an objective that is minimised, such as the estimator's own.")
    copy.add_component("objective ceiling", ceiling := Constraint(expr=objective <= value(objective) + rise))
    solution.model.estimator.model.scaling_factor[ceiling] = 1 / rise
    with optimising(copy, target):
        program = Program(copy, exact_hessian=False)
        size = float(np.abs(program.jacobian_matrix(program.start)[[0]].data).max(initial=0)) or 1.0
    copy.add_component("search range", Constraint(expr=(-FAR, (target - estimate) / size, FAR)))
    ends = []
    for sense in (1, -1):
        with block_threads(), optimising(copy, target, sense):
            outcome = Optimiser(OpenModel(copy), objective_scale=1 / size).converge_from(start)
        if outcome is None:
            warn(f"The search for the {'lower' if sense > 0 else 'upper'} end did not converge, so it is NaN.")
        end = np.nan if outcome is None else value(target)
        ends.append(-sense * np.inf if abs(end - estimate) > 0.99 * FAR * size else end)
    return pd.Series([estimate, *ends], ["estimate", "lower", "upper"])


def profile(model: Any, expression: Any, values: Iterable[float]) -> Sweep:
    """The least objective with an expression held at each value, under the weights of the last step."""
    solution, target = solved_copy(model, expression)
    estimator = solution.model.estimator
    copy, estimate, best = solution.model.root, value(target), solution.model.values()
    objective, rows = active_objective(copy).expr, {}
    ceiling = value(objective) + solution.chi_squared_unit()[0] * chdtri(1, 0.05)
    single = any(target is variable for variable in estimator.parameters)
    ordered = sorted(map(float, values))
    # Walk outward from the estimate, so that each solve starts beside its answer.
    for side in ([v for v in ordered if v >= estimate], [v for v in reversed(ordered) if v < estimate]):
        start = best
        for number in side:
            if single:
                target.fix(number, skip_validation=True)
            else:
                copy.del_component("held")
                copy.add_component("held", Constraint(expr=target == number))
            with block_threads():
                converged = Optimiser(OpenModel(copy)).converge_from(start) is not None
            rows[number] = _row(estimator, value(objective), converged)
            start = solution.model.values() if converged else start
    return Sweep(_table(rows, expression if isinstance(expression, str) else str(expression)), ceiling)


def sweep(model: Any, parameter: Any, values: Iterable[float]) -> Sweep:
    """Solve at each value of a mutable Pyomo parameter (or a fixed variable), each solve starting from the last."""
    whole = OpenModel[Any](model)
    adjustable = hasattr(parameter, "set_value") and not parameter.is_indexed() and parameter.is_fixed()
    if not adjustable or parameter.is_constant() or parameter.model() is not model.model():
        raise InputError("sweep needs one mutable parameter of this model: pyo.Param(initialize=..., mutable=True).")
    (copy, own), rows = whole.copy(parameter), {}
    for number in map(float, values):
        own.set_value(number)
        with silenced():
            solution = solution_of(copy)
        fit = solution.results
        prices = {f"shadow_price[{name}]": price for name, price in fit.shadow_prices.items()}
        rows[number] = _row(solution.model.estimator, fit.objective, fit.converged, fit.params) | prices
    return Sweep(_table(rows, parameter.name))


def _row(estimator: EstimatorModel, objective: float, converged: bool, params: Any = None) -> dict[str, Any]:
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
