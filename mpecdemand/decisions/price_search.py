"""Solving a pricing model from several starts, and verifying the best answer."""

from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import value

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, NumericalError
from mpecdemand.decisions.decision import DecideOptions, Solved
from mpecdemand.solver.bridge.external import run_other_solver
from mpecdemand.solver.bridge.ipopt import solve_model
from mpecdemand.solver.bridge.nlp import active_objective
from mpecdemand.solver.bridge.optimality import Point
from mpecdemand.solver.bridge.suffixes import write_suffixes
from mpecdemand.solver.components.declared import name_in
from mpecdemand.solver.components.variables import limits_of, set_values, values_of

OPTIONS = {"tol": 1e-11, "mu_init": 1e-4, "max_iter": 200}
MULTIPLES = (1.5, 2.5, 4.0, 8.0, 16.0, 40.0)  # Of the observed margins.
LEAST_STARTS, MOST_STARTS, FAR = 3, 16, (1e6, 1e9, 1e12)
SAME, SADDLE = 1e-7, 1e-6
UNBOUNDED = (
    "Profit is unbounded: some consumers like higher prices, or cut their spending too little, so it rises with the "
    "price for ever. Cap the prices, or estimate a '-lognormal' price coefficient."
)


class PriceSearch:
    def __init__(self, pricing: Any, root: Any, options: DecideOptions) -> None:
        self.pricing, self.root, self.options = pricing, root, options
        self.objective, setting = active_objective(root), pricing.setting
        self.variables = [*pricing.choices, *pricing.tax.values(), *pricing.declared.users_variables(root)]
        self.given, self.observed = values_of(self.variables), setting.products["price"].to_numpy()[setting.own]
        self._feasible, self._peaks = False, list[Array]()
        costs = np.zeros(len(setting.own))
        for drawn in setting.market_draws:
            costs[drawn.rows] += drawn.costs / setting.n_draws
        self.margins = np.maximum(self.observed - costs[setting.own], 0.1 * pricing.unit)
        self.costs, self.scale = self.observed - self.margins, setting.scale
        with suppress(ValueError, ArithmeticError, TypeError):  # The user's objective may be in other units.
            self.scale = max(self.scale, abs(value(self.objective, exception=False) or 0.0))

    def run(self) -> Solved:
        write_suffixes(self.root, None)
        found, tried, wanted = list[tuple[Point, int]](), 0, self.options.starts
        for prices in self._starts():
            heights = {round(point.objective / self.scale / SAME / 10) for point, _ in found}
            enough = tried >= (
                LEAST_STARTS + len(self._peaks) if len(heights) == 1 or tried >= 6 > len(found) == 0 else MOST_STARTS
            )
            if enough if wanted == "auto" else tried == wanted:
                break
            tried += 1
            found += [(point, tried)] if (point := self._climb(prices)) is not None else []
        if not found:
            return self._failure(tried)
        best = min(found, key=lambda entry: entry[0].objective)[0]
        best.program.load(best.x)
        if self._is_unbounded():
            return Solved("unbounded", notes=[UNBOUNDED])
        best.program.load(best.x)
        write_suffixes(self.root, best)
        gaps = np.sort([point.objective - best.objective for point, _ in found]) / self.scale
        count, reached = 1 + int((np.diff(gaps) > SAME).sum()), int((gaps <= SAME).sum())
        details = {
            "Search": f"{tried} start(s) found {count} local optim{'a' if count > 1 else 'um'}, the best from {reached}"
        }
        details["Optimality"] = f"infeasibility {best.violation:.1e}, gradient {best.stationarity:.1e}"
        lonely = [f"There are several local optima, and only one start reached this. Try starts={4 * tried}."]
        return Solved("optimal", details, lonely if count > 1 and reached == 1 else [], self._shadow_prices(best))

    def _starts(self) -> Any:
        """The model's own prices; any other peak along the margins; higher and lower margins; then random ones."""
        count, generator = len(self.observed), np.random.default_rng(self.options.seed)
        yield self.given[:count]
        self._peaks = self._peaks_along_margins()
        yield from self._peaks
        yield from (self.costs + size * self.margins for size in (2.0, 0.5))
        while True:
            yield self.costs + self.margins * np.exp(generator.uniform(-1, 2) + 0.7 * generator.standard_normal(count))

    def _peaks_along_margins(self) -> list[Array]:
        """A few consumers who hardly mind the price can make a second, higher peak, far from the first."""
        points = [self.costs + size * self.margins for size in (1.0, *MULTIPLES)]
        profits = np.array([self._profit(prices) for prices in points] + [-np.inf])
        return [points[k] for k in range(2, len(points)) if profits[k - 1] < profits[k] >= profits[k + 1]]

    def _move(self, prices: Array, respond: bool = True) -> None:
        set_values(self.variables, self.given)
        set_values(self.pricing.choices, prices.clip(*limits_of(self.pricing.choices)))
        self.pricing.refresh(respond)

    def _profit(self, prices: Array) -> float:
        try:
            self._move(prices, respond=False)
        except NumericalError:
            return -np.inf
        return float(value(self.pricing.model.profit))

    def _solve(self, prices: Array, most: int | None = None) -> Point:
        self._move(prices)
        if self.options.solver is None:
            options = OPTIONS | self.options.ipopt | ({"max_iter": most} if most else {})
            limit = {"max_wall_time": float(self.options.time_limit)} if self.options.time_limit else {}
            return solve_model(self.root, limit | options, objective_scale=1 / self.scale).point
        if any(True for _ in self.root.component_data_objects(ExternalGreyBoxBlock, active=True)):
            raise InputError(
                "Other solvers cannot see inside a grey box. Build the model with formulation='algebraic'."
            )
        return run_other_solver(self.root, self.options.solver, self.options.ipopt, 1 / self.scale)[2]

    def _climb(self, prices: Array) -> Point | None:
        """A verified local optimum, at which every responding rival is at a maximum too."""
        try:
            point = self._solve(prices)
            self._feasible = self._feasible or point.violation < 1e-6
            if not point.optimal or point.program.broken or not self.pricing.rivals_at_maxima():
                return None
            places = np.array([point.program.place(variable) for variable in self.variables[:400]], dtype=int)
            bends: Any = (
                point.curvature(places[places >= 0])[0] if point.program.exact_hessian and (places >= 0).any() else []
            )
        except NumericalError:
            return None
        return None if len(bends) and bends[0] < -SADDLE * max(1.0, bends[-1]) else point

    def _is_unbounded(self) -> bool:
        """Whether the objective rises without end as all the prices do, or any one, and no restriction stops them."""
        pricing, base = self.pricing, values_of(self.pricing.choices)
        if (
            not len(base)
            or not self._profit(base + FAR[-1] * self.margins) > self._profit(base + FAR[0] * self.margins) > 0
        ):
            return False
        for ray in (self.margins, *np.diag(self.margins)):
            heights = []
            for distance in FAR:
                set_values(pricing.choices, base + distance * ray)
                with suppress(NumericalError):
                    pricing.refresh(respond=False)
                    heights += (
                        [] if pricing.violated(self.root) else [-int(self.objective.sense) * value(self.objective)]
                    )
            if len(heights) == len(FAR) and heights[0] < heights[1] < heights[2] - self.scale * SAME:
                return True
        # The prices may be tied to variables of the user's, which only a solve can move with them.
        with suppress(NumericalError):
            point = self._solve(base + 1e4 * self.margins, 60)
            return bool(not point.optimal and (values_of(pricing.choices) > base + 1e5 * self.margins).any())
        return False

    def _failure(self, tried: int) -> Solved:
        start = self.given[: len(self.observed)]
        self._move(start)
        if self._feasible or self._is_feasible():
            self._move(start)
            solved = Solved("unbounded", notes=[UNBOUNDED]) if self._is_unbounded() else None
            rivals = " with every rival at a maximum of its own profit" if self.pricing.responding else ""
            advice = (
                f"None of {tried} start(s) led to a verified optimum{rivals}. Try more starts, or bound the prices."
            )
            solved = solved or Solved("not converged", notes=[advice])
        else:
            solved = Solved("infeasible", notes=[self.pricing.conflict(self.root, self._is_feasible)])
        self._move(start)
        return solved

    def _is_feasible(self) -> bool:
        with suppress(NumericalError):
            point = self._solve(self.given[: len(self.observed)], 100)
            return bool(point.violation < 1e-6 and not point.program.broken)
        return False

    def _shadow_prices(self, point: Point) -> dict[str, float]:
        """The gain in the objective for a unit rise in each limit."""
        root, binding = self.root, point.equalities | point.binding
        duals = dict(
            zip(map(id, point.program.constraints), (point.duals * binding[: len(point.duals)]).tolist(), strict=True)
        )
        prices = {name_in(row, root): duals.get(id(row), 0.0) + 0.0 for row in self.pricing.users_rows(root)}
        bounded = self.pricing.users_bounds(root)
        return prices | {
            name_in(v, root): float(dual) for v, dual in zip(bounded, point.variable_duals(bounded), strict=True)
        }
