"""The outputs of a fit that involve firms: costs, merger screens and counterfactuals."""

from typing import Any

import numpy as np
import pandas as pd

from mpecdemand.common.errors import InputError, warn
from mpecdemand.common.help import with_parameters
from mpecdemand.data.tables.alignment import Aligner
from mpecdemand.data.tables.files import Source
from mpecdemand.demand import substitution, welfare
from mpecdemand.demand.outputs import DemandOutputs
from mpecdemand.supply.scenarios import screens
from mpecdemand.supply.scenarios.baseline import Baseline
from mpecdemand.supply.scenarios.counterfactual import Counterfactual, counterfactual
from mpecdemand.supply.scenarios.rules import Rules
from mpecdemand.supply.scenarios.scenario import Scenario

# Adds to a public method's docstring the description of each of these arguments that it takes.
described = with_parameters(
    market="The market's label.",
    firms="The owners: a mapping from old owners to new, a column's name, or a value for each row.",
    ownership="Weights on other firms' profits: one number, {(firm, other): weight}, or a matrix.",
    ownership_before="The same at the observed prices. By default the model's conduct and ownership columns.",
    unit_tax="A tax on each unit: a number, or values by row or by product.",
    ad_valorem_tax="Likewise a rate. Sellers receive price / (1 + rate).",
    unit_tax_before="The unit tax at the observed prices. It stays unless `unit_tax` is given.",
    ad_valorem_tax_before="Likewise the rate.",
    savings="Cuts in marginal cost, in the units of price.",
    costs="New marginal costs, by row, by product or by (market, product).",
    xi="New unobserved qualities, given as `costs` are.",
    products="For `counterfactual`, a changed table. For `ssnip`, a list of products, or true or false for each row.",
    fixed_prices="Prices that do not respond: True, a list of products, true or false by row, or their new values.",
    pairs="A long table of new values by agent and product.",
    rise="The rise in their prices, as a fraction.",
)


