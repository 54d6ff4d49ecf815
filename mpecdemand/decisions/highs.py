"""Solving an assortment with HiGHS, under bounds that the user's own limits tighten."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.core import Block, ConstraintList, Objective, value
from pyomo.repn import generate_standard_repn

from mpecdemand.common.errors import InputError, listing
from mpecdemand.decisions.decision import DecideOptions, Solved
from mpecdemand.decisions.linear_shares import Knapsack, LogitShares
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.components.variables import set_values, values_of

OPTIONS = {"mip_abs_gap": 1e-10, "mip_feasibility_tolerance": 1e-8, "small_matrix_value": 1e-12}
SLACK = 1e-7  # Of the objective: what HiGHS's own tolerances may cost.


def solve_assortment(assortment: Any, root: Any, options: DecideOptions) -> Solved:
    objective, given = active_objective(root), values_of(assortment.choices)
    rows = {id(row): generate_standard_repn(row.body, quadratic=False) for row in assortment.users_rows(root)}
    curved = [name_in(row, root) for row in assortment.users_rows(root) if not rows[id(row)].is_linear()]
    if curved or not generate_standard_repn(objective.expr, quadratic=False).is_linear():
        raise InputError(f"An assortment model must be linear, and {listing(curved) or 'the objective'} is not.")
    knapsacks = [list(_knapsacks(assortment.users_rows(root), rows, form.offered)) for form in assortment.forms]
    scale = max(assortment.setting.scale, abs(value(objective, exception=False) or 0.0))
    _start_greedily(assortment, knapsacks)
    with _tightened(assortment, root, knapsacks, objective, scale):
        result = _run(root, options)
    if result.best_feasible_objective is None:
        status = result.termination_condition.name
        solved = Solved("not converged", notes=[f"HiGHS found no assortment ({status}). Allow it more time."])
        if status in ("infeasible", "infeasibleOrUnbounded"):
            with _tightened(assortment, root, None, objective, np.inf):
                conflict = assortment.conflict(root, lambda: _run(root, options).best_feasible_objective is not None)
            solved = Solved("infeasible", notes=[conflict])
        set_values(assortment.choices, given)
        assortment.refresh()
        return solved
    result.solution_loader.load_vars()
    set_values(assortment.choices, values_of(assortment.choices).round() + 0.0)
    assortment.refresh()
    # The gap is from the exact objective of the rounded answer, and not from the solver's own.
    exact, bound = (
        value(objective),
        scale * (np.inf if result.best_objective_bound is None else result.best_objective_bound),
    )
    gap = abs(bound - exact) / max(abs(exact), 1e-6 * scale)
    details = {"Proven gap": f"{gap:.2%}" if gap >= 5e-5 else "none", "Solver": "HiGHS"}
    if broken := assortment.violated(root):
        return Solved("not converged", details, [f"HiGHS's answer breaks {listing(broken)}. Rescale it."], gap=gap)
    if gap <= options.gap + SLACK:
        return Solved("optimal", details, gap=gap if gap > SLACK else 0.0)
    note = f"This is the best assortment found, and another may be up to {gap:.2%} better. Raise time_limit or gap."
    return Solved(
        "time limit" if result.termination_condition.name == "maxTimeLimit" else "not converged",
        details,
        [note],
        gap=gap,
    )


def _run(root: Any, options: DecideOptions) -> Any:
    from pyomo.contrib.appsi.solvers import Highs

    solver = Highs()
    solver.config.load_solution, solver.config.warmstart, solver.config.mip_gap = False, True, options.gap
    solver.config.time_limit, solver.highs_options = options.time_limit, dict(OPTIONS)
    return solver.solve(root)


def _knapsacks(rows: list[Any], linear: dict[int, Any], offered: np.ndarray) -> Iterator[Knapsack]:
    """The limits that the user's rows put on these offers, whatever their other variables do."""
    places = {id(variable): j for j, variable in enumerate(offered)}
    for row in rows:
        for sign, end in ((1, row.ub), (-1, row.lb)):
            own, sizes = linear[id(row)], np.zeros(len(offered))
            room = np.inf if end is None else sign * (end - own.constant)
            for variable, size in zip(own.linear_vars, sign * np.array(own.linear_coefs), strict=True):
                if id(variable) in places and size > 0:
                    sizes[places[id(variable)]] = size
                else:
                    least = variable.lb if size > 0 else variable.ub
                    room = np.inf if least is None else room - size * least
            if 0 <= room < sizes.sum():
                yield Knapsack(sizes, float(room))


def _start_greedily(assortment: Any, knapsacks: list[list[Knapsack]]) -> None:
    """Add, drop or swap one product at a time while profit rises. HiGHS starts there if it is feasible."""
    setting = assortment.setting
    for drawn, form, limits in zip(setting.market_draws, assortment.forms, knapsacks, strict=True):
        if drawn.draw or not isinstance(form, LogitShares):
            continue
        demand, count = drawn.demand, len(form.offered)
        margins = ((demand.prices - drawn.costs) * demand.quantities / demand.shares)[setting.own[drawn.rows]]
        chosen, steps = np.zeros(count), np.eye(count + 1, count)
        for _ in range(4 * count):
            offers = (
                chosen + steps[np.append(chosen == 0, True)][:, None] - steps[np.append(chosen == 1, True)]
            ).reshape(-1, count)
            for limit in limits:
                offers = offers[offers @ limit.sizes <= limit.room]
            best = offers[form.profits(margins, offers).argmax()] if count else chosen
            if np.array_equal(best, chosen):
                break
            chosen = best
        set_values(form.offered, chosen)
    assortment.refresh()


@contextmanager
def _tightened(
    assortment: Any, root: Any, knapsacks: list[list[Knapsack]] | None, objective: Any, scale: float
) -> Iterator[None]:
    """The tighter rows hold only under today's constraints, so they leave the model again. So does the scaling."""
    root.add_component("while solving", block := Block())
    block.rows, block.objective = ConstraintList(), Objective(expr=objective.expr * (1 / scale), sense=objective.sense)
    aside = [objective]
    try:
        for form, own in zip(assortment.forms, knapsacks or (), strict=False):
            aside += form.tighten(block.rows, own)
        for component in aside:
            component.deactivate()
        yield
    finally:
        for component in aside:
            component.activate()
        root.del_component(block)
