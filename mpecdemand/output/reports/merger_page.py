"""One self-contained HTML page about a merger: the finding first, then its tables, assumptions and warnings."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mpecdemand.common.errors import listing
from mpecdemand.output.reports.html import Page
from mpecdemand.output.reports.merger import (
    ALL_PRICES,
    CONSUMER_SURPLUS,
    OTHER_FIRMS,
    OUTSIDE_GOOD,
    PARTY_PRICES,
    Merger,
)
from mpecdemand.output.results.methods import traits_of
from mpecdemand.output.results.record import all_notes
from mpecdemand.output.results.sections import estimates_grid
from mpecdemand.supply.games.factory import fitted_conduct

# Longer lists are cut, to keep the page readable. The products that are shown are those whose prices rise most.
MOST_PRODUCTS = 60
MOST_FAILED_MARKETS = 20
MOST_MARKETS = 30

# Prices have enough decimals to give the median one this many significant digits, and never fewer than cents.
PRICE_DIGITS = 4
LEAST_PRICE_DECIMALS = 2

PRICE_HEADINGS = {
    "before": "Price before",
    "after": "Price after",
    "weighted": "Change, weighted (%)",
    "plain": "Change, plain mean (%)",
}
INTERVAL_HEADINGS = {
    "estimate": "Change",
    "lower": "Lower end",
    "upper": "Upper end",
    "failed_draws": "Draws that failed",
}


def merger_page(merger: Merger, intervals: pd.DataFrame | None, warned: list[str], files: Mapping[str, str]) -> Page:
    """Return the page about a merger.

    `intervals` is the bootstrap's table for `merger.headline()`, if there is one. `warned` holds the warnings that the
    simulation raised, and `files` describes the sources by label.
    """
    fit, outcome = merger.fit, merger.outcome
    cautions = list(dict.fromkeys([*fit.health.values(), *warned, *outcome.notes]))
    page = Page(f"Merger of {merger.name}")
    page.text(_finding(merger), "finding")
    if outcome.failed_markets:
        failed = listing(outcome.failed_markets, MOST_FAILED_MARKETS)
        page.text(f"Left out, for want of an equilibrium: market {failed}.", "alert")
    if cautions:
        page.text(f"{len(cautions)} warning(s) below bear on these figures.", "alert")
    if merger.n_markets:
        if intervals is not None:
            _add_intervals(page, intervals)
        _add_firms(page, merger)
        _add_products(page, merger)
        _add_totals(page, merger)
        _add_diversion(page, merger)
    page.heading("Assumptions")
    page.items(_assumptions(merger))
    page.table(estimates_grid(fit))
    page.heading("Warnings", "" if cautions else "None.")
    page.items(cautions)
    if notes := [note for note in all_notes(fit) if note not in cautions]:
        page.heading("Notes on the demand model")
        page.items(notes)
    page.sources(files)
    return page


def _finding(merger: Merger) -> str:
    """Return the opening sentences, on prices, consumer surplus and concentration."""
    if not merger.n_markets:
        return "No market has an equilibrium, so there is no finding."
    changes = merger.headline()
    if np.isnan(changes[PARTY_PRICES]):
        return "The parties sell nothing in these markets."
    parties = _movement(changes[PARTY_PRICES], "rise", "fall")
    overall = _movement(changes[ALL_PRICES], "rise", "fall")
    sentences = [f"The parties' prices {parties}, and all prices {overall}, weighted by sales before the merger."]
    if not np.isnan(changes[CONSUMER_SURPLUS]):
        sentences.append(f"Consumer surplus {_movement(changes[CONSUMER_SURPLUS], 'rises', 'falls')}.")
    hhi = merger.totals().loc["HHI"]
    sentences.append(f"Concentration (HHI) goes from {hhi['before']:,.0f} to {hhi['after']:,.0f}.")
    return " ".join(sentences)


def _movement(percent: float, up: str, down: str) -> str:
    """Return a change in words, such as "rise by 3.2%", with the verb for its direction."""
    return f"{up if percent >= 0 else down} by {abs(percent):.1f}%"


def _price_decimals(merger: Merger) -> int:
    """Return the number of decimal places for prices, whatever their units."""
    median = merger.solved["price"].abs().median() or 1
    whole_digits = int(np.floor(np.log10(median))) + 1
    return max(LEAST_PRICE_DECIMALS, PRICE_DIGITS - whole_digits)


def _price_table_decimals(merger: Merger) -> dict[str, int]:
    """Return the decimal places of a table of `Merger.price_changes`, by its headings on the page."""
    for_prices = _price_decimals(merger)
    decimals = {"before": for_prices, "after": for_prices, "weighted": 2, "plain": 2}
    return {PRICE_HEADINGS[column]: count for column, count in decimals.items()}


def _add_intervals(page: Page, intervals: pd.DataFrame) -> None:
    page.heading("Intervals", "Changes in percent, with 95% intervals from draws of the demand parameters.")
    page.table(intervals[list(INTERVAL_HEADINGS)].rename(columns=INTERVAL_HEADINGS), 2)


def _add_firms(page: Page, merger: Merger) -> None:
    """Add each firm's prices, with the parties first."""
    table = merger.price_changes(["party", "firm"])
    is_party = table.index.get_level_values("party").to_numpy(dtype=bool)
    table = pd.concat([table[is_party], table[~is_party]])
    table.index = pd.Index([f"{firm} (party)" if party else str(firm) for party, firm in table.index], name="Firm")
    page.heading(
        "Prices by firm",
        f"Over {merger.n_markets} market(s). Prices and weighted changes use sales before the merger as weights; the "
        "plain mean counts each product in each market once.",
    )
    page.table(table.rename(columns=PRICE_HEADINGS), _price_table_decimals(merger))


