"""Every active row of a model, in its own units, as a function of every variable that the model mentions."""

from collections.abc import Collection
from typing import Any

import numpy as np
from pyomo.core.base.param import ParamData

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.components import active_parts
from mpecdemand.solver.bridge.functions import is_data, number
from mpecdemand.solver.bridge.graph import FlatGraph, Graph
from mpecdemand.solver.bridge.greybox import GreyBoxRows
from mpecdemand.solver.bridge.nonlinear import NonlinearRows
from mpecdemand.solver.bridge.polynomial import Monomials, PolynomialRows
from mpecdemand.solver.bridge.products import ProductRows, quadratic_nodes
from mpecdemand.solver.bridge.sensitivity import weighted_gradient
from mpecdemand.solver.bridge.sparsity import Pattern, RowPart, concatenated, entry_rows, indices, largest, summed

LOWER_SIDE = -1
UPPER_SIDE = 1


class ModelRows:
    """A model's rows as a sum of parts. Row 0 is the objective, then come the constraints, then the grey boxes.

    Params are read once, when this is made. In every method, `x` has an unscaled value for each of `columns`. Results
    may be NaN or infinite, since it is `Nlp` that decides what to do about that.

    Attributes
    ----------
    objective, constraints, boxes
        The Pyomo objective (or None), the Pyomo rows, and a `GreyBoxRows` for each grey box.
    count, lower, upper
        The number of rows, and their bounds.
    jacobian_pattern, hessian_pattern
        The parts' patterns, one after another. `find_patterns` sets them, since a grey box may need a point for that.
    """

    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def __init__(self, model: Any, columns: Columns, exact_hessian: bool) -> None:
        parts = active_parts(model)
        self.objective = parts.objective
        self.constraints = parts.constraints
        self.columns = columns
        self._box_inputs: dict[int, bytes] = {}
        self._graph_bodies: dict[int, Any] = {}  # The expression of each row that went to the graph.
        self._variable_bounds: list[tuple[int, int, Any]] = []  # The row, side and expression of each such bound.

        graph = Graph(columns)
        monomials = Monomials(columns)
        lower, upper = self._read_expressions(graph, monomials)
        self._folded = graph.folded

        self.boxes: list[GreyBoxRows] = []
        self.count = len(lower)
        for block in parts.grey_boxes:
            self.boxes.append(GreyBoxRows(block, self.count, columns, exact_hessian, self._box_inputs))
            self.count = self.boxes[-1].rows.stop
        zeros = [0.0] * (self.count - len(lower))  # A grey box's rows all equal zero.
        self.lower = np.array(lower + zeros, dtype=float)
        self.upper = np.array(upper + zeros, dtype=float)
        self._require_sensible_bounds()

        curved = _share_out(graph.finish(), indices(list(self._graph_bodies)), monomials) if self._graph_bodies else []
        self._polynomial = PolynomialRows(monomials, self.count)
        self._algebraic_parts: list[RowPart] = [self._polynomial, *curved]
        self._parts: list[RowPart] = [*self._algebraic_parts, *self.boxes]

    def _read_expressions(self, graph: Graph, monomials: Monomials) -> tuple[list[float], list[float]]:
        """Give each Pyomo row to `monomials`, or to `graph` if they refuse it. Returns the lower and upper bounds."""
        lower = []
        upper = []
        for row, owner in enumerate([self.objective, *self.constraints]):
            if row:
                low, body, high = owner.to_bounded_expression()
            else:
                low = high = None
                body = 0.0 if owner is None else owner.expr
            lower.append(-np.inf if low is None else self._read_bound(row, LOWER_SIDE, low))
            upper.append(np.inf if high is None else self._read_bound(row, UPPER_SIDE, high))
            if not monomials.read(row, body):
                graph.flatten(body, owner)
                self._graph_bodies[row] = body
        return lower, upper

    def _read_bound(self, row: int, side: int, bound: Any) -> float:
        """Return a bound's value. One that holds fixed variables is recorded, as it adds to their shadow prices."""
        if type(bound) is float:
            return bound
        if type(bound) is ParamData:
            return bound()
        if not is_data(bound):
            self._variable_bounds.append((row, side, bound))
        return number(bound)

    def _require_sensible_bounds(self) -> None:
        sensible = (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)
        if not sensible.all():
            name = self.name(int(sensible.argmin()))
            raise InputError(f"The lower bound of '{name}' is above its upper bound, or one of them is not a number.")

    def used(self) -> Mask:
        """Return which columns some row depends on."""
        used = np.zeros(len(self.columns.variables), dtype=bool)
        for part in self._algebraic_parts:
            used[part.jacobian_pattern[1]] = True
        for box in self.boxes:
            used[box.inputs] = True
            used[box.outputs] = True
        return used

    def find_patterns(self, x: Array) -> None:
        """Set the two patterns. A grey box that does not state its own is evaluated at x to find them."""
        for box in self.boxes:
            box.find_patterns(x)
        self.jacobian_pattern = concatenated([part.jacobian_pattern for part in self._parts])
        self.hessian_pattern = concatenated([part.hessian_pattern for part in self._parts])

    def forget(self) -> None:
        """Forget which inputs the grey boxes were last given, since other code may have given them others."""
        self._box_inputs.clear()

    def name(self, row: int) -> str:
        """Return the row's name, for a message."""
        if row > len(self.constraints):
            return next(box.row_name(row) for box in self.boxes if row < box.rows.stop)
        if row:
            return str(self.constraints[row - 1].name)
        return "objective" if self.objective is None else str(self.objective.name)

    @np.errstate(all="ignore")
    def values(self, x: Array) -> Array:
        """Return the value of each row's body."""
        rows = np.zeros(self.count)
        for part in self._parts:
            part.add_values(x, rows)
        return rows

    @np.errstate(all="ignore")
    def sizes(self, x: Array) -> Array:
        """Return the sum of the magnitudes of each row's terms."""
        sizes = np.zeros(self.count)
        for part in self._parts:
            part.add_sizes(x, sizes)
        return sizes

    @np.errstate(all="ignore")
    def jacobian(self, x: Array) -> Array:
        """Return the first derivatives, in the order of `jacobian_pattern`."""
        return np.concatenate([part.jacobian(x) for part in self._parts])

    @np.errstate(all="ignore")
    def hessian(self, x: Array, multipliers: Array) -> Array:
        """Return the second derivatives of multipliers'rows, in the order of `hessian_pattern`."""
        return np.concatenate([part.hessian(x, multipliers) for part in self._parts])

    @np.errstate(all="ignore")
    def objective_gradient(self, x: Array) -> Array:
        """Return the gradient of row 0. Parts that have no term in it, like most grey boxes, are not evaluated."""
        gradient = np.zeros(len(x))
        for part in self._parts:
            rows, columns = part.jacobian_pattern
            in_objective = rows == 0
            if in_objective.any():
                gradient += summed(columns[in_objective], part.jacobian(x)[in_objective], len(x))
        return gradient

    def largest_coefficients(self, x: Array) -> Array:
        """Return the largest derivative among each row's monomials, which gives a row of held variables its units."""
        return largest(self._polynomial.jacobian_pattern[0], self._polynomial.jacobian(x), self.count)

    def held_derivatives(self, x: Array, weights: Array, sides: Array, variables: Collection[Any]) -> Array:
        """Return the derivative of weights'(rows - bounds) in each of some held variables, or NaN where it has none.

        `sides` says which bound of each row is meant: LOWER_SIDE or UPPER_SIDE.
        """
        # Monomials and grey boxes keep their held variables, so the Jacobian has those derivatives.
        rows, columns = self.jacobian_pattern
        weighted = np.flatnonzero(weights[rows])
        by_column = summed(columns[weighted], self.jacobian(x)[weighted] * weights[rows[weighted]], len(x))
        wanted = [self.columns.by_id.get(id(variable), -1) for variable in variables]
        derivatives = np.append(by_column, 0.0)[wanted]  # Column -1 stands for a variable that no body holds.

        # Bounds and the graph turned their held variables into numbers, so their expressions are read again.
        terms = [(-weights[row], bound) for row, side, bound in self._variable_bounds if sides[row] == side]
        if not self._folded.isdisjoint(wanted):
            terms += [(weights[row], body) for row, body in self._graph_bodies.items() if weights[row]]
        if terms:
            values = dict(zip(map(id, self.columns.variables), x.tolist(), strict=True))
            gradient = weighted_gradient(terms, values)
            derivatives += [gradient.get(id(variable), 0.0) for variable in variables]
        return np.where(np.isfinite(derivatives), derivatives, np.nan)


def _share_out(graph: FlatGraph, rows: Indices, monomials: Monomials) -> list[RowPart]:
    """Give each term of the graph's bodies to the cheapest part that can take it. Body k is that of row `rows[k]`.

    Constants and linear terms are added to `monomials`. Returns the parts for the quadratic terms and for the rest.
    """
    bodies = graph.bodies
    monomials.constants.update(zip(rows.tolist(), bodies.constants.tolist(), strict=True))
    linear = bodies.on_variables
    monomials.add_linear(rows[entry_rows(linear)], linear.indices, linear.data)

    parts: list[RowPart] = []
    terms = bodies.on_nodes
    is_quadratic = quadratic_nodes(graph)[terms.indices]
    if is_quadratic.any():
        term_rows = rows[entry_rows(terms)]
        parts.append(ProductRows(graph, term_rows[is_quadratic], terms.indices[is_quadratic], terms.data[is_quadratic]))
    if not is_quadratic.all():
        rest = terms.copy()
        rest.data[is_quadratic] = 0
        rest.eliminate_zeros()
        curved = np.flatnonzero(np.diff(rest.indptr))
        parts.append(NonlinearRows(graph, rows[curved], rest[curved]))
    return parts
