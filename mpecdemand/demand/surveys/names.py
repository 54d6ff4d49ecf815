"""What the names in a survey's expressions stand for, and the values of those expressions."""

import ast
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.errors import InputError, suggestion
from mpecdemand.data.formulas import arithmetic, derivatives
from mpecdemand.data.formulas.derivatives import Curve
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.cells import level_test, name_key
from mpecdemand.demand.surveys.statistics import SECOND
from mpecdemand.kernel.blocks import Block

# The reserved name that is one for every product, and zero for the outside good.
INSIDE = "inside"

# A function from a name in an expression to its values.
Lookup = Callable[[str], Array]


class Names:
    """The columns that a survey's expressions may use: those of the products, the agents and the pairs, and `inside`.

    A name with the prefix `SECOND` means the column's value for the second choice. `outside` gives the outside good's
    value of any product column for which that is not zero.
    """

    def __init__(self, problem: Problem, outside: Mapping[str, float]) -> None:
        self.problem = problem
        self._outside = {name_key(name): value for name, value in outside.items()}
        self._columns: dict[str, Array] = {}
        for name, value in outside.items():
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise InputError(f"outside must give '{name}' a number, not {value!r}.")
            if "j" not in self.axes(name):
                raise InputError(f"outside gives values of product columns, but '{name}' is the agents'.")

    def axes(self, name: str) -> str:
        """Return the letters of the axes along which a name varies, and refuse a name that is unknown or ambiguous.

        They are "i" for a column of the agents, "j" for one of the products, and "ij" for one of the pairs. For the
        second choice, "k" takes the place of "j".
        """
        problem = self.problem
        agents = problem.agent_table
        pairs = problem.pair_table
        column = level_test(name.removeprefix(SECOND))[0]
        choice = "k" if name.startswith(SECOND) else "j"
        if self._is_market(column):  # Every table has this column, and they agree.
            return choice

        in_agents = agents is not None and agents.has(column)
        in_pairs = pairs is not None and name_key(column) in pairs.names
        sources = {
            "products table": problem.table.has(column),
            "agents table": in_agents,
            "pairs": in_pairs,
            "words that surveys reserve": column == INSIDE,
        }
        found = [source for source, has_column in sources.items() if has_column]
        if len(found) > 1:
            raise InputError(
                f"'{column}' is in both the {found[0]} and the {found[1]}. Rename one, so that a survey can tell."
            )
        if not found:
            known = [INSIDE, *problem.table.headers, *(agents.headers if agents else ())]
            raise InputError(
                f"A survey uses '{column}', which is in neither the products nor the agents. "
                f"{suggestion(column, known)}"
            )
        if in_agents and choice == "k":
            raise InputError(
                f"second() is for the second choice's columns, but '{column}' is the agents'. Move it outside."
            )
        if (in_agents or in_pairs) and problem.population.agent_rows is None:
            raise InputError(
                f"This model does not use the agents table, so it has no '{column}'. Give the problem a survey."
            )

        if in_agents:
            return "i"
        return "i" + choice if in_pairs else choice

    def column(self, name: str) -> Array:
        """Return a name's values on the rows of the table that it comes from. Each column is read only once."""
        column = name.removeprefix(SECOND)
        if column not in self._columns:
            self._columns[column] = self._read(column)
        return self._columns[column]

    def _read(self, column: str) -> Array:
        problem = self.problem
        axes = self.axes(column)
        if axes == "j":
            return np.ones(len(problem.table)) if column == INSIDE else problem.table.numbers(column)
        assert problem.agent_table is not None and problem.pair_table is not None
        return problem.agent_table.numbers(column) if axes == "i" else problem.pair_table.values(column)

    def outside(self, name: str) -> float:
        """Return the outside good's value of a product column, which is zero unless the survey gave another."""
        return float(self._outside.get(name_key(name.removeprefix(SECOND)), 0.0))

    def on(self, block: Block, name: str) -> Array:
        """Return a name's values on a block's outcomes, as (markets, first choices, second choices, consumers).

        An axis along which the name does not vary has length one, and the outside good is choice 0.
        """
        problem = self.problem
        axes = self.axes(name)
        column = self.column(name)
        if axes == "i":
            return column[block.agents][:, None, None]

        # The products' values come first, as (markets, products, consumers or 1).
        if "i" in axes:
            assert problem.pair_table is not None and block.agents is not None
            positions = block.rows - problem.table.starts[block.markets, None]
            values = column[problem.pair_table.first[block.agents][:, None] + positions[..., None]]
        else:
            values = column[block.rows][..., None]

        # The outside good is in the same market as the products, so it shares their value of that one column.
        of_outside = values[:, :1]
        if not self._is_market(name.removeprefix(SECOND)):
            of_outside = np.full_like(of_outside, self.outside(name))
        values = np.concatenate([of_outside, values], axis=1)
        return values[:, None] if "k" in axes else values[:, :, None]

    def _is_market(self, column: str) -> bool:
        return name_key(column) == name_key(self.problem.spec.market)


def evaluate(tree: ast.expr, lookup: Lookup) -> Array:
    """Return an expression's values, given those of its names.

    Some may not be finite, such as the logarithm of the outside good's price. No warning is given, since a condition
    may exclude them. The caller checks those that count.
    """
    with np.errstate(all="ignore"):
        curve = arithmetic.evaluate(tree, lambda name: Curve(lookup(name)), derivatives.FUNCTIONS, derivatives.constant)
    return curve.value


def product(factors: Iterable[Array]) -> Array:
    """Multiply arrays, giving zero wherever any of them is zero, even if another is not finite there.

    That is how the condition in "mean(log(prices) | inside)" hides a logarithm that has no value outside it.
    """
    result = np.ones(1)
    with np.errstate(all="ignore"):
        for factor in factors:
            result = np.where((result == 0) | (factor == 0), 0.0, result * factor)
    return result
