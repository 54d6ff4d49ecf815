"""`plot`, which chooses among the plots of a fit, and the plot of a sweep. Each returns a matplotlib figure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, require_choice, suggestion
from mpecdemand.output.reports.diagnostic_plots import plot_bounds, plot_factors, plot_progress
from mpecdemand.output.reports.elasticity_plot import plot_elasticities
from mpecdemand.output.reports.figures import BLUE, ORANGE, add_cjk_fonts, literal, panels
from mpecdemand.output.reports.parameter_plots import plot_estimates, plot_tastes
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.results import Results


@dataclass(frozen=True)
class PlotKind:
    """One kind of plot. `applies` says whether a fit has it, and `draw` takes the fit, and a market if `by_market`."""

    draw: Callable[..., Any]
    applies: Callable[[Results], bool]
    by_market: bool = False


PLOTS = {
    "estimates": PlotKind(plot_estimates, lambda fit: True),
    "tastes": PlotKind(plot_tastes, lambda fit: fit.problem.tastes.n_tastes > 0),
    "elasticities": PlotKind(plot_elasticities, lambda fit: fit.problem.uses(fit.problem.spec.price), by_market=True),
    "progress": PlotKind(plot_progress, lambda fit: fit.statistics.get("iterations", 0) > 0),
    "bounds": PlotKind(plot_bounds, lambda fit: traits_of(fit.method).uses_inequalities),
    "factors": PlotKind(plot_factors, lambda fit: traits_of(fit.method).has_factors and fit.options["factors"] > 0),
}


def available_plots(fit: Results) -> list[str]:
    """Return the names of the kinds of plot that can be drawn for this fit."""
    return [name for name, kind in PLOTS.items() if kind.applies(fit)]


def plot(fit: Results, kind: str = "estimates", market: object = None) -> Any:
    """Draw a fit, and return the matplotlib figure.

    Parameters
    ----------
    fit
        A fit from any estimator.
    kind
        "estimates", "tastes", "elasticities", "progress", "bounds" or "factors".
    market
        The market whose elasticities are drawn. By default the last.
    """
    require_choice("kind", kind, PLOTS)
    chosen = PLOTS[kind]
    if not chosen.applies(fit):
        raise InputError(f"This fit has nothing to draw as '{kind}'. It has: {', '.join(available_plots(fit))}.")
    figure = chosen.draw(fit, market) if chosen.by_market else chosen.draw(fit)
    add_cjk_fonts(figure)
    return figure


def plot_sweep(table: pd.DataFrame, columns: list[str], ceiling: float) -> Any:
    """Return a figure with a panel for each of `columns`, drawn against the index of a sweep's table.

    If `ceiling` is finite, the objective's panel shows it as a line. The 95% interval is where the objective is lower.
    """
    unknown = [column for column in columns if column not in table]
    if unknown:
        raise InputError(f"The table has no column '{unknown[0]}'. {suggestion(unknown[0], table.columns)}")
    figure, axes = panels(len(columns), height=3.2)
    for panel, column in zip(axes, columns, strict=True):
        panel.plot(table.index, table[column], ".-", color=BLUE)
        panel.set(xlabel=literal(table.index.name), ylabel=literal(column))
        if column == "objective" and np.isfinite(ceiling):
            panel.axhline(ceiling, color=ORANGE, linestyle="--", label="95% ceiling")
            panel.legend(frameon=False)
    return figure
