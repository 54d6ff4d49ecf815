"""One self-contained HTML page about a merger, which opens with the finding."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mpecdemand.common.errors import listing
from mpecdemand.output.reports.html import Page
from mpecdemand.output.reports.merger import Merger
from mpecdemand.output.results.results import TITLES

MOST_PRODUCTS = 60
PRICES = {
    "before": "Price before",
    "after": "Price after",
    "weighted": "Change, weighted (%)",
    "plain": "Change, plain mean (%)",
}


def merger_page(merger: Merger, intervals: pd.DataFrame | None, warned: list[str], files: Mapping[str, str]) -> Page:
    page, fit, outcome = Page(f"Merger of {merger.name}"), merger.fit, merger.outcome
    cautions = list(dict.fromkeys([*fit.health.values(), *warned, *outcome.notes]))
    page.text(
        _finding(merger) if merger.n_markets else "No market has an equilibrium, so there is no finding.", "finding"
    )
    if outcome.failed_markets:
        page.text(f"Left out, for want of an equilibrium: market {listing(outcome.failed_markets, 20)}.", "alert")
    if cautions:
        page.text(f"{len(cautions)} warning(s) below bear on these figures.", "alert")
    if merger.n_markets:
        _results(page, merger, intervals)
    page.heading("Assumptions")
    page.items(_assumptions(merger))
    page.table(fit._sections()[1][""])
    page.heading("Warnings", "" if cautions else "None.")
    page.items(cautions)
    if notes := [note for note in (*fit.problem.notes, *fit.notes) if note not in cautions]:
        page.heading("Notes on the demand model")
        page.items(notes)
    page.sources(files)
    return page


def _finding(merger: Merger) -> str:
    changes, hhi = merger.headline(), merger.totals().loc["HHI"]

    def moves(name: str, verbs: str = "") -> str:
        return f"{'rise' if changes[name] >= 0 else 'fall'}{verbs} by {abs(changes[name]):.1f}%"

    if np.isnan(changes["The parties' prices"]):
        return "The parties sell nothing in these markets."
    parties = moves("The parties' prices")
    sentences = [
        f"The parties' prices {parties}, and all prices {moves('All prices')}, weighted by sales before the merger."
    ]
    sentences += (
        [] if np.isnan(changes["Consumer surplus"]) else [f"Consumer surplus {moves('Consumer surplus', 's')}."]
    )
    return " ".join([*sentences, f"Concentration (HHI) goes from {hhi['before']:,.0f} to {hhi['after']:,.0f}."])


def _results(page: Page, merger: Merger, intervals: pd.DataFrame | None) -> None:
    if intervals is not None:
        page.heading("Intervals", "Changes in percent, with 95% intervals from draws of the demand parameters.")
        names = {"estimate": "Change", "lower": "Lower end", "upper": "Upper end", "failed_draws": "Draws that failed"}
        page.table(intervals[list(names)].rename(columns=names), 2)
    digits = max(2, 3 - int(np.floor(np.log10(merger.solved["price"].abs().median() or 1))))
    decimals = dict(zip(PRICES.values(), (digits, digits, 2, 2), strict=True))
    by_firm = merger.price_changes(["party", "firm"])
    by_firm = by_firm.iloc[np.argsort(~by_firm.index.get_level_values(0).to_numpy(dtype=bool), kind="stable")]
    by_firm.index = pd.Index([f"{firm}{' (party)' * party}" for party, firm in by_firm.index], name="Firm")
    page.heading(
        "Prices by firm",
        f"Over {merger.n_markets} market(s). Prices and weighted changes use sales before the merger as weights; the "
        "plain mean counts each product in each market once.",
    )
    page.table(by_firm.rename(columns=PRICES), decimals)

    by_product = merger.price_changes(["party", "firm", "product"]).query("party").droplevel(0)
    by_product["Required saving (%)"] = merger.required_savings()
    shown = by_product.sort_values("weighted", ascending=False).head(MOST_PRODUCTS)
    shown.index = pd.Index([f"{product} ({firm})" for firm, product in shown.index], name="Product (firm)")
    some = f"The {len(shown)} largest rises of {len(by_product)}. " if len(shown) < len(by_product) else ""
    page.heading(
        "The parties' products",
        f"{some}The required saving is the cut in marginal cost at which the merger would leave every price as it is.",
    )
    page.table(shown.rename(columns=PRICES), decimals | {"Required saving (%)": 1})

    totals = merger.totals().loc[["consumer surplus", "producer surplus", "HHI"]].rename(columns=str.capitalize)
    totals["Change (%)"] = 100 * totals["Change"] / totals["Before"]
    unit = "unit of the budget" if merger.fit.problem.spec.demand == "expenditure" else "potential consumer"
    page.heading(
        "Surplus and concentration",
        f"Means over markets. Surplus is for each {unit}, in the units of price. The HHI is of inside shares, at the "
        "new equilibrium after.",
    )
    page.table(totals.iloc[:2].rename(index=str.capitalize), dict.fromkeys(totals, digits + 1) | {"Change (%)": 2})
    page.table(totals.iloc[2:, :3], 0)
    page.heading(
        "Diversion between the parties",
        "When all of one party's prices rise together, the percent of its lost sales that goes to each of the others.",
    )
    page.table(
        merger.diversion()
        .rename(columns=lambda name: f"To {str(name).lower() if name in ('Other firms', 'Outside good') else name}")
        .rename_axis("From"),
        1,
    )


def _assumptions(merger: Merger) -> list[str]:
    fit, problem = merger.fit, merger.fit.problem
    conduct, curved = fit.demand.conduct, problem.supply is not None and problem.supply.sales_places
    rivals = f"put a weight of {conduct:.3g} on their rivals' profits" if conduct else "compete (Bertrand)"
    saving = f"The parties' costs fall by {merger.savings:.1%}." if merger.savings else "The merger saves no costs."
    stakes = ", with the stakes of the ownership columns" if problem.stakes else ""
    costs = "follow the estimated cost function" if curved else "do not vary with sales"
    return [
        f"Firms set prices and {rivals}, before and after{stakes}.",
        f"Marginal costs are those at which the observed prices are an equilibrium. They {costs}. {saving}",
        "Products, their qualities and the size of each market stay as they are. Nobody enters or leaves.",
        f"Markets: {listing(merger.markets, 30) if merger.markets else 'all'}.",
        f"Demand: {TITLES[fit.method]}, on {fit.nobs:,} rows, with the parameters below.",
    ]
