"""Plots of a fit. Each returns a matplotlib figure, and matplotlib loads only then."""

import io
import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, require_choice, suggestion
from mpecdemand.demand.system import market_codes
from mpecdemand.kernel.tastes import Tastes
from mpecdemand.output.results.results import Results

BLUE, ORANGE, GREY, RED = "#1f5fa8", "#d9730d", "#8a8a8a", "#e0001b"
WIDE_FONTS = "CJK|Hiragino|PingFang|YaHei|Yu Gothic|Malgun|WenQuanYi|Arial Unicode"
MOST_LABELS, MOST_POINTS, TASTE_DRAWS = 40, 4000, 40_000


@cache
def _figure_type() -> type:
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        def _repr_png_(self) -> bytes:
            self.savefig(buffer := io.BytesIO(), format="png", dpi=110)
            return buffer.getvalue()

    return NotebookFigure


def _panels(count: int, height: float = 2.6, across: int = 3) -> tuple[Any, list[Any]]:
    columns = min(count, across)
    rows = math.ceil(count / columns)
    figure = _figure_type()(figsize=(max(6.5, 3.1 * columns), height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _text(label: object) -> str:
    """Dollar signs would start mathematics."""
    return str(label).replace("$", r"\$")


def _label_axis(axis: Any, labels: Any, **style: Any) -> None:
    places = np.arange(0, len(labels), math.ceil(len(labels) / MOST_LABELS))
    axis.set_ticks(places, [_text(labels[k]) for k in places], fontsize=7, **style)


def _estimates(fit: Results, market: object) -> Any:
    """Parameters differ in units, so each has its own axis."""
    shown = fit.params.iloc[:MOST_LABELS]
    figure, axes = _panels(len(shown), height=0.8 if len(shown) > 3 else 1.3)
    for panel, (name, estimate), (lower, upper) in zip(axes, shown.items(), fit.conf_int().to_numpy(), strict=False):
        panel.axvline(0, color=GREY, linewidth=0.8)
        panel.plot([lower, upper], [0, 0], color=BLUE)
        panel.plot(estimate, 0, "o", color=ORANGE if name in fit.flags else BLUE)
        panel.set_title(_text(name) + (f", {fit.flags[name]}" if name in fit.flags else ""), fontsize=9, loc="left")
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.xaxis.get_major_locator().set_params(nbins=3)
    figure.suptitle(
        "Estimates with 95% intervals" + (f" (the first {len(shown)})" if len(shown) < len(fit.params) else "")
    )
    return figure


def _coefficient_draws(fit: Results, tastes: Tastes) -> Array:
    """Demographics from the consumers, with fresh normal draws: quadrature nodes would make a poor histogram."""
    consumers, generator = fit.problem.population.consumers, np.random.default_rng(0)
    weights = consumers.weights.clip(0)
    variables = consumers.variables[:, generator.choice(len(weights), TASTE_DRAWS, p=weights / weights.sum())]
    variables[: fit.problem.taste_model.n_nodes] = generator.standard_normal(
        (fit.problem.taste_model.n_nodes, TASTE_DRAWS)
    )
    return tastes.coefficients(fit.demand.theta, variables[None])[0]


def _tastes(fit: Results, market: object) -> Any:
    columns, tastes = fit.problem.taste_model.columns, fit.problem.tastes
    figure, axes = _panels(len(columns), across=2 if len(columns) == 4 else 3)
    for k, (panel, column, draws) in enumerate(zip(axes, columns, _coefficient_draws(fit, tastes), strict=True)):
        name = f"beta[{column.name}]"
        draws = draws + (0 if tastes.signs[k] else fit.params.get(name, 0.0))
        low, high = np.quantile(draws, [0.01, 0.99])
        if high > low:
            panel.hist(draws, bins=60, range=(low, high), density=True, color=BLUE)
        else:
            panel.axvline(low, color=BLUE)
        panel.set_title(
            _text(column.name) + ("" if name in fit.params or tastes.signs[k] else " (less its mean)"), fontsize=10
        )
        panel.set_yticks([])
    figure.suptitle("Each random coefficient, from its 1st to its 99th percentile")
    return figure


def _elasticities(fit: Results, market: object) -> Any:
    """Products are grouped by nest or by firm. Cross elasticities span decades, so their scale is logarithmic."""
    from matplotlib.colors import LogNorm

    table, spec = fit.problem.table, fit.problem.spec
    market = table.markets.levels[-1] if market is None else market
    matrix, (code,) = fit.elasticities(market), market_codes(table, [market])
    by = next((name for name in (*spec.nest[:1], spec.firm) if table.has(name)), None)
    groups = None if by is None else table.labels(by).values[table.starts[code] : table.starts[code + 1]]
    order = np.arange(len(matrix)) if groups is None else np.argsort(groups, kind="stable")
    values, own = matrix.to_numpy()[np.ix_(order, order)], np.eye(len(matrix), dtype=bool)
    figure, (panel,) = _panels(1, height=6.4)
    wrong, positive = np.where(own, values > 0, values < 0), ~own & (values > 0)
    if positive.any():
        low, high = np.quantile(values[positive], [0.02, 1])
        scale = LogNorm(min(low, high / 2), high)
        image = panel.imshow(np.ma.masked_array(values, ~positive), cmap="Blues", norm=scale, interpolation="nearest")
        figure.colorbar(image, ax=panel, shrink=0.6, label="cross elasticity", extend="min")
    if (own & ~wrong).any():
        image = panel.imshow(
            np.ma.masked_array(values, ~own | wrong), cmap=_palette("#7a3b00", "#f6b26b"), interpolation="nearest"
        )
        figure.colorbar(image, ax=panel, shrink=0.6, label="own elasticity")
    panel.imshow(np.ma.masked_array(values, ~wrong), cmap=_palette(RED, RED), interpolation="nearest")
    for axis, style in ((panel.xaxis, {"rotation": 90}), (panel.yaxis, {})):
        _label_axis(axis, matrix.index[order], **style)
    if groups is not None:
        edges = np.flatnonzero(np.append(True, groups[order][1:] != groups[order][:-1]))
        sizes = np.diff(np.append(edges, len(order)))
        for edge in edges[1:]:
            panel.axhline(edge - 0.5, color="black", linewidth=0.3)
            panel.axvline(edge - 0.5, color="black", linewidth=0.3)
        if len(order) > MOST_LABELS:
            wide = sizes * 60 >= len(order)
            for axis, style in ((panel.xaxis, {"rotation": 90}), (panel.yaxis, {})):
                axis.set_ticks(
                    (edges + (sizes - 1) / 2)[wide], map(_text, groups[order][edges[wide]]), fontsize=7, **style
                )
    grouped = f", by {_text(by)}" if by else ""
    signs = f"\nRed: {wrong.sum():,} with the wrong sign" if wrong.any() else ""
    panel.set(
        xlabel=f"whose price{grouped}",
        ylabel="whose sales",
        title=f"Price elasticities in market {_text(market)}{signs}",
    )
    figure.set_figwidth(8.5)
    return figure


def _palette(*colours: str) -> Any:
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("", colours)


def _progress(fit: Results, market: object) -> Any:
    history = fit.tables["iterations"]
    figure, axes = _panels(3)
    for panel, column in zip(axes, ("objective", "infeasibility", "gradient"), strict=True):
        for _, solve in history.groupby("solve"):
            panel.semilogy(solve.index, solve[column].abs().clip(lower=1e-16), ".-", color=BLUE)
        panel.set(title=column, xlabel="iteration, over all solves")
        panel.xaxis.get_major_locator().set_params(integer=True)
    figure.suptitle("Solver progress")
    return figure


def _bounds(fit: Results, market: object) -> Any:
    figure, (left, right) = _panels(2, height=3.6)
    table = fit.tables["utility_bounds"]
    table = table.iloc[:: math.ceil(len(table) / MOST_POINTS)]
    for column, colour in (("lower", ORANGE), ("upper", BLUE)):
        left.plot(table["fitted"], table[column], ".", color=colour, markersize=2, alpha=0.5, label=f"{column} bound")
    left.axline((table["fitted"].mean(),) * 2, slope=1, color="black", linewidth=0.8)
    left.set(xlabel="fitted mean utility", title="Bounds on each row's mean utility")
    left.legend(markerscale=5, frameon=False)
    cubes = fit.tables["binding_cubes"]
    bottom: Any = 0
    for side, colour in (("lower", ORANGE), ("upper", BLUE)):
        heights = (cubes["contribution"] * (cubes["side"] == side)).groupby(cubes["r"]).sum() / cubes[
            "contribution"
        ].sum()
        right.bar(heights.index, heights, bottom=bottom, color=colour)
        bottom = heights
    right.set(xlabel="grid r", ylabel="fraction of the criterion", title="Where the inequalities bind")
    figure.set_figwidth(9)
    return figure


def _factors(fit: Results, market: object) -> Any:
    figure, (factors, loadings, scree) = _panels(3, height=2.6, across=1)
    for panel, key, style in ((factors, "factors", ".-"), (loadings, "loadings", "o")):
        table = fit.tables[key]
        for name in table:
            panel.plot(table[name].to_numpy(), style, markersize=4, label=name)
        _label_axis(panel.xaxis, table.index, rotation=90)
        panel.set_title(f"{key.capitalize()}, by {'market' if key == 'factors' else 'product'}")
    if fit.tables["factors"].shape[1] > 1:
        factors.legend(frameon=False)
    values = fit.tables["residual_eigenvalues"]["eigenvalue"].head(15)
    scree.bar(values.index, values, color=BLUE)
    scree.set(title="Eigenvalues left in the residuals", xticks=values.index)
    figure.set_figwidth(8.5)
    return figure


PLOTS: dict[str, Callable[[Results, object], Any]] = {
    "estimates": _estimates,
    "tastes": _tastes,
    "elasticities": _elasticities,
    "progress": _progress,
    "bounds": _bounds,
    "factors": _factors,
}


def available_plots(fit: Results) -> list[str]:
    problem = fit.problem
    applies = {
        "estimates": True,
        "tastes": bool(problem.tastes.n_tastes),
        "elasticities": problem.uses(problem.spec.price),
        "progress": fit.statistics.get("iterations", 0) > 0,
        "bounds": fit.method == "bounds",
        "factors": fit.method == "lsmd" and fit.options["factors"] > 0,
    }
    return [kind for kind in PLOTS if applies[kind]]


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
    if kind not in (available := available_plots(fit)):
        raise InputError(f"This fit has nothing to draw as '{kind}'. It has: {', '.join(available)}.")
    return _with_fonts(PLOTS[kind](fit, market))


def _with_fonts(figure: Any) -> Any:
    """matplotlib's own font has no Chinese, Japanese or Korean, so such labels fall back on any installed that has."""
    from matplotlib import font_manager, text

    if labels := [own for own in figure.findobj(text.Text) if max(own.get_text(), default="") >= "\u2e80"]:
        for path in (path for path in font_manager.findSystemFonts() if "CJK" in path):
            font_manager.fontManager.addfont(path)  # Its list may be older than the font.
        names = {font.name for font in font_manager.fontManager.ttflist if re.search(WIDE_FONTS, font.name)}
        for label in labels:
            label.set_fontfamily([*label.get_fontfamily(), *sorted(names)])
    return figure


def plot_sweep(table: pd.DataFrame, columns: list[str], ceiling: float) -> Any:
    for unknown in set(columns) - set(table):
        raise InputError(f"The table has no column '{unknown}'. {suggestion(unknown, table.columns)}")
    figure, axes = _panels(len(columns), height=3.2)
    for panel, column in zip(axes, columns, strict=True):
        panel.plot(table.index, table[column], ".-", color=BLUE)
        panel.set(xlabel=_text(table.index.name), ylabel=_text(column))
        if column == "objective" and np.isfinite(ceiling):
            panel.axhline(ceiling, color=ORANGE, linestyle="--", label="95% ceiling")
            panel.legend(frameon=False)
    return figure
