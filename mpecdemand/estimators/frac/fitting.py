"""Minimising FRAC's weighted moments: in closed form, or as a small Pyomo program when the terms are nonlinear."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import regress, triangle
from mpecdemand.data.problem.parameters import LARGEST_RHO, root_mean_square
from mpecdemand.data.problem.problem import Problem
from mpecdemand.demand.approximation.equation import Pair, Term, moment_name
from mpecdemand.demand.approximation.moments import covariance_matrix
from mpecdemand.estimators.frac.semidefinite import least_squares_in_cone

TINY = 1e-30
DROPPED = "dropped as negative"


@dataclass(frozen=True)
class Fit:
    values: dict[str, float]
    flags: dict[str, str]
    converged: bool = True


def term_slopes(terms: list[Term], values: Mapping[str, float], names: list[str]) -> Array:
    """The derivative of each term's coefficient in each parameter, by complex steps."""
    stepped = [{**values, name: values[name] + TINY * 1j} for name in names]
    return np.array([[term.coefficient(point) for point in stepped] for term in terms]).imag / TINY


class Fitter:
    """`regressors` has a column for each term. Parameters in `known` are not estimated."""

    def __init__(
        self, problem: Problem, terms: list[Term], regressors: Array, pairs: list[Pair], known: Mapping[str, float]
    ) -> None:
        self.problem, self.terms, self.regressors, self.pairs, self.known = (
            problem,
            terms,
            regressors,
            pairs,
            dict(known),
        )
        self._plain = [k for k, term in enumerate(terms) if term.formula is None]
        self.names = [terms[k].name for k in self._plain]
        self.units = 1 / root_mean_square(regressors)[self._plain]

    def coefficients(self, values: Mapping[str, complex]) -> Array:
        return np.array([term.coefficient(values) for term in self.terms])

    def slopes(self, values: Mapping[str, float]) -> Array:
        return term_slopes(self.terms, values, self.names)

    def unrestricted(self, moments: Array, targets: Array, zero: Collection[str] = ()) -> Fit:
        """`moments` are the regressors' and `targets` the dependent variable's."""
        known = self.known | dict.fromkeys(zero, 0.0)
        flags = dict.fromkeys(self.known, "fixed") | dict.fromkeys(zero, DROPPED)
        held, plain = np.array([name in known for name in self.names]), moments[:, self._plain]
        values = np.array([known.get(name, 0.0) for name in self.names])
        values[~held] = regress(plain[:, ~held], targets - plain @ values)
        fit = Fit(dict(zip(self.names, values.tolist(), strict=True)), flags)
        return fit if len(self._plain) == len(self.terms) else self._program(moments, targets, fit)

    def admissible(self, moments: Array, targets: Array, raw: Fit) -> Fit:
        """A fit whose covariance is one: drop negative variances and refit, or for a full matrix constrain it."""
        if any(m != n for m, n in self.pairs):
            sizes = root_mean_square(self.problem.random_x)[: self.problem.taste_model.n_nodes]
            proper = np.linalg.eigvalsh(covariance_matrix(self.problem, raw.values) * np.outer(sizes, sizes))[0] >= 0
            return raw if proper else self._semidefinite(moments, targets, raw)
        fit, zero = raw, list[str]()
        while negative := [
            n.removeprefix("variance") for n, v in fit.values.items() if n.startswith("variance") and v < 0
        ]:
            families = ("variance", "third_moment", "fourth_moment")
            zero += [family + index for index in negative for family in families if family + index in self.names]
            fit = self.unrestricted(moments, targets, zero)
        return fit

    def _semidefinite(self, moments: Array, targets: Array, raw: Fit) -> Fit:
        """An estimated rho stays inside its bounds by two more cells on the matrix's diagonal."""
        free = [p for p, name in enumerate(self.names) if name not in self.known]
        names, units = [self.names[p] for p in free], self.units[free]
        count, sizes = self.problem.taste_model.n_nodes, root_mean_square(self.problem.random_x)
        rhos = [p for p, name in enumerate(names) if name.startswith("rho")]
        offset = np.diag([0.0] * count + [0.0, LARGEST_RHO] * len(rhos))
        cells, start = np.zeros((len(names), *offset.shape)), np.array([raw.values[name] for name in names])
        for m, n in self.pairs:
            p = names.index(moment_name(self.problem, m, n))
            cells[p, m, n] = cells[p, n, m] = units[p] * sizes[m] * sizes[n]
            start[p] = max(start[p], 0.01 / sizes[m] ** 2) if m == n else 0.0
        for k, p in zip(range(count, len(offset), 2), rhos, strict=True):
            cells[p, k, k], cells[p, k + 1, k + 1], start[p] = units[p], -units[p], np.clip(start[p], 0.02, 0.9)

        def values(x: Array) -> dict[str, float]:
            return self.known | dict(zip(names, (x * units).tolist(), strict=True))

        x, settled = least_squares_in_cone(
            lambda x: moments @ self.coefficients(values(x)) - targets,
            lambda x: moments @ self.slopes(values(x))[:, free] * units,
            offset,
            cells,
            start / units,
        )
        flags = dict.fromkeys(self.known, "fixed") | {
            moment_name(self.problem, *pair): "held semidefinite" for pair in self.pairs
        }
        flags |= {names[p]: "at a bound" for p in rhos if not 1e-6 < x[p] * units[p] < LARGEST_RHO - 1e-6}
        return Fit(values(x), flags, settled)

    def _program(self, moments: Array, targets: Array, start: Fit) -> Fit:
        from pyomo.core import ConcreteModel, Objective, Suffix, Var, quicksum

        from mpecdemand.solver.bridge.ipopt import solve_model

        model = ConcreteModel("frac")
        model.scaling_factor = Suffix(direction=Suffix.LOCAL)
        model.parameter = parameter = Var(self.names, initialize=start.values)
        for name, unit in zip(self.names, self.units.tolist(), strict=True):
            model.scaling_factor[parameter[name]] = 1 / unit
            if name in start.flags:
                parameter[name].fix()
            elif name.startswith("rho"):
                parameter[name].set_value(min(max(start.values[name], 0.02), 0.9))
                parameter[name].bounds = (0, LARGEST_RHO)
        compressed = triangle(np.column_stack([moments, targets]))
        coefficients = [term.coefficient(dict(parameter.items())) for term in self.terms]
        gaps = [
            row[-1] - quicksum(w * c for w, c in zip(row, coefficients, strict=False)) for row in compressed.tolist()
        ]
        model.distance = Objective(expr=quicksum(gap**2 for gap in gaps))
        point = solve_model(model, {"mu_init": 1e-4}).point
        flags = dict(start.flags)
        places = {name: point.program.place(parameter[name]) for name in self.names}
        flags |= {name: "at a bound" for name, place in places.items() if place >= 0 and point.at_bound[place]}
        return Fit({name: parameter[name].value for name in self.names}, flags, point.optimal)
