"""Solving an assortment with HiGHS, under bounds that the user's own limits tighten."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, Objective, value
from pyomo.repn import generate_standard_repn

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, listing
from mpecdemand.decisions.decision import DecideOptions, Decision
from mpecdemand.decisions.linear_shares import Knapsack, LinearShares, LogitShares
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.components.variables import set_values, values_of
from mpecdemand.solver.open_model import OpenModel
from mpecdemand.solver.outcome import IntegerOutcome, Objection
from mpecdemand.solver.restrictions.conflicts import conflict_by_lifting
from mpecdemand.solver.restrictions.reading import Restriction

HIGHS_OPTIONS = {
    # The objective is scaled to about one, so this leaves the stopping to the user's relative gap.
    "mip_abs_gap": 1e-10,
    # Odds multiply any error in an offer, so offers must be nearer to 0 or 1 than HiGHS asks by default.
    "mip_feasibility_tolerance": 1e-8,
    # HiGHS drops coefficients below this, and a consumer's weight times small odds can be tiny.
    "small_matrix_value": 1e-12,
}
# A gap is relative to the objective, or to this fraction of its ordinary size if it is nearer zero than that.
LEAST_OBJECTIVE = 1e-6
# The greedy start takes at most this many moves for each product. It is only a start, so it need not finish.
GREEDY_MOVES = 4

# A row of the user's, with Pyomo's linear representation of its body.
LinearRow = tuple[Restriction, Any]


def solve_with_highs(
    model: OpenModel[Decision], forms: Sequence[LinearShares], options: DecideOptions
) -> IntegerOutcome:
    """Solve an assortment model, and leave the answer in it. If none is found, the offers are left as they were.

    `forms` holds the shares of each of the setting's drawn markets.
    """
    assortment = model.program
    objective = active_objective(model.root)
    given = values_of(assortment.variables)
    rows = _linear_rows(model, objective)
    knapsacks = [list(_knapsacks(rows, form.offered)) for form in forms]
    size = assortment.objective_size(model.root)
    _start_greedily(assortment, forms, knapsacks)
    with _while_solving(model, 1 / size, zip(forms, knapsacks, strict=True)):
        result = _run(model.root, options)
    if result.best_feasible_objective is None:
        outcome = _without_answer(model, options, result.termination_condition.name)
        set_values(assortment.variables, given)
        assortment.settle()
        return outcome

    result.solution_loader.load_vars()
    set_values(assortment.variables, values_of(assortment.variables).round() + 0.0)  # Adding zero turns -0.0 into 0.0.
    assortment.settle()
    # The gap is from the exact objective of the rounded answer, and not from the solver's own.
    exact = value(objective)
    bound = np.inf if result.best_objective_bound is None else size * result.best_objective_bound
    return IntegerOutcome(
        status=result.termination_condition.name,
        gap=abs(bound - exact) / max(abs(exact), LEAST_OBJECTIVE * size),
        allowed_gap=options.gap,
        broken=tuple(name_in(r.component, model.root) for r in model.listed_restrictions if r.is_broken()),
        stopped_by_user=result.termination_condition.name == "maxTimeLimit",
    )


def _without_answer(model: OpenModel[Decision], options: DecideOptions, status: str) -> IntegerOutcome:
    """Return the outcome of a solve that found no assortment, with the restrictions at fault if it is infeasible."""
    if status not in ("infeasible", "infeasibleOrUnbounded"):
        return IntegerOutcome(status=status)
    # With an objective of zero, HiGHS stops at the first feasible assortment.
    with _while_solving(model, 0.0):
        conflict = conflict_by_lifting(model, lambda: _run(model.root, options).best_feasible_objective is not None)
    return IntegerOutcome(status=status, objection=Objection.INFEASIBLE, explanation=conflict)


def _run(root: Any, options: DecideOptions) -> Any:
    """Run HiGHS from the model's values, and return Pyomo's results without loading them."""
    from pyomo.contrib.appsi.solvers import Highs

    solver = Highs()
    solver.config.load_solution = False
    solver.config.warmstart = True
    solver.config.mip_gap = options.gap
    solver.config.time_limit = options.time_limit
    solver.highs_options = dict(HIGHS_OPTIONS)
    return solver.solve(root)


def _linear_rows(model: OpenModel[Decision], objective: Any) -> list[LinearRow]:
    """Return the user's rows in linear form, or refuse a row or an objective that has none."""
    rows = [(r, generate_standard_repn(r.body, quadratic=False)) for r in model.restrictions if r.is_row]
    nonlinear = [restriction.name for restriction, body in rows if not body.is_linear()]
    if nonlinear or not generate_standard_repn(objective.expr, quadratic=False).is_linear():
        raise InputError(f"An assortment model must be linear, and {listing(nonlinear) or 'the objective'} is not.")
    return rows


