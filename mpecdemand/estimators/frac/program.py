"""FRAC as a Pyomo program, for the equations that are nonlinear in their parameters.

Those are the ones with fourth-order terms (section 6.2), with an estimated rho beside random coefficients (section
6.4), or with demographics whose spread matters. The data enter only through their moments, so the program has one
variable for each parameter, however many rows there are.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from pyomo.core import ConcreteModel, Expression, Objective, Set, Suffix, Var, quicksum

from mpecdemand.common.arrays import Array
from mpecdemand.common.linear_algebra import triangle
from mpecdemand.data.problem.parameters import LARGEST_RHO
from mpecdemand.demand.approximation.equation import Term, family_of
from mpecdemand.solver.bridge.ipopt import solve_model

# IPOPT's first barrier weight. The start solves the linear part of the equation, so it is near the answer, and a heavy
# barrier would push rho away from it. But it is not so near that the weight can begin at its final size.
IPOPT_OPTIONS = {"mu_init": 1e-4}


@dataclass(frozen=True)
class ProgramSolution:
    """The parameters by name, the names of those that ended at a bound, and whether the point is optimal."""

    values: dict[str, float]
    at_bound: list[str]
    optimal: bool


def declare_program(
    terms: list[Term], x_moments: Array, y_moments: Array, start: Mapping[str, float], held: Collection[str]
) -> ConcreteModel:
    """Return FRAC's program, with its parameters at `start`, and those in `held` fixed there.

        minimise    sum_m g_m^2                                   over theta = (beta, Sigma, ...)
        where       g_m = z_m'y - sum_k (z_m'x_k) c_k(theta)      which is z_m'xi
                    0 <= rho <= 0.99

    Here y is log(S_j / S_0), x_k is term k's regressor and c_k its coefficient, and z_m is a weighted instrument.
    `x_moments` holds z_m'x_k, as (moments, terms), and `y_moments` holds z_m'y.
    """
    zx = x_moments.tolist()
    zy = y_moments.tolist()

    model = ConcreteModel("frac")
    model.names = Set(initialize=list(start), doc="The parameters' names")
    model.terms = Set(initialize=range(len(terms)), doc="The regressors: characteristics and artificial ones")
    model.instruments = Set(initialize=range(len(zy)), doc="The weighted instruments")
    model.parameter = Var(
        model.names,
        initialize=dict(start),
        doc="theta: the means and higher moments of tastes, and the nesting parameters",
    )
    for name, parameter in model.parameter.items():
        if name in held:
            parameter.fix()
        elif family_of(name) == "rho":
            parameter.bounds = (0, LARGEST_RHO)
    model.coefficient = Expression(
        model.terms,
        rule=lambda model, k: terms[k].coefficient(dict(model.parameter.items())),
        doc="c_k(theta): a parameter, or a product such as that of two variances",
    )
    model.moment = Expression(
        model.instruments,
        rule=lambda model, m: zy[m] - quicksum(zx[m][k] * model.coefficient[k] for k in model.terms),
        doc="g_m: an instrument times the approximate xi, summed over products and markets",
    )
    model.distance = Objective(
        expr=quicksum(model.moment[m] ** 2 for m in model.instruments),
        doc="The GMM criterion, which with orthonormal instruments is that of 2SLS",
    )
    return model


def solve_frac_program(
    terms: list[Term],
    x_moments: Array,
    y_moments: Array,
    start: Mapping[str, float],
    units: Array,
    held: Collection[str],
) -> ProgramSolution:
    """Solve the program of `declare_program` with IPOPT.

    `units` has a natural size for each parameter, in the order of `start`, by which IPOPT scales it.
    """
    # Rotating the moments keeps their sum of squares, and this rotation leaves at most one more than there are terms.
    rotated = triangle(np.column_stack([x_moments, y_moments]))
    model = declare_program(terms, rotated[:, :-1], rotated[:, -1], start, held)
    model.scaling_factor = Suffix(direction=Suffix.LOCAL, doc="One over each parameter's natural size")
    for name, unit in zip(start, units.tolist(), strict=True):
        model.scaling_factor[model.parameter[name]] = 1 / unit

    point = solve_model(model, IPOPT_OPTIONS).point
    indices = {name: point.program.place(model.parameter[name]) for name in start}
    return ProgramSolution(
        values={name: model.parameter[name].value for name in start},
        at_bound=[name for name, index in indices.items() if index >= 0 and point.at_bound[index]],
        optimal=point.optimal,
    )
