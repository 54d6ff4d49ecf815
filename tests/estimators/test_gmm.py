import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp
import pytest
from support import CEREAL, TASTES, assert_exact_derivatives, cereal_fit, fitted, in_pyblp, may_warn, simulated, small

import mpecdemand as md
from mpecdemand.cli.modelfile import ModelFile
from mpecdemand.kernel.mean_utilities import InvertedShares

TIGHT = {"optimization": pyblp.Optimization("l-bfgs-b", {"gtol": 1e-9, "ftol": 0}), "check_optimality": "gradient"}
HELD = {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}


@pytest.mark.parametrize("tastes", TASTES)
def test_each_taste_model_matches_pyblp_started_at_the_truth(tastes):
    simulation, fit = simulated(tastes), fitted(tastes, steps=1)
    theirs, arguments, read = in_pyblp(tastes, simulation.problem)
    results = theirs.solve(**arguments(simulation.truth), method="1s", **TIGHT)
    assert fit.converged and fit.objective == pytest.approx(results.objective.item(), rel=1e-7)
    np.testing.assert_allclose(fit.params, read(results), rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(fit.std_errors, read(results, "_se"), rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "theirs_kind"), [("robust", "robust"), ("unadjusted", "unadjusted"), ("cluster", "clustered")]
)
@may_warn("clusters are too few")
def test_two_steps_and_each_kind_of_error_match_pyblp(kind, theirs_kind):
    problem = simulated().problem
    problem = problem.replace(products=problem.products.assign(clustering_ids=lambda d: d["market_ids"]))
    fit = md.mpec(problem, se=kind, weighting=kind)
    theirs, arguments, read = in_pyblp("normal", problem)
    results = theirs.solve(**arguments(simulated().truth), W_type=theirs_kind, se_type=theirs_kind, **TIGHT)
    np.testing.assert_allclose(fit.params, read(results), rtol=1e-4)
    np.testing.assert_allclose(fit.std_errors, read(results, "_se"), rtol=1e-4)
    assert fit.j_test.statistic == pytest.approx(results.run_hansen_test(), rel=1e-3)
    gap = np.array([fit.params["sigma[x]"] - 1])
    assert fit.wald_test("sigma[x] = 1").statistic == pytest.approx(results.run_wald_test(gap, np.eye(5)[:1]), rel=1e-3)


