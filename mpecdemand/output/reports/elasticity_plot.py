"""The heat map of one market's price elasticities."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.demand.system import market_codes
from mpecdemand.output.reports.figures import LABEL_SIZE, MOST_LABELS, RED, label_axis, literal, panels
from mpecdemand.output.results.results import Results

# Own elasticities run from dark to light brown, to stand apart from the blue of the cross elasticities.
OWN_COLOURS = ("#7a3b00", "#f6b26b")

# The colour scale starts at this quantile of the cross elasticities, so that a few tiny ones do not use most of it.
LOWEST_QUANTILE = 0.02

# A group is named on the axes only if it has at least one in this many of the products, or names would overlap.
NARROWEST_NAMED_GROUP = 60


def plot_elasticities(fit: Results, market: object = None) -> Any:
    """Return a figure of the elasticities in `market`, by default the last, with products grouped by nest or firm.

    A row is the product whose sales respond, and a column is the one whose price changes.
    """
    table, spec = fit.problem.table, fit.problem.spec
    if market is None:
        market = table.markets.levels[-1]
    elasticities = fit.elasticities(market)
    grouping = next((name for name in (*spec.nest[:1], spec.firm) if table.has(name)), None)
    groups = None
    if grouping is not None:
        (code,) = market_codes(table, [market])
        groups = table.labels(grouping).values[table.starts[code] : table.starts[code + 1]]
        order = np.argsort(groups, kind="stable")
        elasticities, groups = elasticities.iloc[order, order], groups[order]

    figure, (panel,) = panels(1, height=6.4)
    n_wrong = _draw_cells(panel, elasticities.to_numpy())
    label_axis(panel.xaxis, elasticities.index, rotation=90)
    label_axis(panel.yaxis, elasticities.index)
    if groups is not None:
        _mark_groups(panel, groups)
    title = f"Price elasticities in market {literal(market)}"
    if n_wrong:
        title += f"\nRed: {n_wrong:,} with the wrong sign"
    xlabel = f"whose price, by {literal(grouping)}" if grouping else "whose price"
    panel.set(xlabel=xlabel, ylabel="whose sales", title=title)
    figure.set_figwidth(8.5)
    return figure


def _draw_cells(panel: Any, elasticities: Array) -> int:
    """Colour a square matrix of elasticities, and return how many have the wrong sign, which are red.

    Cross elasticities span several powers of ten, so their scale is logarithmic. Own elasticities have another.
    """
    from matplotlib.colors import LinearSegmentedColormap, LogNorm

    def draw(cells: Mask, **style: Any) -> Any:
        return panel.imshow(np.ma.masked_array(elasticities, ~cells), interpolation="nearest", **style)

    diagonal = np.eye(len(elasticities), dtype=bool)
    wrong = np.where(diagonal, elasticities > 0, elasticities < 0)
    cross = ~diagonal & (elasticities > 0)
    own = diagonal & ~wrong
    if cross.any():
        low, high = np.quantile(elasticities[cross], [LOWEST_QUANTILE, 1])
        scale = LogNorm(min(low, high / 2), high)  # The scale needs some width even if all are equal.
        image = draw(cross, cmap="Blues", norm=scale)
        panel.figure.colorbar(image, ax=panel, shrink=0.6, label="cross elasticity", extend="min")
    if own.any():
        image = draw(own, cmap=LinearSegmentedColormap.from_list("", OWN_COLOURS))
        panel.figure.colorbar(image, ax=panel, shrink=0.6, label="own elasticity")
    draw(wrong, cmap=LinearSegmentedColormap.from_list("", (RED, RED)))
    return int(wrong.sum())


def _mark_groups(panel: Any, groups: np.ndarray) -> None:
    """Draw lines between runs of equal `groups`, and name the groups in place of the products if those are too many."""
    starts = np.flatnonzero(np.append(True, groups[1:] != groups[:-1]))
    for start in starts[1:]:
        panel.axhline(start - 0.5, color="black", linewidth=0.3)
        panel.axvline(start - 0.5, color="black", linewidth=0.3)
    if len(groups) > MOST_LABELS:
        sizes = np.diff(np.append(starts, len(groups)))
        named = sizes * NARROWEST_NAMED_GROUP >= len(groups)
        centres = (starts + (sizes - 1) / 2)[named]
        names = [literal(group) for group in groups[starts[named]]]
        panel.xaxis.set_ticks(centres, names, fontsize=LABEL_SIZE, rotation=90)
        panel.yaxis.set_ticks(centres, names, fontsize=LABEL_SIZE)