def _knapsacks(rows: list[LinearRow], offered: np.ndarray) -> Iterator[Knapsack]:
    """Yield the limits that the user's rows put on these offers, whatever their other variables do."""
    indices = {id(variable): j for j, variable in enumerate(offered)}
    for restriction, body in rows:
        # Each end of the row is read as sign * body <= sign * end.
        for sign, end in ((1, restriction.upper), (-1, restriction.lower)):
            sizes = np.zeros(len(offered))
            room = sign * (end - body.constant)
            for variable, size in zip(body.linear_vars, sign * np.array(body.linear_coefs), strict=True):
                if id(variable) in indices and size > 0:
                    sizes[indices[id(variable)]] = size
                else:
                    # Any other variable is put at the bound that leaves the offers the most room.
                    best_bound = variable.lb if size > 0 else variable.ub
                    room = np.inf if best_bound is None else room - size * best_bound
            if 0 <= room < sizes.sum():
                yield Knapsack(sizes, float(room))


def _start_greedily(assortment: Decision, forms: Sequence[LinearShares], knapsacks: list[list[Knapsack]]) -> None:
    """Give each market a good assortment under its first draw. HiGHS starts there if it is feasible."""
    setting = assortment.setting
    for drawn, form, limits in zip(setting.market_draws, forms, knapsacks, strict=True):
        if drawn.draw == 0 and isinstance(form, LogitShares) and len(form.offered):
            demand = drawn.demand
            profit_per_share = (demand.prices - drawn.costs) * demand.quantities / demand.shares
            set_values(form.offered, _greedy_offers(form, profit_per_share[setting.own[drawn.rows]], limits))
    assortment.settle()


def _greedy_offers(form: LogitShares, margins: Array, limits: list[Knapsack]) -> Array:
    """Return the offers reached from none by adding, dropping or swapping one product at a time while profit rises."""
    count = len(margins)
    chosen = np.zeros(count)
    single = np.eye(count + 1, count)  # A row for each product alone, and a last row for no product.
    for _ in range(GREEDY_MOVES * count):
        added = single[np.append(chosen == 0, True)]
        dropped = single[np.append(chosen == 1, True)]
        neighbours = (chosen + added[:, None] - dropped).reshape(-1, count)
        for limit in limits:
            neighbours = neighbours[neighbours @ limit.sizes <= limit.room]
        best = neighbours[form.profits(margins, neighbours).argmax()]
        if np.array_equal(best, chosen):
            break
        chosen = best
    return chosen


@contextmanager
def _while_solving(
    model: OpenModel[Decision], objective_scale: float, limited: Iterable[tuple[LinearShares, list[Knapsack]]] = ()
) -> Iterator[None]:
    """Scale the objective, and tighten any `limited` shares by their knapsacks, for the length of a `with` block.

    The tighter rows hold only under the present restrictions, which is why they leave the model again.
    """
    objective = active_objective(model.root)
    block = Block()
    model.root.add_component("while solving", block)
    block.rows = ConstraintList()
    block.objective = Objective(expr=objective.expr * objective_scale, sense=objective.sense)
    set_aside = [objective]
    try:
        for form, limits in limited:
            set_aside += form.tighten(block.rows, limits)
        for component in set_aside:
            component.deactivate()
        yield
    finally:
        for component in set_aside:
            component.activate()
        model.root.del_component(block)
