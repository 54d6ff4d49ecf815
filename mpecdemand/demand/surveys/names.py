"""What the names in a survey's expressions stand for. Arrays are (markets, first choice, second choice, consumers)."""

import ast
from collections.abc import Callable, Iterable, Mapping
from functools import reduce

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.formulas import arithmetic, derivatives
from mpecdemand.data.formulas.derivatives import Curve
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.cells import level_test, name_key
from mpecdemand.demand.surveys.statistics import SECOND
from mpecdemand.kernel.blocks import Block

INSIDE = "inside"


class Names:
    """Axes are lettered i for the consumer, j for the first choice and k for the second."""

    def __init__(self, problem: Problem, outside: Mapping[str, float]) -> None:
        self.problem, self._outside = problem, {name_key(name): value for name, value in outside.items()}
        for name, value in outside.items():
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise InputError(f"outside must give '{name}' a number, not {value!r}.")
            if "j" not in self.axes(name):
                raise InputError(f"outside gives values of product columns, but '{name}' is the agents'.")
        self._columns: dict[str, Array] = {}

    def axes(self, name: str) -> str:
        problem, bare, choice = (
            self.problem,
            level_test(name.removeprefix(SECOND))[0],
            "k" if name.startswith(SECOND) else "j",
        )
        agents, pairs = problem.agent_table, problem.pair_table
        places = {
            "products table": problem.table.has(bare),
            "agents table": agents is not None and agents.has(bare),
            "pairs": pairs is not None and name_key(bare) in pairs.names,
            "words that surveys reserve": bare == INSIDE,
        }
        found = [place for place, has in places.items() if has]
        if name_key(bare) == name_key(problem.spec.market):
            return choice
        if len(found) > 1:
            raise InputError(
                f"'{bare}' is in both the {found[0]} and the {found[1]}. Rename one, so that a survey can tell."
            )
        if not found:
            known = [INSIDE, *problem.table.headers, *(agents.headers if agents else ())]
            raise InputError(
                f"A survey uses '{bare}', which is in neither the products nor the agents. {suggestion(bare, known)}"
            )
        if found == ["agents table"] and choice == "k":
            raise InputError(
                f"second() is for the second choice's columns, but '{bare}' is the agents'. Move it outside."
            )
        if found[0] in ("agents table", "pairs") and problem.population.agent_rows is None:
            raise InputError(
                f"This model does not use the agents table, so it has no '{bare}'. Give the problem a survey."
            )
        return {"agents table": "i", "pairs": "i" + choice}.get(found[0], choice)

    def column(self, name: str) -> Array:
        """Its values on the rows of its own table."""
        if (bare := name.removeprefix(SECOND)) not in self._columns:
            problem, axes = self.problem, self.axes(bare)
            if axes == "j":
                values = np.ones(len(problem.table)) if bare == INSIDE else problem.table.numbers(bare)
            else:
                assert problem.agent_table is not None and problem.pair_table is not None
                values = problem.agent_table.numbers(bare) if axes == "i" else problem.pair_table.values(bare)
            self._columns[bare] = values
        return self._columns[bare]

    def outside(self, name: str) -> float:
        return float(self._outside.get(name_key(name.removeprefix(SECOND)), 0.0))

    def on(self, block: Block, name: str) -> Array:
        axes, column, problem = self.axes(name), self.column(name), self.problem
        if axes == "i":
            return column[block.agents][:, None, None]
        if "i" in axes:
            assert problem.pair_table is not None and block.agents is not None
            positions = block.rows - problem.table.starts[block.markets, None]
            values = column[problem.pair_table.first[block.agents][:, None] + positions[..., None]]
        else:
            values = column[block.rows][..., None]
        is_market = name_key(name.removeprefix(SECOND)) == name_key(problem.spec.market)
        values = np.concatenate(
            [values[:, :1] if is_market else np.full_like(values[:, :1], self.outside(name)), values], axis=1
        )
        return values[:, None] if "k" in axes else values[:, :, None]


def evaluate(tree: ast.expr, lookup: Callable[[str], Array]) -> Array:
    with np.errstate(all="ignore"):
        return arithmetic.evaluate(
            tree, lambda name: Curve(lookup(name)), derivatives.FUNCTIONS, derivatives.constant
        ).value


def product(factors: Iterable[Array]) -> Array:
    """Zero wherever any factor is, so that a condition hides a logarithm that has no value outside it."""
    with np.errstate(all="ignore"):
        return reduce(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), factors, np.ones(1))
