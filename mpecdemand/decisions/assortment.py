"""Which products to offer, at the observed prices, as a mixed-integer linear program."""

from typing import Any

import numpy as np
from pyomo.core import Binary, Expression, Var, quicksum

from mpecdemand.common.arrays import Mask
from mpecdemand.common.errors import InputError, listing
from mpecdemand.decisions.decision import DecideOptions, Decision, MarketFigures, Verdict, status_of
from mpecdemand.decisions.highs import solve_with_highs
from mpecdemand.decisions.linear_shares import LinearShares, LogitShares, SubsetShares, shares_offering
from mpecdemand.decisions.setting import Setting, described
from mpecdemand.output.results.results import Results
from mpecdemand.solver.components.expressions import objects
from mpecdemand.solver.components.variables import values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.outcome import GAP_SLACK, IntegerOutcome
from mpecdemand.solver.program import Unknown

# A smaller gap would print as 0.00%, so the summary calls it none.
LEAST_SHOWN_GAP = 5e-5


class Assortment(Decision):
    """The range of products that maximises a firm's profit. `forms` holds each drawn market's linear shares.

    HiGHS solves it, so it has no `tactics` or `search_plan`, which guide IPOPT.
    """

    title = "Assortment plan"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.forms: list[LinearShares] = []

    def declare(self, model: Any) -> None:
        """Declare the program:

            maximise    sum_j (p_j - c_j) q_j       model.profit
            over        x in {0, 1}                 model.offered
            subject to  s = s(x)                    model.demand

        The sum is over the firm's products, and is a mean over any draws. Sales q are the shares s, or s / p under
        constant expenditure. The shares are linear in further variables, as `linear_shares.py` explains.
        """
        setting = self.setting
        self.declare_markets(model)

        # over x in {0, 1}
        model.offered = Var(model.products, domain=Binary, initialize=1, doc="Whether each product is offered, `x`.")
        self.choose([Unknown(offer.local_name, offer, natural=(0, 1)) for offer in model.offered.values()])

        shares: dict[Any, list[Any]] = {key: [] for key in setting.own_keys}
        sales: dict[Any, list[Any]] = {key: [] for key in setting.own_keys}
        profits = []
        revenues = []
        for block, drawn in zip(model.demand.values(), setting.market_draws, strict=True):
            # subject to s = s(x)
            demand = drawn.demand
            own = setting.own[drawn.rows]
            keys = setting.products.index[drawn.rows[own]].tolist()
            kind = LogitShares if demand.problem.nests is None else SubsetShares
            form = kind(block, drawn, own, objects(model.offered[key] for key in keys))
            self.forms.append(form)
            self.dependents.append(form)

            # Each product's terms in the means over the draws. `units` turns a share into its term of the sales.
            units = ((demand.quantities / demand.shares)[own] / setting.n_draws).tolist()
            prices = demand.prices[own].tolist()
            costs = drawn.costs[own].tolist()
            for j, key in enumerate(keys):
                shares[key].append(form.shares[j] / setting.n_draws)
                sales[key].append(units[j] * form.shares[j])
                profits.append((prices[j] - costs[j]) * units[j] * form.shares[j])
                revenues.append(prices[j] * units[j] * form.shares[j])
        model.share = Expression(model.products, initialize=_summed(shares), doc="The firm's shares, `s`.")
        model.sales = Expression(model.products, initialize=_summed(sales), doc="The firm's sales, `q`.")

        # maximise sum_j (p_j - c_j) q_j
        self.declare_profit(model, quicksum(profits), quicksum(revenues), "sum_j (p_j - c_j) q_j")

    def solve(self, model: OpenModel["Assortment"], options: DecideOptions) -> Verdict:
        if options.solver is not None or options.ipopt:
            raise InputError(
                "decide solves an assortment with HiGHS. For another solver, call it on the model yourself."
            )
        return self.infer(solve_with_highs(model, self.forms, options))

    def infer(self, solution: IntegerOutcome) -> Verdict:
        """Return the status and the proven gap, with a note on anything short of an optimum."""
        status = status_of(solution)
        if not solution.has_answer:
            note = solution.explanation or f"HiGHS found no assortment ({solution.status}). Allow it more time."
            return Verdict(status, notes=[note])
        gap = solution.gap
        details = {"Proven gap": f"{gap:.2%}" if gap >= LEAST_SHOWN_GAP else "none", "Solver": "HiGHS"}
        if solution.converged:
            return Verdict(status, details, gap=gap if gap > GAP_SLACK else 0.0)
        if solution.broken:
            return Verdict(status, details, [f"HiGHS's answer breaks {listing(solution.broken)}. Rescale it."], gap=gap)
        note = f"This is the best assortment found, and another may be up to {gap:.2%} better. Raise time_limit or gap."
        return Verdict(status, details, [note], gap=gap)

    def offered(self) -> Mask:
        offered = np.ones(len(self.setting.own), dtype=bool)
        offered[self.setting.own] = values_of(self.variables) > 0.5
        return offered

    def figures(self) -> list[MarketFigures]:
        offered = self.offered()
        figures = []
        for drawn in self.setting.market_draws:
            demand = drawn.demand
            shares = shares_offering(drawn, offered[None, drawn.rows])[0]
            profits = (demand.prices - drawn.costs) * shares * demand.quantities / demand.shares
            figures.append(MarketFigures(demand.prices, shares, profits))
        return figures


def _summed(terms: dict[Any, list[Any]]) -> dict[Any, Any]:
    """Return the sum of each product's terms."""
    return {key: quicksum(of_product) for key, of_product in terms.items()}


@described
def assortment_model(
    fit: Results, market: Any, firm: Any = 1, *, costs: Any = None, draws: int = 0, seed: int = 0
) -> Any:
    """Which of its products a firm offers, as a Pyomo model. Add your limits, then call `decide`."""
    if firm is None:
        raise InputError("An assortment is one firm's. Name it, or give a list of firms.")
    return Assortment(Setting.of(fit, market, firm, costs, draws, seed)).build("assortment")