def _add_products(page: Page, merger: Merger) -> None:
    """Add the prices and the required savings of the parties' products, with the largest rise first."""
    saving = "Required saving (%)"
    table = merger.price_changes(["party", "firm", "product"]).query("party").droplevel("party")
    table[saving] = merger.required_savings()
    shown = table.sort_values("weighted", ascending=False).head(MOST_PRODUCTS)
    shown.index = pd.Index([f"{product} ({firm})" for firm, product in shown.index], name="Product (firm)")
    explanation = (
        "The required saving is the cut in marginal cost at which the merger would leave every price as it is."
    )
    if len(shown) < len(table):
        explanation = f"The {len(shown)} largest rises of {len(table)}. {explanation}"
    page.heading("The parties' products", explanation)
    page.table(shown.rename(columns=PRICE_HEADINGS), _price_table_decimals(merger) | {saving: 1})


def _add_totals(page: Page, merger: Merger) -> None:
    """Add one table of consumer and producer surplus, and one of the HHI."""
    unit = "unit of the budget" if merger.fit.problem.spec.demand == "expenditure" else "potential consumer"
    page.heading(
        "Surplus and concentration",
        f"Means over markets. Surplus is for each {unit}, in the units of price. The HHI is of inside shares, at the "
        "new equilibrium after.",
    )
    totals = merger.totals().rename(columns=str.capitalize)
    surplus = totals.loc[["consumer surplus", "producer surplus"]].rename(index=str.capitalize)
    surplus["Change (%)"] = 100 * surplus["Change"] / surplus["Before"]
    # Most potential consumers buy nothing, so surplus for each is usually smaller than a price, and has a decimal more.
    page.table(surplus, dict.fromkeys(totals, _price_decimals(merger) + 1) | {"Change (%)": 2})
    page.table(totals.loc[["HHI"]], 0)


def _add_diversion(page: Page, merger: Merger) -> None:
    page.heading(
        "Diversion between the parties",
        "When all of one party's prices rise together, the percent of its lost sales that goes to each of the others.",
    )
    table = merger.diversion().rename(columns={OTHER_FIRMS: "other firms", OUTSIDE_GOOD: "outside good"})
    page.table(table.rename(columns=lambda name: f"To {name}").rename_axis("From"), 1)


def _assumptions(merger: Merger) -> list[str]:
    """Return a sentence or two each on conduct, costs, what is held fixed, the markets and the demand model."""
    fit = merger.fit
    problem = fit.problem
    weight = fitted_conduct(fit.demand).ownership.rival_weight
    conduct = f"put a weight of {weight:.3g} on their rivals' profits" if weight else "compete (Bertrand)"
    stakes = ", with the stakes of the ownership columns" if problem.stakes else ""
    costs_vary = problem.supply is not None and problem.supply.sales_indices
    costs = "follow the estimated cost function" if costs_vary else "do not vary with sales"
    saving = f"The parties' costs fall by {merger.savings:.1%}." if merger.savings else "The merger saves no costs."
    return [
        f"Firms set prices and {conduct}, before and after{stakes}.",
        f"Marginal costs are those at which the observed prices are an equilibrium. They {costs}. {saving}",
        "Products, their qualities and the size of each market stay as they are. Nobody enters or leaves.",
        f"Markets: {listing(merger.markets, MOST_MARKETS) if merger.markets else 'all'}.",
        f"Demand: {traits_of(fit.method).title}, on {fit.nobs:,} rows, with the parameters below.",
    ]
