"""Plots of the parameters: each estimate with its interval, and the distribution of each random coefficient."""

from typing import Any

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.output.reports.figures import BLUE, GREY, ORANGE, literal, panels
from mpecdemand.output.results.results import Results

# Each parameter has a panel, so a model with hundreds of dummies would make a figure too tall to use.
MOST_PARAMETERS = 40

# These give a bin several hundred draws on average, so that noise does not hide the shape of the distribution.
TASTE_DRAWS = 40_000
TASTE_BINS = 60

# A histogram leaves out the tails beyond these quantiles, or a lognormal's would squeeze the rest into one bin.
SHOWN_QUANTILES = (0.01, 0.99)


def plot_estimates(fit: Results) -> Any:
    """Return a figure of the estimates with their 95% intervals. Parameters differ in units, so each has a panel."""
    shown = fit.params.iloc[:MOST_PARAMETERS]
    intervals = fit.conf_int().iloc[:MOST_PARAMETERS].to_numpy()
    # A single row of panels is made taller, since it shares its height with the title.
    figure, axes = panels(len(shown), height=0.8 if len(shown) > 3 else 1.3)
    for panel, (name, estimate), interval in zip(axes, shown.items(), intervals, strict=True):
        flag = fit.flags.get(name)
        panel.axvline(0, color=GREY, linewidth=0.8)
        panel.plot(interval, [0, 0], color=BLUE)
        panel.plot(estimate, 0, "o", color=ORANGE if flag else BLUE)
        panel.set_title(f"{literal(name)}, {flag}" if flag else literal(name), fontsize=9, loc="left")
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.xaxis.get_major_locator().set_params(nbins=3)
    title = "Estimates with 95% intervals"
    if len(shown) < len(fit.params):
        title += f" (the first {len(shown)})"
    figure.suptitle(title)
    return figure


def plot_tastes(fit: Results) -> Any:
    """Return a figure with a histogram, over consumers, of each random coefficient."""
    columns = fit.problem.taste_model.columns
    figure, axes = panels(len(columns), across=2 if len(columns) == 4 else 3)
    for panel, column, sign, draws in zip(axes, columns, fit.problem.tastes.signs, _taste_draws(fit), strict=True):
        title = literal(column.name)
        if not sign:  # A lognormal coefficient, which has a sign, includes its own mean.
            mean = fit.params.get(f"beta[{column.name}]")
            if mean is None:
                title += " (less its mean)"
            else:
                draws = draws + mean
        low, high = np.quantile(draws, SHOWN_QUANTILES)
        if high > low:
            panel.hist(draws, bins=TASTE_BINS, range=(low, high), density=True, color=BLUE)
        else:
            panel.axvline(low, color=BLUE)
        panel.set_title(title, fontsize=10)
        panel.set_yticks([])
    figure.suptitle("Each random coefficient, from its 1st to its 99th percentile")
    return figure


def _taste_draws(fit: Results) -> Array:
    """Return draws of the K random coefficients less their betas, of shape (K, TASTE_DRAWS).

    The demographics are drawn from the problem's consumers. The normal shocks are fresh, because the few nodes of a
    quadrature rule would make a poor histogram.
    """
    problem = fit.problem
    consumers = problem.population.consumers
    generator = np.random.default_rng(0)
    weights = consumers.weights.clip(0)  # A sparse grid has negative weights.
    variables = consumers.variables[:, generator.choice(len(weights), TASTE_DRAWS, p=weights / weights.sum())]
    n_shocks = problem.taste_model.n_nodes
    variables[:n_shocks] = generator.standard_normal((n_shocks, TASTE_DRAWS))
    return problem.tastes.coefficients(fit.demand.theta, variables[None])[0]
