"""The paths that only large models take give what the plain ones, dense algebra or finite differences give."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, sparse
from small_models import model_of
from support import assert_exact_derivatives

from mpecdemand.solver.bridge import affine, ipopt, leastsquares, native, nonlinear
from mpecdemand.solver.bridge.nlp import Nlp
from mpecdemand.solver.bridge.sparsity import MergedPattern

needs_library = pytest.mark.skipif(native.library() is None, reason="IPOPT's C interface cannot be reached here")


def logit_model(lognormal, markets=8, products=6, consumers=25):
    """Mixed logit shares as quotients. Every exponential holds one mean utility and both taste parameters."""
    rng = np.random.default_rng(0)

    def shares(mean, spread, *delta):
        for market in np.reshape(np.array(delta, dtype=object), (markets, products)):
            tastes = [mean + spread * node for node in rng.standard_normal(consumers).tolist()]
            tastes = [pyo.exp(taste) for taste in tastes] if lognormal else tastes
            pairs = list(zip(market, rng.random(products).tolist(), strict=True))
            odds = [[pyo.exp(utility + x * taste) for utility, x in pairs] for taste in tastes]
            totals = [1 + sum(row) for row in odds]
            for j in range(products):
                yield pyo.log(sum(row[j] / total for row, total in zip(odds, totals, strict=True)) / consumers) == -2.5

    def misfit(mean, spread, *delta):
        return (mean - 0.2) ** 2 + (spread - 0.5) ** 2 + sum((utility + 2) ** 2 for utility in delta)

    return model_of([0.3, 0.4, *[-2.0] * (markets * products)], misfit, shares)


@pytest.mark.parametrize("lognormal", [False, True])
def test_dense_columns_have_exact_derivatives_and_add_no_entries(lognormal, monkeypatch):
    model = logit_model(lognormal)
    split = Nlp(model)
    assert list(split.source._algebraic_parts[-1]._dense_columns) == [0, 1]
    assert_exact_derivatives(model)
    monkeypatch.setattr(nonlinear, "FEWEST_FOR_DENSE", np.inf)
    plain = Nlp(model)
    np.testing.assert_array_equal(split.jacobian_pattern, plain.jacobian_pattern)
    np.testing.assert_array_equal(split.hessian_pattern, plain.hessian_pattern)


def test_derivatives_that_vanish_at_one_point_keep_their_entries():
    program = Nlp(model_of([1, 1, 1], lambda x, y, z: x * y * z))
    for x, y, z in [(1.0, 2.0, 3.0), (0.0, 2.0, 3.0), (0.0, 0.0, 3.0), (4.0, 5.0, 6.0)]:
        point = np.array([x, y, z])
        assert list(program.jacobian(point)) == [y * z, x * z, x * y]
        assert list(program.hessian(point, np.ones(1))) == [z, y, x]


def test_every_level_of_a_second_order_recurrence_can_be_used(monkeypatch):
    periods = 60

    def levels(flows):
        stocks = [0.0, 0.0]
        for flow in flows:
            stocks.append(0.6 * stocks[-1] + 0.3 * stocks[-2] + flow + 1)
        return stocks[2:]

    monkeypatch.setattr(affine, "BATCH_NUMBERS", 2000)
    start = np.linspace(1, 2, periods).tolist()
    model = model_of(start, lambda *x: sum(x), lambda *x: [pyo.log(stock) <= 9 for stock in levels(x)])
    program = Nlp(model)
    np.testing.assert_allclose((program.rows(program.start) / program.row_scale)[1:], np.log(levels(start)))
    assert_exact_derivatives(model)


@pytest.mark.parametrize("few_terms", [0, np.inf], ids=["together", "one by one"])
def test_nested_sums_are_written_out_and_an_undefined_branch_is_left_out(few_terms, monkeypatch):
    def rows(x, y, held):
        inner = 2 * (x - 3 * (y + 1)) + pyo.exp(x)
        undefined = 2 * (pyo.log(held) + y) + pyo.sqrt(-x)
        return [
            pyo.Expr_if(held >= 0, undefined, inner * (inner - x) + 0.5 * inner) <= 1,
            pyo.exp(inner - inner) + pyo.sin(y) <= 1,
            (x + y) / 0.5 - 2 * x <= 1,
        ]

    monkeypatch.setattr(affine, "FEW_TERMS", few_terms)
    model = model_of([0.5, 0.25, -1], lambda x, y, held: (x - 1) ** 2, rows)
    model.x[2].fix()
    program = Nlp(model)
    inner = 2 * (0.5 - 3 * 1.25) + np.exp(0.5)
    expected = [0.25, inner * (inner - 0.5) + 0.5 * inner, 1 + np.sin(0.25), 0.5]
    np.testing.assert_allclose(program.rows(program.start) / program.row_scale, expected)
    assert list(program.jacobian_pattern[0]) == [0, 1, 1, 2, 3]
    assert_exact_derivatives(model)


def test_merging_a_pattern_adds_repeats_and_drops_held_columns():
    rng = np.random.default_rng(0)
    rows = rng.integers(0, 5, 60)
    columns = rng.integers(-1, 7, 60)
    values = rng.standard_normal(60)
    expected = np.zeros((5, 8))
    np.add.at(expected, (rows, columns), values)
    merged = MergedPattern(rows, columns, 7)
    np.testing.assert_array_equal(merged.pattern, np.nonzero(expected[:, :7]))
    np.testing.assert_allclose(merged.entries(values), expected[merged.pattern])


def equations_by_market(rng):
    """A Jacobian in 5 parameters, 240 mean utilities and 4 moments, whose rows determine all but the parameters."""
    markets = linalg.block_diag(*(np.eye(6) + 0.1 * rng.standard_normal((6, 6)) for _ in range(40)))
    shares = np.hstack([rng.standard_normal((240, 5)), markets, np.zeros((240, 4))])
    return np.vstack([shares, np.hstack([rng.standard_normal((4, 245)), -np.eye(4)])])


@pytest.mark.parametrize(
    ("change", "is_eliminated"),
    [
        (lambda matrix: matrix, True),
        (lambda matrix: np.vstack([matrix, [np.eye(249)[0] - np.eye(249)[3]] * 2]), True),
        (lambda matrix: matrix[1:], False),
        (lambda matrix: np.vstack([matrix[1:], matrix[1]]), False),
        (lambda matrix: np.vstack([matrix[1:], 0.3 * matrix[1] + 0.7 * matrix[2] + np.eye(249)[0]]), False),
    ],
    ids=["square", "a restriction given twice", "an equation short", "an equation twice", "singular but for rounding"],
)
def test_projection_agrees_with_a_dense_null_space(change, is_eliminated):
    matrix = change(equations_by_market(np.random.default_rng(0)))
    moves = np.eye(249, 5)
    basis = linalg.null_space(matrix)
    projected = leastsquares.project(sparse.csr_array(matrix), moves)
    np.testing.assert_allclose(projected, basis @ basis.T @ moves, atol=1e-10)
    assert (leastsquares._project_by_elimination(sparse.csr_array(matrix), moves) is not None) == is_eliminated


@needs_library
def test_both_ways_of_calling_ipopt_take_the_same_steps(monkeypatch):
    runs = []
    for threshold in (0, np.inf):
        monkeypatch.setattr(ipopt, "MANY_ENTRIES", threshold)
        runs.append(ipopt.solve_model(logit_model(False, markets=3), {}))
    direct, through_cyipopt = runs
    assert direct.point.optimal and direct.iterations > 2 and direct.history == through_cyipopt.history
    np.testing.assert_array_equal(direct.point.x, through_cyipopt.point.x)
    np.testing.assert_array_equal(direct.point.multipliers, through_cyipopt.point.multipliers)


def test_a_large_model_is_solved_where_the_library_cannot_be_reached(monkeypatch):
    monkeypatch.setattr(ipopt, "MANY_ENTRIES", 0)
    monkeypatch.setattr(native, "library", lambda: None)
    assert ipopt.solve_model(model_of([0], lambda x: (x - 3) ** 2), {}).point.x == pytest.approx([3])
