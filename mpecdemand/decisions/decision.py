"""What pricing and assortment models share: a firm's profit over markets and draws, and how a solve is reported."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from pyomo.core import Block, Expression, Set, maximize, quicksum, value

from mpecdemand.common.arrays import Array, Mask
from mpecdemand.common.errors import InputError, listing
from mpecdemand.decisions.setting import Setting
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.open_model import OpenModel, programs_in
from mpecdemand.solver.outcome import IntegerOutcome, Objection, Outcome
from mpecdemand.solver.program import Program, Settings, Stage


@dataclass(frozen=True)
class DecideOptions:
    """The arguments of `decide`, which describes them."""

    starts: int | str
    seed: int
    gap: float
    time_limit: float | None
    solver: Any
    ipopt: dict[str, Any]


@dataclass(frozen=True)
class Verdict:
    """What a plan says of its solve: the status, lines for the summary, warnings, shadow prices, and any proven gap."""

    status: str
    details: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    shadow_prices: dict[str, float] = field(default_factory=dict)
    gap: float = np.nan

    @property
    def has_plan(self) -> bool:
        """Whether the model holds decisions that are worth showing, even if they were not proven best."""
        return self.status == "optimal" or bool(np.isfinite(self.gap))


def status_of(outcome: Outcome | IntegerOutcome) -> str:
    """Return a plan's status, which only puts into a word what the outcome has decided."""
    if outcome.converged:
        return "optimal"
    if outcome.objection is Objection.INFEASIBLE:
        return "infeasible"
    if outcome.objection is Objection.DIVERGED:
        return "unbounded"
    if isinstance(outcome, IntegerOutcome) and outcome.stopped_by_user and outcome.has_answer and not outcome.broken:
        return "time limit"
    return "not converged"


class MarketFigures(NamedTuple):
    """One market's prices, shares and profits under one draw, for each of its products."""

    prices: Array
    shares: Array
    profits: Array


class Decision(Program):
    """A firm's choice, which maximises its profit. It rides on its model as `model.decision`.

    Its unknowns are the firm's choices, one for each of its products. `model.demand` has a block for each of the
    setting's `market_draws`.
    """

    attribute = "decision"
    noun = "decision model"
    # A plan's figures are computed afresh from the choices, and never read from `model.profit`.
    criterion_is_editable = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(Stage(), Settings())
        self.setting = setting

    @abstractmethod
    def solve(self, model: OpenModel[Self], options: DecideOptions) -> Verdict:
        """Solve the model, leave the answer in it, and say how that went."""

    @abstractmethod
    def figures(self) -> list[MarketFigures]:
        """Return each drawn market's figures, computed afresh from the choices that the model holds."""

    def offered(self) -> Mask | None:
        """Mark the products that are on sale under the model's choices, or return None if that is not a choice."""
        return None

    def declare_markets(self, model: Any) -> None:
        """Add `model.products`, and the empty blocks `model.demand`."""
        model.products = Set(initialize=self.setting.own_keys, dimen=None, doc="The firm's products.")
        model.demand = Block(range(len(self.setting.market_draws)), doc="Demand in each market, under each draw.")

    def declare_profit(self, model: Any, profit: Any, revenue: Any, formula: str) -> None:
        """Add `model.profit`, which the objective maximises, and `model.revenue`. `formula` is the profit's."""
        n_draws = self.setting.n_draws
        mean = f", as a mean over {n_draws:,} draws" if n_draws > 1 else ""
        self.optimise(profit, f"The firm's profit, `{formula}`{mean}.", "profit", maximize)
        model.revenue = Expression(expr=revenue, doc=f"The firm's revenue, `sum_j p_j q_j`{mean}.")

    def means_over_draws(self, terms: Sequence[Iterable[Any]], products: Mask) -> list[Any]:
        """Return the mean of an expression over the draws, for each of the setting's products that is marked.

        `terms` has, for each drawn market, that expression for each of its rows.
        """
        by_product: list[list[Any]] = [[] for _ in products]
        for drawn, in_market in zip(self.setting.market_draws, terms, strict=True):
            for row, term in zip(drawn.rows, in_market, strict=True):
                by_product[row].append(term)
        return [quicksum(by_product[row]) / self.setting.n_draws for row in np.flatnonzero(products)]

    def objective_size(self, root: Any) -> float:
        """Return an ordinary size for the objective: the observed profit, or the objective's value if that is larger.

        The second matters where the user's objective is in other units, such as money over a million consumers.
        """
        try:
            level = value(active_objective(root), exception=False) or 0.0
            return max(self.setting.scale, abs(level))
        except InputError:
            raise
        except (ValueError, ArithmeticError, TypeError):  # The user's objective has no value here.
            return self.setting.scale


def by_key(keys: Sequence[Any], expressions: Sequence[Any]) -> dict[Any, Any]:
    """Return the expressions by their products' keys, as Pyomo takes them for an indexed component."""
    return dict(zip(keys, expressions, strict=True))


def open_decision(root: Any) -> OpenModel[Decision]:
    """Return the one decision model in `root` as its user has left it, or refuse edits that a plan cannot honour."""
    found = programs_in(root, Decision)  # type: ignore[type-abstract]
    if len(found) != 1:
        raise InputError(
            "decide needs one model from pricing_model or assortment_model, or a model that has one as a block. For "
            "several markets, give that function a list of them."
        )
    model = OpenModel(root, found[0])
    top = root.model()
    if root is not top:
        users_rows = model.program.declared.users_rows
        outside = {id(row) for row in users_rows(top)} - {id(row) for row in users_rows(root)}
        if outside:
            raise InputError(
                f"The model around this block has {len(outside)} more constraint(s). Give decide the whole model."
            )
    if model.changed_parts:
        changed = listing(name_in(part, root) for part in model.changed_parts)
        raise InputError(f"{changed} defines demand, but was deactivated or changed. Build the model again.")
    return model
