"""Problems from Hock and Schittkowski's collection, from their standard starts, against their published optima."""

from math import pi

import pyomo.environ as pyo
import pytest
from pyomo.environ import exp, log, sin, sqrt
from small_models import model_of, solved, values

from mpecdemand.solver.plugin import NAME

FREE, POSITIVE = (None, None), (0, None)


def blend(a, b, c):
    first = 255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
    return -32.174 * (
        first + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03)) + 290 * log((c + 0.03) / (0.13 * c + 0.03))
    )


def free_energy(*x):
    costs = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    return sum(amount * (cost + log(amount / sum(x))) for amount, cost in zip(x, costs, strict=True))


def heat_exchanger(a, b, c, d, e, f, g, h):
    return [
        0.0025 * (d + f) <= 1,
        0.0025 * (e + g - d) <= 1,
        0.01 * (h - e) <= 1,
        a * f - 833.33252 * d - 100 * a + 83333.333 >= 0,
        b * g - 1250 * e - b * d + 1250 * d >= 0,
        c * h - 1250000 - c * e + 2500 * e >= 0,
    ]


def power_flow(a, b, c, d):
    return [
        (-0.55, d - c, 0.55),
        1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 == a,
        1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 == b,
        1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8 == 0,
    ]


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


# The optimum, then the start, objective, rows and bounds.
PROBLEMS = {
    1: (0, [-2, 1], rosenbrock, None, [FREE, (-1.5, None)]),
    3: (0, [10, 1], lambda a, b: b + 1e-5 * (b - a) ** 2, None, [FREE, POSITIVE]),
    4: (8 / 3, [1.125, 0.125], lambda a, b: (a + 1) ** 3 / 3 + b, None, [(1, None), POSITIVE]),
    5: (
        -sqrt(3) / 2 - pi / 3,
        [0, 0],
        lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        None,
        [(-1.5, 4), (-3, 3)],
    ),
    6: (0, [-1.2, 1], lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2) == 0]),
    7: (-sqrt(3), [2, 2], lambda a, b: log(1 + a**2) - b, lambda a, b: [(1 + a**2) ** 2 + b**2 == 4]),
    8: (-1, [2, 1], lambda a, b: -1, lambda a, b: [a**2 + b**2 == 25, a * b == 9]),
    10: (-1, [-10, 10], lambda a, b: a - b, lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1 >= 0]),
    15: (306.5, [-2, 1], rosenbrock, lambda a, b: [a * b >= 1, a + b**2 >= 0], [(None, 0.5), FREE]),
    26: (0, [-2.6, 2, 2], lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, lambda a, b, c: [(1 + b**2) * a + c**4 == 3]),
    30: (
        1,
        [1, 1, 1],
        lambda a, b, c: a**2 + b**2 + c**2,
        lambda a, b, c: [a**2 + b**2 >= 1],
        [(1, 10), (-10, 10), (-10, 10)],
    ),
    32: (
        1,
        [0.1, 0.7, 0.2],
        lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
        lambda a, b, c: [6 * b + 4 * c - a**3 >= 3, a + b + c == 1],
        POSITIVE,
    ),
    34: (
        -log(log(10)),
        [0, 1.05, 2.9],
        lambda a, b, c: -a,
        lambda a, b, c: [b >= exp(a), c >= exp(b)],
        [(0, 100), (0, 100), (0, 10)],
    ),
    39: (-1, [2] * 4, lambda a, b, c, d: -a, lambda a, b, c, d: [b == a**3 + c**2, a**2 == b + d**2]),
    45: (1, [2] * 5, lambda *x: 2 - pyo.prod(x) / 120, None, [(0, k) for k in range(1, 6)]),
    49: (
        0,
        [10, 7, 2, -3, 0.8],
        lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        lambda a, b, c, d, e: [a + b + c + 4 * d == 7, c + 5 * e == 6],
    ),
    62: (-26272.51448, [0.7, 0.2, 0.1], blend, lambda *x: [sum(x) == 1], (0, 1)),
    64: (
        6299.842428,
        [1, 1, 1],
        lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        lambda a, b, c: [4 / a + 32 / b + 120 / c <= 1],
        (1e-5, None),
    ),
    73: (
        29.894378,
        [1] * 4,
        lambda a, b, c, d: 24.55 * a + 26.75 * b + 39 * c + 40.5 * d,
        lambda a, b, c, d: [
            2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d >= 5,
            12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21
            >= 1.645 * sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2),
            a + b + c + d == 1,
        ],
        POSITIVE,
    ),
    74: (
        5126.4981,
        [0] * 4,
        lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        power_flow,
        [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
    ),
    106: (
        7049.248,
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        lambda *x: sum(x[:3]),
        heat_exchanger,
        [(100, 10000)] + [(1000, 10000)] * 2 + [(10, 1000)] * 5,
    ),
    110: (
        -45.77846971,
        [9] * 10,
        lambda *x: sum(log(amount - 2) ** 2 + log(10 - amount) ** 2 for amount in x) - pyo.prod(x) ** 0.2,
        None,
        (2.001, 9.999),
    ),
    112: (
        -47.76109086,
        [0.1] * 10,
        free_energy,
        lambda a, b, c, d, e, f, g, h, i, j: [
            a + 2 * b + 2 * c + f + j == 2,
            d + 2 * e + f + g == 1,
            c + g + h + 2 * i + j == 1,
        ],
        (1e-6, None),
    ),
}


@pytest.mark.parametrize("factor", [1, 1e-9, 1e9])
@pytest.mark.parametrize("number", PROBLEMS)
def test_the_optimum_is_found_in_any_units_of_the_objective(number, factor):
    optimum, *parts = PROBLEMS[number]
    model = model_of(*parts)
    model.cost.expr = factor * model.cost.expr
    assert pyo.value(solved(model).cost) / factor == pytest.approx(optimum, rel=1e-6, abs=1e-7)
    assert all(row.slack() > -1e-7 * max(1, abs(row.body())) for row in model.rows.values())


def test_a_cusp_without_multipliers_is_approached_and_not_overshot():
    """Number 13, whose constraint qualification fails at the optimum (1, 0)."""
    model = model_of([-2, -2], lambda a, b: (a - 2) ** 2 + b**2, lambda a, b: [(1 - a) ** 3 >= b], POSITIVE)
    pyo.SolverFactory(NAME).solve(model)
    assert values(model) == pytest.approx([1, 0], abs=1e-3)
