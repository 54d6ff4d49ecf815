"""Minimising FRAC's weighted moments: in closed form, or as a small Pyomo program when the terms are nonlinear."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from mpecdemand.approximation.moments import covariance_matrix
from mpecdemand.approximation.terms import Pair, Term, moment_name
from mpecdemand.arrays import Array
from mpecdemand.data.parameters import LARGEST_RHO, root_mean_square
from mpecdemand.data.problem import Problem
from mpecdemand.regression.rank import regress

TINY = 1e-30


@dataclass(frozen=True)
class Fit:
    values: dict[str, float]
    flags: dict[str, str]
    converged: bool = True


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
        """The derivative of each term's coefficient in each parameter, by complex steps."""
        stepped = [self.coefficients({**values, name: values[name] + TINY * 1j}) for name in self.names]
        return np.array(stepped).imag.T / TINY

    def unrestricted(self, moments: Array, targets: Array, zero: Collection[str] = ()) -> Fit:
        """`moments` are the regressors' and `targets` the dependent variable's."""
        known = self.known | dict.fromkeys(zero, 0.0)
        flags = dict.fromkeys(self.known, "fixed") | dict.fromkeys(zero, "dropped as negative")
        held, plain = np.array([name in known for name in self.names]), moments[:, self._plain]
        values = np.array([known.get(name, 0.0) for name in self.names])
        values[~held] = regress(plain[:, ~held], targets - plain @ values)
        fit = Fit(dict(zip(self.names, values.tolist(), strict=True)), flags)
        return fit if len(self._plain) == len(self.terms) else self._program(moments, targets, fit, semidefinite=False)

    def admissible(self, moments: Array, targets: Array, raw: Fit) -> Fit:
        """A fit whose covariance is one: drop negative variances and refit, or for a full matrix constrain it."""
        if any(m != n for m, n in self.pairs):
            sizes = root_mean_square(self.problem.random_x)[: self.problem.taste_model.n_nodes]
            proper = np.linalg.eigvalsh(covariance_matrix(self.problem, raw.values) * np.outer(sizes, sizes))[0] >= 0
            return raw if proper else self._program(moments, targets, raw, semidefinite=True)
        fit, zero = raw, list[str]()
        while negative := [
            n.removeprefix("variance") for n, v in fit.values.items() if n.startswith("variance") and v < 0
        ]:
            families = ("variance", "third_moment", "fourth_moment")
            zero += [family + index for index in negative for family in families if family + index in self.names]
            fit = self.unrestricted(moments, targets, zero)
        return fit

    def _program(self, moments: Array, targets: Array, start: Fit, semidefinite: bool) -> Fit:
        from pyomo.core import ConcreteModel, ConstraintList, Objective, Suffix, Var, quicksum

        from mpecdemand.solver.ipopt import run_ipopt
        from mpecdemand.solver.program import Program

        model = ConcreteModel("frac")
        model.scaling_factor, model.rows = Suffix(direction=Suffix.LOCAL), ConstraintList()
        model.parameter = parameter = Var(self.names, initialize=start.values)
        for name, unit in zip(self.names, self.units.tolist(), strict=True):
            model.scaling_factor[parameter[name]] = 1 / unit
            if name in start.flags and not start.flags[name].endswith("bound"):
                parameter[name].fix()
            elif name.startswith("rho"):
                parameter[name].set_value(min(max(start.values[name], 0.02), 0.9))
                parameter[name].bounds = (0, LARGEST_RHO)
        if semidefinite:
            count, sizes = self.problem.taste_model.n_nodes, root_mean_square(self.problem.random_x).tolist()
            cells = [(m, n) for m in range(count) for n in range(m + 1)]
            model.factor = Var(cells, initialize={(m, n): 0.3 * (m == n) for m, n in cells})
            for m, n in cells:
                product = quicksum(model.factor[m, k] * model.factor[n, k] for k in range(n + 1))
                free = (m, n) in self.pairs
                model.rows.add(
                    product == (parameter[moment_name(self.problem, m, n)] * sizes[m] * sizes[n] if free else 0)
                )
        compressed = np.linalg.qr(np.column_stack([moments, targets]), mode="r")
        coefficients = [term.coefficient(parameter) for term in self.terms]
        gaps = [
            row[-1] - quicksum(w * c for w, c in zip(row, coefficients, strict=False)) for row in compressed.tolist()
        ]
        model.distance = Objective(expr=quicksum(gap**2 for gap in gaps))
        point = run_ipopt(Program(model), {"mu_init": 1e-4}).point
        flags = {name: flag for name, flag in start.flags.items() if not flag.endswith("bound")}
        places = {name: point.program.place(parameter[name]) for name in self.names}
        flags |= {name: "at a bound" for name, place in places.items() if place >= 0 and point.at_bound[place]}
        if semidefinite:
            flags |= {moment_name(self.problem, *pair): "held semidefinite" for pair in self.pairs}
        return Fit({name: parameter[name].value for name in self.names}, flags, point.optimal)