@pytest.mark.parametrize("tastes", TASTES)
@pytest.mark.parametrize("formulation", ["full", "reduced", "algebraic"])
@may_warn("instruments are weak")
def test_formulations_have_exact_derivatives_and_agree(tastes, formulation):
    problem = small(tastes).problem
    model = md.mpec_model(problem, steps=1, formulation=formulation)
    assert_exact_derivatives(model)
    fit, reference = md.solve(model), md.mpec(problem, steps=1)
    assert fit.converged and formulation in fit.details["Solver"]
    np.testing.assert_allclose(fit.params, reference.params, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(fit.std_errors, reference.std_errors, rtol=1e-4)


def test_cereal_reaches_the_published_optimum_unaided():
    fit = cereal_fit()
    assert fit.converged and fit.objective == pytest.approx(4.5615141648, rel=1e-9)
    assert (fit.params["beta[prices]"], fit.std_errors["beta[prices]"]) == pytest.approx((-62.7299, 14.8032), rel=1e-5)


@may_warn("instruments are weak")
def test_a_parameter_at_its_bound_is_flagged_and_gets_no_t_statistic():
    fit = md.mpec(cereal_fit().problem, steps=1)
    assert fit.params["sigma[sugar]"] == 0 and fit.flags == {"sigma[sugar]": "at lower bound"}
    assert np.isnan(fit.tstats["sigma[sugar]"]) and fit.tstats.drop("sigma[sugar]").notna().all()
    assert fit.to_dict()["std_errors"]["sigma[sugar]"] is None and "sigma[sugar] (lower)" in fit.summary()


@may_warn("instruments are weak")
def test_a_spread_that_the_data_lack_lands_on_zero_even_with_symmetric_nodes():
    fits = [
        md.mpec(
            md.simulate.dube_fox_su(10, 20, 50, variances=(0.5, 0.5, 0, 0), seed=seed).problem.replace(
                integration={"rule": "gauss_hermite", "size": 3}
            ),
            steps=1,
        )
        for seed in range(4)
    ]
    spreads = pd.concat([fit.params.filter(like="sigma") for fit in fits])
    assert all(fit.converged for fit in fits) and (spreads == 0).sum() == sum(len(fit.flags) for fit in fits) > 0
    assert not spreads.between(0, 1e-3, "neither").any()


def test_a_start_on_the_saddle_at_zero_is_escaped():
    problem = simulated().problem.replace(agents=None, random="0 + x")
    fit = md.mpec(problem, steps=1, signed_sigma=True, start={"sigma[x]": 0})
    assert fit.converged and fit.statistics["least_curvature"] > 0
    assert fit.objective == pytest.approx(md.mpec(problem, steps=1).objective)


@may_warn("binds")
def test_fixed_parameters_bounds_and_starts():
    problem = simulated().problem
    fit = md.mpec(problem, bounds={"sigma[x]": [0.8, 0.8], "beta[x]": [None, 0.5]}, start={"sigma[prices]": 0.9})
    assert fit.converged and fit.flags == {"sigma[x]": "fixed", "beta[x]": "at upper bound"}
    assert (fit.params["sigma[x]"], fit.params["beta[x]"]) == (0.8, 0.5)
    assert md.mpec_model(problem, start={"sigma[prices]": 0.9}).sigma["prices"].value == 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stepz": 1}, "Did you mean 'steps'"),
        ({"steps": 0}, "at least 1"),
        ({"se": "clustered"}, "Did you mean 'cluster'"),
        ({"start": {"sigma[xx]": 1}}, r"Did you mean 'sigma\[x\]'"),
        ({"start": {"sigma[x]": -1}}, "outside its bounds"),
        ({"bounds": {"sigma[x]": [2, 1]}}, "leave no value"),
        ({"bounds": {"sigma[x]": 1}}, r"must be \[low, high\]"),
        ({"optimal_instruments": "prices"}, "endogenous"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(md.InputError, match=message):
        md.mpec(simulated().problem, **options)


def test_stopping_early_is_never_called_convergence():
    with pytest.warns(md.EstimationWarning, match="NOT CONVERGED .iteration limit"):
        fit = md.mpec(simulated().problem, ipopt={"max_iter": 1})
    assert not fit.converged
    assert [
        line.split()[-1] for line in (fit.summary() + fitted().summary()).splitlines() if line.startswith("Converged")
    ] == ["NO", "yes"]


@may_warn("instruments are weak")
def test_auto_picks_by_shape_and_falls_back_on_failure(monkeypatch):
    deep = small("nested").problem.replace(agents=None, integration={"rule": "halton", "size": 600})
    assert "full" in md.mpec(deep).details["Solver"] and "reduced" in fitted().details["Solver"]
    monkeypatch.setattr(InvertedShares, "theta_hessian", lambda *_: np.full((2, 2), np.nan))
    fit = md.mpec(simulated().problem)
    assert fit.converged and "full" in fit.details["Solver"] and "reduced formulation failed" in fit.notes[0]
    np.testing.assert_allclose(fit.params, fitted().params, rtol=1e-6)


@pytest.mark.parametrize("options", [{"inversion": "contraction"}, {"hessian": "quasi-newton"}])
def test_the_older_algorithms_reach_the_same_answer(options):
    fit = md.mpec(simulated("nested").problem, **options)
    assert fit.converged
    np.testing.assert_allclose(fit.params, fitted("nested").params, rtol=1e-5)


def test_row_order_and_labels_do_not_matter():
    problem = simulated("demographics").problem
    relabel = {f"m{t:02}": 1000 - t for t in range(40)}
    tables = [
        d.sample(frac=1, random_state=9).assign(market_ids=lambda d: d["market_ids"].map(relabel))
        for d in (problem.products, problem.agents)
    ]
    fit, reference = md.mpec(problem.replace(products=tables[0], agents=tables[1])), fitted("demographics")
    np.testing.assert_allclose(fit.params, reference.params, rtol=1e-8)
    pd.testing.assert_series_equal(
        fit.own_elasticities().sort_index(), reference.own_elasticities().sort_index(), rtol=1e-7
    )


@pytest.mark.parametrize("estimate", [md.mpec, md.frac, md.logit])
@pytest.mark.parametrize(("column", "factor"), [("x", 1e6), ("x", 1e-6), ("prices", 100), ("w", 1e6)])
def test_units_change_only_that_columns_coefficients(estimate, column, factor):
    problem = simulated("full").problem
    reference, fit = (
        estimate(problem),
        estimate(problem.replace(products=problem.products.assign(**{column: lambda d: d[column] * factor}))),
    )
    indices = [name[:-1].partition("[")[2].split(",") for name in fit.params.index]
    powers = np.array(
        [
            2 * (i == [column]) if n.startswith("var") else (column in i if n.startswith("cov") else i[0] == column)
            for n, i in zip(fit.params.index, indices, strict=True)
        ]
    )
    np.testing.assert_allclose(fit.params * float(factor) ** powers, reference.params, rtol=1e-6)
    np.testing.assert_allclose(fit.tstats, reference.tstats, rtol=1e-5)
    np.testing.assert_allclose(fit.own_elasticities(), reference.own_elasticities(), rtol=1e-6)


@pytest.mark.parametrize(
    "absorb", [["product_ids"], ["product_ids", "market_ids"], ["firm_ids", "market_ids", "nesting_ids"]]
)
def test_absorbing_equals_dummies(absorb):
    problem = simulated().problem.replace(instruments="w + I(w**2) + I(x**2) + x:w + quadratic(x)")
    options = {"steps": 1, "small_sample": True}
    absorbed = md.mpec(problem.replace(absorb=absorb), **options)
    dummies = md.mpec(problem.replace(linear="x + prices + " + " + ".join(f"C({name})" for name in absorb)), **options)
    np.testing.assert_allclose(absorbed.params, dummies.params[absorbed.params.index], rtol=1e-6)
    np.testing.assert_allclose(absorbed.std_errors, dummies.std_errors[absorbed.params.index], rtol=1e-6)


def test_data_without_errors_give_the_true_parameters():
    simulation = simulated("demographics")
    fit = md.mpec(
        md.simulate.custom(
            simulation.products, simulation.truth, agents=simulation.agents, **simulation.arguments
        ).problem
    )
    assert fit.converged
    np.testing.assert_allclose(fit.params, simulation.truth, rtol=1e-8)


@may_warn("instruments are weak")
def test_a_model_needs_no_price():
    problem = md.simulate.interactive_effects(20, 10).problem
    fit = md.mpec(problem)
    assert fit.converged and fit.own_elasticities("x").notna().all()
    with pytest.raises(md.InputError, match="no column 'prices'"):
        fit.own_elasticities()


@pytest.mark.parametrize("estimate", [md.logit, md.mpec])
def test_iterated_gmm_is_the_limit_of_many_steps(estimate):
    problem = simulated().problem
    iterated = estimate(problem, steps="iterate")
    assert iterated.converged and not np.allclose(iterated.params, estimate(problem).params, rtol=1e-6)
    np.testing.assert_allclose(iterated.params, estimate(problem, steps=25).params, rtol=1e-6)


@pytest.mark.parametrize("changes", [{}, {"nest": "nesting_ids"}, {"nest": "nesting_ids", "rho": "per_nest"}])
def test_the_closed_form_logit_equals_the_model(changes):
    problem = simulated("nested").problem.replace(**{"random": None, "nest": None} | changes)
    closed, solved = md.logit(problem), md.mpec(problem)
    np.testing.assert_allclose(closed.params, solved.params, rtol=1e-6)
    np.testing.assert_allclose(closed.cov, solved.cov, rtol=1e-5)


@may_warn("instruments are weak")
def test_two_levels_of_nests_recover_exact_data():
    products = simulated().products.assign(inner=lambda d: d["product_ids"] % 2)
    truth = {"beta[const]": -1, "beta[x]": 1, "beta[prices]": -2, "rho[nesting_ids]": 0.3, "rho[inner]": 0.6}
    arguments = {
        "linear": "x + prices",
        "nest": ["nesting_ids", "inner"],
        "instruments": simulated().arguments["instruments"],
    }
    problem = md.simulate.custom(products, truth, **arguments).problem
    np.testing.assert_allclose(md.logit(problem, steps=1).params, list(truth.values()), atol=1e-9)
    with pytest.raises(md.InputError, match="Two levels"):
        md.mpec(problem)


def test_one_step_j_is_sargans_statistic_under_homoskedasticity():
    fit = fitted(steps=1, se="unadjusted")
    assert fit.j_test.statistic == pytest.approx(fit.objective / np.mean(fit.residuals**2))
    assert fit.j_test.df == len(fit.problem.instruments.names) - 5


def test_optimal_instruments_match_pyblps():
    problem, first = simulated().problem, fitted(steps=1)
    data = problem.products.assign(one=1.0)
    expected = data[["one", "x", "w"]] @ np.linalg.lstsq(data[["one", "x", "w"]], data["prices"])[0]
    theirs, arguments, read = in_pyblp("normal", problem)
    start = arguments(first.params)
    better = (
        theirs.solve(**start, method="1s", **HELD)
        .compute_optimal_instruments(expected_prices=expected.to_numpy())
        .to_problem()
    )
    results, fit = better.solve(**start, method="1s", **TIGHT), md.mpec(problem, steps=1, optimal_instruments="w")
    np.testing.assert_allclose(fit.params, read(results), rtol=1e-5)
    np.testing.assert_allclose(fit.std_errors, read(results, "_se"), rtol=1e-4)


def test_optimal_instruments_iterate_with_several_endogenous_columns():
    problem = simulated().problem
    data = problem.products.assign(x=lambda d: d["x"], v=lambda d: d["x"] + 0.3 * np.sin(37 * d["w"]))
    problem = problem.replace(
        products=data, endogenous=["prices", "x"], instruments="polynomial(v, w, degree=2) + others(v) + quadratic(v)"
    )
    once, iterated, many = (md.mpec(problem, optimal_instruments="v + w", optimal_rounds=n) for n in (1, "iterate", 12))
    assert (
        iterated.converged and iterated.objective < 1e-10 and not np.allclose(once.params, iterated.params, rtol=1e-7)
    )
    np.testing.assert_allclose(iterated.params, many.params, rtol=1e-6)
    assert ((iterated.params - simulated().truth).abs() < 4 * iterated.std_errors).all()


@may_warn("NOT CONVERGED")
def test_unidentified_parameters_are_named():
    problem = simulated().problem
    problem = problem.replace(agents=problem.agents.assign(constant=1.0), demographics={"x": ["constant"]})
    with pytest.warns(md.EstimationWarning, match=r"not identified: beta\[x\], pi\[x,constant\]"):
        fit = md.mpec(problem, steps=1)
    assert fit.std_errors.isna().sum() == 2
    assert fit.std_errors["sigma[x]"] == pytest.approx(fitted(steps=1).std_errors["sigma[x]"], rel=1e-5)


@may_warn("slopes upward", "instruments are weak", "several minima")
def test_many_starts_find_a_lower_minimum_and_tabulate_them():
    problem = md.Problem(
        md.datasets.car_panel(),
        linear="prices + hpwt + mpd + space",
        random="0 + prices",
        instruments="rival_hpwt + rival_mpd + rival_space",
        integration={"rule": "gauss_hermite", "size": 15},
    )
    single, searched = md.mpec(problem, steps=1, starts=1), md.mpec(problem, steps=1, starts=8, workers=1)
    minima = searched.tables["minima"]
    assert searched.objective < single.objective - 1 and minima["times_reached"].sum() == 8
    assert minima["objective"].iloc[0] == pytest.approx(searched.objective)
    assert minima.loc[minima["first_start"] == 1, "objective"].item() == pytest.approx(single.objective)


def test_check_integration_shows_the_move_from_a_coarse_rule():
    problem = md.simulate.vincent(60, draws=5).problem
    with pytest.warns(md.EstimationWarning, match="With more nodes"):
        table = md.check_integration(md.mpec(problem, optimal_instruments=True), [200, 400])
    assert list(table["consumers"]) == [5, 200, 400] and table["converged"].all()
    moves = table["sigma[x1]"].diff().abs()
    assert moves.iloc[2] < moves.iloc[1] / 3


@may_warn("instruments are weak")
def test_absorbed_tastes_equal_gls_on_dummies():
    products, agents = md.datasets.cereal()
    dummies = md.mpec(
        md.Problem(products, agents, **CEREAL | {"absorb": [], "linear": "0 + prices + C(product_ids)"}),
        steps=1,
        signed_sigma=True,
    )
    effects = dummies.params.filter(like="product_ids").index
    x = (
        products.groupby("product_ids")[["sugar", "mushy"]]
        .first()
        .assign(const=1.0)[["const", "sugar", "mushy"]]
        .to_numpy()
    )
    weighted = np.linalg.solve(dummies.cov.loc[effects, effects], x)
    table = md.absorbed_tastes(cereal_fit(), "1 + sugar + mushy")
    np.testing.assert_allclose(
        table["estimate"], np.linalg.solve(x.T @ weighted, weighted.T @ dummies.params[effects]), rtol=1e-5
    )
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(np.linalg.inv(x.T @ weighted))), rtol=1e-5)
    with pytest.raises(md.InputError, match="'prices' varies within"):
        md.absorbed_tastes(cereal_fit(), "1 + prices")


@pytest.mark.skipif("MPECDEMAND_CASES" not in os.environ, reason="Vincent's data may not be redistributed")
@may_warn("slopes upward", "instruments are weak", "too coarse")
def test_vincents_printed_elasticities_and_errors():
    cases = Path(os.environ["MPECDEMAND_CASES"])
    elasticities = ModelFile.read(cases / "stata_demographics.toml").estimate().elasticities(1)
    np.testing.assert_allclose(elasticities.iloc[0, :3], [-3.1977628, 0.65508213, 0.07305337], rtol=1e-4)
    fit = ModelFile.read(cases / "stata_standard.toml").estimate(small_sample=True)
    np.testing.assert_allclose(fit.std_errors, [0.7104963, 0.6008964, 0.0488951, 0.4879043], rtol=1e-4)
