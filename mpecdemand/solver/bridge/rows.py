"""Every active row of a model, in its own units, as a function of every variable that it mentions."""

from collections.abc import Collection
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core import Constraint
from pyomo.core.base.param import ParamData

from mpecdemand.common.arrays import Array, Indices, Mask
from mpecdemand.common.errors import InputError
from mpecdemand.solver.bridge.columns import Columns
from mpecdemand.solver.bridge.components import active, objective_if_any, refuse_unknown_components
from mpecdemand.solver.bridge.functions import is_data, number
from mpecdemand.solver.bridge.graph import Affine, Graph, Node
from mpecdemand.solver.bridge.greybox import GreyBoxRows
from mpecdemand.solver.bridge.nonlinear import NonlinearRows
from mpecdemand.solver.bridge.polynomial import Monomials, PolynomialRows
from mpecdemand.solver.bridge.products import ProductRows, is_quadratic
from mpecdemand.solver.bridge.sensitivity import weighted_gradient
from mpecdemand.solver.bridge.sparsity import Part, Pattern, largest, summed


class Rows:
    """Row 0 is the objective, then come the constraints, then the grey boxes. Numbers may be NaN."""

    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def __init__(self, model: Any, columns: Columns, exact_hessian: bool) -> None:
        refuse_unknown_components(model)
        self.objective, self.constraints, self.columns = objective_if_any(model), active(model, Constraint), columns
        self._positions: dict[int, bytes] = {}
        self._general: dict[int, Any] = {}
        self._variable_bounds: list[tuple[int, int, Any]] = []
        graph, monomials = Graph(columns), Monomials(columns)
        lower, upper, forms = self._read(graph, monomials)
        self.boxes: list[GreyBoxRows] = []
        self.count = len(lower)
        for block in active(model, ExternalGreyBoxBlock):
            self.boxes.append(GreyBoxRows(block, self.count, columns, exact_hessian, self._positions))
            self.count = self.boxes[-1].rows.stop
        self.lower, self.upper = np.zeros((2, self.count))
        self.lower[: len(lower)], self.upper[: len(upper)] = lower, upper
        for row in np.flatnonzero(~(self.lower <= self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)):
            raise InputError(
                f"The lower bound of '{self.name(int(row))}' is above its upper bound, or one of them is not a number."
            )
        self._folded = graph.folded
        curved = self._share_out(forms, graph.nodes, monomials)
        self._polynomial = PolynomialRows(monomials, self.count)
        self._algebra: list[Part] = [self._polynomial, *curved]
        self._parts: list[Part] = [*self._algebra, *self.boxes]

    def _read(self, graph: Graph, monomials: Monomials) -> tuple[list[float], list[float], dict[int, Affine]]:
        lower, upper, forms = [], [], {}
        for row, owner in enumerate([self.objective, *self.constraints]):
            if row:
                low, body, high = owner.to_bounded_expression()
            else:
                low, body, high = None, 0.0 if owner is None else owner.expr, None
            lower.append(-np.inf if low is None else self._bound(row, -1, low))
            upper.append(np.inf if high is None else self._bound(row, 1, high))
            if not monomials.read(row, body):
                forms[row], self._general[row] = graph.flatten(body, owner), body
        return lower, upper, forms

    def _bound(self, row: int, side: int, bound: Any) -> float:
        if type(bound) is float:
            return bound
        if type(bound) is ParamData:
            return bound()
        if not is_data(bound):
            self._variable_bounds.append((row, side, bound))
        return number(bound)

    def _share_out(self, forms: dict[int, Affine], nodes: list[Node], monomials: Monomials) -> list[Part]:
        """Give each term to the cheapest part that can take it."""
        products, rest = [], dict[int, Affine]()
        for row, form in forms.items():
            monomials.constants[row], others = form.constant, {}
            for key, coefficient in form.terms.items():
                if key >= 0:
                    monomials.linear += row, key, coefficient
                elif coefficient and is_quadratic(nodes[~key]):
                    products.append((row, coefficient, nodes[~key]))
                elif coefficient:
                    others[key] = coefficient
            if others:
                rest[row] = Affine(0.0, others)
        n_columns = len(self.columns.variables)
        parts: list[Part] = [ProductRows(products, n_columns)] if products else []
        return [*parts, NonlinearRows(nodes, rest, n_columns)] if rest else parts

    def used(self) -> Mask:
        """The columns that some row depends on."""
        used = np.zeros(len(self.columns.variables), dtype=bool)
        for part in self._algebra:
            used[part.jacobian_pattern[1]] = True
        for box in self.boxes:
            used[box.inputs] = used[box.outputs] = True
        return used

    def find_patterns(self, x: Array) -> None:
        for box in self.boxes:
            box.find_patterns(x)
        self.jacobian_pattern = _joined([part.jacobian_pattern for part in self._parts])
        self.hessian_pattern = _joined([part.hessian_pattern for part in self._parts])

    def forget(self) -> None:
        """Others may have moved the grey boxes."""
        self._positions.clear()

    def name(self, row: int) -> str:
        if row > len(self.constraints):
            return next(box.row_name(row) for box in self.boxes if row < box.rows.stop)
        if row:
            return str(self.constraints[row - 1].name)
        return "objective" if self.objective is None else str(self.objective.name)

    @np.errstate(all="ignore")
    def values(self, x: Array) -> Array:
        rows = np.zeros(self.count)
        for part in self._parts:
            part.add_values(x, rows)
        return rows

    @np.errstate(all="ignore")
    def sizes(self, x: Array) -> Array:
        sizes = np.zeros(self.count)
        for part in self._parts:
            part.add_sizes(x, sizes)
        return sizes

    @np.errstate(all="ignore")
    def jacobian(self, x: Array) -> Array:
        return np.concatenate([part.jacobian(x) for part in self._parts])

    @np.errstate(all="ignore")
    def hessian(self, x: Array, multipliers: Array) -> Array:
        return np.concatenate([part.hessian(x, multipliers) for part in self._parts])

    @np.errstate(all="ignore")
    def objective_gradient(self, x: Array) -> Array:
        """Leaves alone the parts that have no share in the objective, as most grey boxes do not."""
        gradient = np.zeros(len(x))
        for part in self._parts:
            rows, columns = part.jacobian_pattern
            if (own := rows == 0).any():
                gradient += summed(columns[own], part.jacobian(x)[own], len(x))
        return gradient

    def largest_coefficients(self, x: Array) -> Array:
        return largest(self._polynomial.jacobian_pattern[0], self._polynomial.jacobian(x), self.count)

    def held_slopes(self, x: Array, weights: Array, sides: Array, variables: Collection[Any]) -> Array:
        """The derivative of weights'(rows - bounds) in held variables. `sides` is -1 at a lower bound, else 1."""
        rows, columns = self.jacobian_pattern
        weighed: Indices = np.flatnonzero(weights[rows])
        direct = summed(columns[weighed], self.jacobian(x)[weighed] * weights[rows[weighed]], len(x))
        places = [self.columns.places.get(id(variable), -1) for variable in variables]
        slopes = np.append(direct, 0.0)[places]
        terms = [(-weights[row], bound) for row, side, bound in self._variable_bounds if sides[row] == side]
        if not self._folded.isdisjoint(places):
            terms += [(weights[row], body) for row, body in self._general.items() if weights[row]]
        if terms:
            gradient = weighted_gradient(terms, dict(zip(map(id, self.columns.variables), x.tolist(), strict=True)))
            slopes += [gradient.get(id(variable), 0.0) for variable in variables]
        return np.where(np.isfinite(slopes), slopes, np.nan)


def _joined(patterns: list[Pattern]) -> Pattern:
    return np.concatenate([rows for rows, _ in patterns]), np.concatenate([columns for _, columns in patterns])
