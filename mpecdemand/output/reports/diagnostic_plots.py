"""Plots of how a fit was made: the solver's progress, the bounds on mean utility, and the interactive effects."""

import math
from typing import Any

import pandas as pd

from mpecdemand.output.reports.figures import BLUE, ORANGE, label_axis, panels
from mpecdemand.output.results.results import Results

# A logarithmic axis cannot show zero, so anything smaller is drawn at about the precision of a float.
SMALLEST_SHOWN = 1e-16

# A scatter plot takes evenly spaced rows beyond this many, since more points would only cover each other.
MOST_POINTS = 4000

# A factor that was left out would show among the largest eigenvalues, so the rest are not drawn.
MOST_EIGENVALUES = 15

SIDE_COLOURS = {"lower": ORANGE, "upper": BLUE}


def plot_progress(fit: Results) -> Any:
    """Return a figure of the objective, the infeasibility and the gradient by iteration, with a line for each solve."""
    history = fit.tables["iterations"]
    figure, axes = panels(3)
    for panel, column in zip(axes, ("objective", "infeasibility", "gradient"), strict=True):
        for _, solve in history.groupby("solve"):
            panel.semilogy(solve.index, solve[column].abs().clip(lower=SMALLEST_SHOWN), ".-", color=BLUE)
        panel.set(title=column, xlabel="iteration, over all solves")
        panel.xaxis.get_major_locator().set_params(integer=True)
    figure.suptitle("Solver progress")
    return figure


def plot_bounds(fit: Results) -> Any:
    """Return a figure of each row's bounds on mean utility, beside the sizes of cube at which the inequalities bind."""
    figure, (left, right) = panels(2, height=3.6)
    _draw_utility_bounds(left, fit.tables["utility_bounds"])
    _draw_binding_cubes(right, fit.tables["binding_cubes"])
    figure.set_figwidth(9)
    return figure


def plot_factors(fit: Results) -> Any:
    """Return a figure of the factors by market, their loadings by product, and the residuals' largest eigenvalues."""
    figure, (top, middle, bottom) = panels(3, across=1)
    _draw_columns(top, fit.tables["factors"], ".-", "Factors, by market")
    if fit.tables["factors"].shape[1] > 1:
        top.legend(frameon=False)
    _draw_columns(middle, fit.tables["loadings"], "o", "Loadings, by product")
    eigenvalues = fit.tables["residual_eigenvalues"]["eigenvalue"].head(MOST_EIGENVALUES)
    bottom.bar(eigenvalues.index, eigenvalues, color=BLUE)
    bottom.set(title="Eigenvalues left in the residuals", xticks=eigenvalues.index)
    figure.set_figwidth(8.5)
    return figure


def _draw_utility_bounds(panel: Any, bounds: pd.DataFrame) -> None:
    """Draw the lower and the upper bounds against the fitted mean utility, with the line on which they equal it."""
    shown = bounds.iloc[:: math.ceil(len(bounds) / MOST_POINTS)]
    for side, colour in SIDE_COLOURS.items():
        panel.plot(shown["fitted"], shown[side], ".", color=colour, markersize=2, alpha=0.5, label=f"{side} bound")
    centre = shown["fitted"].mean()
    panel.axline((centre, centre), slope=1, color="black", linewidth=0.8)
    panel.set(xlabel="fitted mean utility", title="Bounds on each row's mean utility")
    panel.legend(markerscale=5, frameon=False)


def _draw_binding_cubes(panel: Any, cubes: pd.DataFrame) -> None:
    """Draw the fraction of the criterion that comes from each grid of cubes, as bars stacked by side."""
    total = cubes["contribution"].sum()
    stacked: Any = 0
    for side, colour in SIDE_COLOURS.items():
        contributions = cubes["contribution"] * (cubes["side"] == side)
        fractions = contributions.groupby(cubes["r"]).sum() / total
        panel.bar(fractions.index, fractions, bottom=stacked, color=colour)
        stacked = stacked + fractions
    panel.set(xlabel="grid r", ylabel="fraction of the criterion", title="Where the inequalities bind")


def _draw_columns(panel: Any, table: pd.DataFrame, style: str, title: str) -> None:
    """Draw each column of a table against its row labels, in a matplotlib format such as "o"."""
    for name in table:
        panel.plot(table[name].to_numpy(), style, markersize=4, label=name)
    label_axis(panel.xaxis, table.index, rotation=90)
    panel.set_title(title)
