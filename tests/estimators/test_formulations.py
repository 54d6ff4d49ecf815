"""The full formulation as a true MPEC, and the limits of the algebraic one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from industries import industry
from support import ROOT, assert_exact_derivatives

import mpecdemand as md
from mpecdemand.cli.modelfile import ModelFile
from mpecdemand.demand.effects import Effect
from mpecdemand.estimators import demand_program
from mpecdemand.estimators.formulations.algebraic import single_markets
from mpecdemand.estimators.formulations.logit_expressions import net_utilities, weighted_sum
from mpecdemand.kernel.explicit import Layout, SumOfPieces
from mpecdemand.kernel.generic import choose
from mpecdemand.kernel.mean_utilities import MeanUtilities
from mpecdemand.solver import optimiser
from mpecdemand.solver.components.expressions import objects
from mpecdemand.supply.conduct import Conduct
from mpecdemand.supply.games.bertrand_explicit import LogitConditions
from mpecdemand.supply.games.factory import conduct_of


@pytest.mark.parametrize("deflates", [False, True], ids=["units", "expenditure"])
@pytest.mark.parametrize("tastes", ["logit", "demographics", "lognormal", "log price"])
def test_bertrands_fast_conditions_in_delta_are_the_generic_ones(tastes, deflates):
    problem = industry(tastes, small=True, estimate=True).problem
    position = problem.products.groupby("market_ids").cumcount()
    size = problem.products.groupby("market_ids")["prices"].transform("size")
    stakes = {f"ownership{k}": np.where(position == k, 1, 0.1 * (position % 3) + 0.05 * k) for k in range(size.max())}
    stakes = {name: np.where(k < size, column, np.nan) for k, (name, column) in enumerate(stakes.items())}
    problem = problem.replace(products=problem.products.assign(**stakes))
    assert problem.stakes is not None
    effect = Effect(**vars(Effect.of(problem, problem.table, "prices")) | {"deflates": deflates})
    conduct = conduct_of(problem)
    n_rows, first = len(problem.table), len(problem.parameters)
    theta = range(problem.theta.start, problem.theta.stop)
    layout = Layout(effect.linear_indices, theta, problem.indices_of("kappa"), first, first + n_rows)
    fast = SumOfPieces(conduct.explicit_conditions(effect, problem.markets), layout, range(n_rows))
    generic = SumOfPieces(Conduct.explicit_conditions(conduct, effect, problem.markets), layout, range(n_rows))
    assert all(isinstance(piece, LogitConditions) for piece in fast.pieces)

    rng = np.random.default_rng(0)
    x, weights = rng.uniform(0.1, 0.6, first + 2 * n_rows), rng.standard_normal(n_rows)
    ours, theirs = fast.at(x), generic.at(x)
    np.testing.assert_allclose(ours.value, theirs.value, atol=1e-10)
    np.testing.assert_allclose(ours.jacobian, theirs.jacobian, atol=1e-10)
    np.testing.assert_allclose(fast.sparse_hessian(ours, weights), generic.sparse_hessian(theirs, weights), atol=1e-9)


def restricted_model(tastes, formulation):
    """A model with a supply side, a survey, and a constraint on a quantity."""
    survey = {"observations": 200, "moments": {"mean(age | inside)": 0.0}}
    problem = industry(tastes, "log", small=True).problem.replace(surveys={"buyers": survey})
    model = md.mpec_model(problem, formulation=formulation, starts=1, steps=1)
    elasticity = md.Quantities(model).mean_own_elasticity()
    model.steep = pyo.Constraint(expr=elasticity == round(elasticity.value, 1))
    return model


@pytest.mark.parametrize("tastes", ["demographics", "nested"])
def test_no_share_is_inverted_while_ipopt_solves_the_full_form(tastes, monkeypatch):
    expected = md.solve(restricted_model(tastes, "reduced"))
    model = restricted_model(tastes, "full")
    assert_exact_derivatives(model, distance=1e-3)
    solve_model, runs = optimiser.solve_model, []

    def without_inverting(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(MeanUtilities, "evaluate", lambda *_: pytest.fail("The shares were inverted."))
            runs.append(solve_model(*arguments, **options))
        return runs[-1]

    monkeypatch.setattr(optimiser, "solve_model", without_inverting)
    fit = md.solve(model)
    assert fit.converged and sum(run.iterations for run in runs) > 3
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-4, atol=1e-6)


def test_ipopt_alone_takes_the_automobile_model_from_frac_to_the_reduced_forms_optimum():
    automobiles = ModelFile.read(ROOT / "models" / "blp.toml")
    reduced, full = (automobiles.estimate(formulation=name, starts=1, steps=1) for name in ("reduced", "full"))
    assert full.converged and full.objective == pytest.approx(reduced.objective, rel=1e-8)
    np.testing.assert_allclose(full.params, reduced.params, rtol=1e-4)


def test_the_full_form_refuses_an_answer_where_demand_slopes_up():
    model = md.mpec_model(industry(small=True).problem, formulation="full")
    program = model.estimator
    held = type("Held", (), {"program": program})
    assert program.tactics.objection(held) is None
    model.beta["prices"].value = 50.0
    assert "demand does not slope down" in program.tactics.objection(held)


def test_an_algebraic_model_too_large_for_memory_is_refused_before_frac(monkeypatch):
    problem = industry().problem
    monkeypatch.setenv("MPECDEMAND_MEMORY_GB", "0.02")
    monkeypatch.setattr(demand_program, "frac_start", lambda *_: pytest.fail("FRAC was run."))
    with pytest.raises(md.InputError, match="The algebraic formulation would take"):
        md.mpec(problem, formulation="algebraic")


def test_the_logits_expressions_are_the_generic_probabilities():
    single = single_markets(industry(small=True).problem)[0]
    rng = np.random.default_rng(0)
    # A common characteristic, a dummy and a continuous one each have their own way of sharing terms.
    x = np.column_stack([np.full(single.rows.size, 2.0), np.arange(single.rows.size) % 2, single.x[0, :, 0]])
    coefficients, delta = rng.standard_normal((3, single.weights.size)), rng.standard_normal(len(x))
    (level,) = choose(single, (x @ coefficients + delta[:, None])[None], [])

    model = pyo.ConcreteModel()
    model.coefficients = pyo.Var(range(coefficients.size), initialize=dict(enumerate(coefficients.ravel())))
    symbols = objects(model.coefficients.values()).reshape(coefficients.shape)
    utilities = net_utilities(x, symbols, delta.tolist(), level.inclusive.ravel().tolist())
    np.testing.assert_allclose(np.exp(np.vectorize(pyo.value)(utilities)), level.within[0])
    for weights in (np.full(single.weights.size, 0.3), rng.random(single.weights.size)):
        share = weighted_sum(weights.tolist(), [pyo.exp(utility) for utility in utilities[0]])
        assert pyo.value(share) == pytest.approx(level.within[0, 0] @ weights)