class Outputs(DemandOutputs):
    """The public methods of a fit that describe its markets. Each labels what `scenarios/` or `demand/` computes."""

    @property
    def shares(self) -> pd.Series:
        """The shares that the fitted model predicts."""
        return self._by_row(self.demand.shares, "shares")

    @property
    def delta(self) -> pd.Series:
        """Mean utilities."""
        return self._by_row(self.demand.delta, "delta")

    @property
    def xi(self) -> pd.Series:
        """Mean utility less the linear terms, so with any absorbed effects and factors left in."""
        return self._by_row(self.demand.xi, "xi")

    @property
    def omega(self) -> pd.Series:
        """The cost shocks: cost, or its logarithm, less the cost terms and any absorbed effects."""
        demand = self.demand
        supply = demand.problem.supply
        if supply is None:
            raise InputError("This fit has no supply side. Give the problem supply, and estimate it with mpec.")
        index = supply.index(Baseline.of(demand, Rules.of(demand)).costs)
        return self._by_row(supply.effects.absorb(index) - supply.absorbed_x @ demand.gamma, "omega")

    @described
    def costs(
        self, firms: Any = None, ownership: Any = None, *, unit_tax: Any = None, ad_valorem_tax: Any = None
    ) -> pd.Series:
        """The marginal costs at which the observed prices are a Bertrand equilibrium."""
        return self._by_row(self._baseline(firms, ownership, unit_tax, ad_valorem_tax).costs, "costs")

    @described
    def markups(
        self, firms: Any = None, ownership: Any = None, *, unit_tax: Any = None, ad_valorem_tax: Any = None
    ) -> pd.Series:
        """Each product's (price - cost - taxes) / price, at the implied costs."""
        margins = self._baseline(firms, ownership, unit_tax, ad_valorem_tax).margins
        return self._by_row(margins / self.demand.prices, "markups")

    @described
    def profits(
        self, firms: Any = None, ownership: Any = None, *, unit_tax: Any = None, ad_valorem_tax: Any = None
    ) -> pd.Series:
        """(price - cost - taxes) * sales, for each potential consumer."""
        return self._by_row(self._baseline(firms, ownership, unit_tax, ad_valorem_tax).profits, "profits")

    def consumer_surplus(self) -> pd.Series:
        """Expected surplus for each potential consumer, in the units of price."""
        surplus = welfare.consumer_surplus(self.demand)
        if note := welfare.slope_warning(self.demand):
            warn(note)
        return self._by_market(surplus, "consumer_surplus")

    def positive_price_fraction(self) -> pd.Series:
        """The fraction of each market's consumers whose price coefficient is not negative."""
        return self._by_market(welfare.positive_fraction(self.demand), "positive_price_fraction")

    @described
    def hhi(self, firms: Any = None) -> pd.Series:
        """The Herfindahl-Hirschman index of inside shares, by market."""
        return self._by_market(welfare.concentration(self.demand, Rules.of(self.demand, firms).firms), "hhi")

    @described
    def pass_through(
        self,
        market: object,
        firms: Any = None,
        ownership: Any = None,
        *,
        unit_tax: Any = None,
        ad_valorem_tax: Any = None,
    ) -> pd.DataFrame:
        """The change in each row's equilibrium price for a unit change in each column's cost."""
        codes = self._market(market)
        baseline = Baseline.of(self.demand, Rules.of(self.demand, firms, ownership, unit_tax, ad_valorem_tax), codes)
        _warn_of_doubts(baseline)
        rows, matrix = screens.pass_through(baseline, codes[0])
        return substitution.square(self.demand, rows, matrix)

    @described
    def upward_pricing_pressure(
        self,
        firms: Any = None,
        *,
        ownership: Any = None,
        ownership_before: Any = None,
        savings: Any = 0.0,
        unit_tax: Any = None,
        ad_valorem_tax: Any = None,
    ) -> pd.Series:
        """Diversion to newly owned products times their margins, less cost `savings`. Divide by price for GUPPI."""
        scenario = self._merger(firms, ownership, ownership_before, unit_tax, ad_valorem_tax)
        saved = scenario.change.rows.numbers(savings, "savings")
        pressure = screens.pricing_pressure(scenario) - np.where(np.isnan(saved), 0, saved)
        return self._by_row(pressure, "upward_pricing_pressure")

    @described
    def required_savings(
        self,
        firms: Any = None,
        *,
        ownership: Any = None,
        ownership_before: Any = None,
        unit_tax: Any = None,
        ad_valorem_tax: Any = None,
    ) -> pd.Series:
        """The fraction of each marginal cost to be saved for a merger to leave every price as it is."""
        scenario = self._merger(firms, ownership, ownership_before, unit_tax, ad_valorem_tax)
        return self._by_row(screens.required_savings(scenario), "required_savings")

    @described
    def ssnip(
        self,
        products: Any,
        rise: float = 0.05,
        *,
        ownership: Any = None,
        unit_tax: Any = None,
        ad_valorem_tax: Any = None,
    ) -> pd.DataFrame:
        """The hypothetical monopolist test, by market: those products' prices rise, and the others stay."""
        candidate = Aligner(self.demand.table, self.demand.problem.spec.product).marked(products, "products")
        return screens.ssnip(self._baseline(None, ownership, unit_tax, ad_valorem_tax), candidate, rise)

    @described
    def counterfactual(
        self,
        firms: Any = None,
        costs: Any = None,
        products: Source | None = None,
        fixed_prices: Any = None,
        *,
        xi: Any = None,
        pairs: Source | None = None,
        ownership: Any = None,
        unit_tax: Any = None,
        ad_valorem_tax: Any = None,
        ownership_before: Any = None,
        unit_tax_before: Any = None,
        ad_valorem_tax_before: Any = None,
    ) -> Counterfactual:
        """The Bertrand equilibrium after a change. What is not given stays as it was."""
        scenario = Scenario(
            self.demand,
            firms=firms,
            costs=costs,
            products=products,
            fixed_prices=fixed_prices,
            xi=xi,
            pairs=pairs,
            ownership=ownership,
            unit_tax=unit_tax,
            ad_valorem_tax=ad_valorem_tax,
            ownership_before=ownership_before,
            unit_tax_before=unit_tax_before,
            ad_valorem_tax_before=ad_valorem_tax_before,
        )
        return counterfactual(scenario)

    def _baseline(self, firms: Any, ownership: Any, unit_tax: Any, ad_valorem_tax: Any) -> Baseline:
        """Return the implied costs in every market under these rules, after warning of any doubts about them."""
        baseline = Baseline.of(self.demand, Rules.of(self.demand, firms, ownership, unit_tax, ad_valorem_tax))
        _warn_of_doubts(baseline)
        return baseline

    def _merger(
        self, firms: Any, ownership: Any, ownership_before: Any, unit_tax: Any, ad_valorem_tax: Any
    ) -> Scenario:
        """Return the scenario of a change in ownership alone, with taxes that stand both before and after it."""
        scenario = Scenario(
            self.demand,
            firms=firms,
            ownership=ownership,
            ownership_before=ownership_before,
            unit_tax_before=unit_tax,
            ad_valorem_tax_before=ad_valorem_tax,
        )
        _warn_of_doubts(scenario.baseline)
        return scenario


def _warn_of_doubts(baseline: Baseline) -> None:
    for note in baseline.cautions():
        warn(note)
