"""Features in combination. A sample runs by default, and `pytest --all-combinations` covers every pair."""

import inspect
import itertools

import numpy as np
import pandas as pd
import pytest
from combinations import ESTIMATORS, LEVELS, Case, covering, simulated
from support import assert_exact_derivatives, may_warn

import mpecdemand as md

CASES = covering()


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        sample = [case for k, case in enumerate(CASES) if k % 11 == 0 or case.refusal]
        metafunc.parametrize("case", CASES if metafunc.config.getoption("all_combinations") else sample, ids=str)


def test_the_cases_cover_every_pair():
    every = (Case(*levels) for levels in itertools.product(ESTIMATORS, *LEVELS.values()))
    assert set().union(*(case.pairs for case in CASES)) == set().union(*(case.pairs for case in every))


@may_warn("add nothing", "clusters are too few", "costs are negative", "cubes are too thin", "instruments are weak")
def test_a_model_is_refused_with_a_reason_or_is_right(case, tmp_path):
    (problem, truth), estimate = simulated(case), getattr(md, case.estimator)
    if case.refusal:
        with pytest.raises(md.InputError, match=case.refusal):
            estimate(problem, **case.options)
        return
    fit = estimate(problem, **case.options)
    assert fit.converged, fit.notes
    recovers_the_truth(fit, truth)
    says_what_it_left_out(case, fit)
    if case.estimator in ("mpec", "bounds", "lsmd"):
        assert_exact_derivatives(getattr(md, f"{case.estimator}_model")(problem, **case.options), distance=1e-3)
    ignores_order_labels_and_units(case, fit, estimate)
    if problem.spec.absorb:
        absorbs_as_dummies_would(case, problem, estimate)
    is_the_same_when_saved(fit, tmp_path / "a.fit")
    returns_the_baseline(fit)


def recovers_the_truth(fit, truth):
    """FRAC estimates moments, so the parameters are those that its demand has."""
    demand = fit.demand
    found = pd.Series([*demand.beta, *demand.theta, *demand.gamma], fit.problem.parameter_names)
    assert set(found.index) == set(truth.index)
    np.testing.assert_allclose(found[truth.index], truth, atol=0.03)


def says_what_it_left_out(case, fit):
    text = " ".join(fit.summary().split())
    for part, given in (("supply side", case.supply), ("surveys", case.survey)):
        assert (given != "none" and case.estimator != "mpec") == (part in text.partition("Only mpec uses")[2][:60])


def assert_same(fit, other, names, scales=1.0, errors=True):
    np.testing.assert_allclose((other.params * scales)[names], fit.params[names], atol=2e-5)
    if errors:
        np.testing.assert_allclose((other.std_errors * scales)[names], fit.std_errors[names], rtol=2e-3)


def ignores_order_labels_and_units(case, fit, estimate):
    problem = simulated(case)[0]
    # The logarithm of a price has no unit to change.
    money = 100.0 if case.demand == "unit" else 1.0

    def disguised(table):
        labels = {name: "no. " + (99 - table[name]).astype(str) for name in table.filter(regex="_ids|region")}
        units = {
            name: table[name] * size for name, size in (("x", 1e3), ("w", 0.01), ("prices", money)) if name in table
        }
        return table.assign(**labels, **units).sample(frac=1, random_state=1)

    agents = None if problem.agents is None else disguised(problem.agents)
    other = estimate(problem.replace(products=disguised(problem.products), agents=agents), **case.options)
    assert other.converged, other.notes
    scales = pd.Series(
        {name: 1e3 ** (2 if name == "variance[x]" else 1) for name in fit.params.index if name.endswith("[x]")}
    )
    scales = pd.concat([scales, pd.Series(1.0, fit.params.filter(like="rho").index)])
    assert_same(fit, other, scales.index, scales)
    np.testing.assert_allclose(other.own_elasticities().sort_index(), fit.own_elasticities(), rtol=1e-4)
    np.testing.assert_allclose(other.markups().sort_index(), fit.markups(), rtol=1e-4)


def absorbs_as_dummies_would(case, problem, estimate):
    """Later steps let dummies take up part of the misfit, and factors cannot be told from them, so neither is used."""
    simpler = {"mpec": {"steps": 1, "first_weights": "2sls"}, "logit": {"steps": 1}, "lsmd": {"factors": 0}}
    options, dummies = case.options | simpler.get(case.estimator, {}), [f"C({name})" for name in problem.spec.absorb]
    fit = estimate(problem, **options)
    other = estimate(problem.replace(absorb=[], linear=" + ".join([problem.spec.linear, *dummies])), **options)
    assert fit.converged and other.converged, other.notes
    assert_same(fit, other, fit.params.index, errors=case.errors != "jackknife")


def is_the_same_when_saved(fit, path):
    fit.save(path)
    again = md.load(path)
    assert str(again.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(again.cov, fit.cov)
    pd.testing.assert_series_equal(again.costs(), fit.costs())


def returns_the_baseline(fit):
    outcome, products = fit.counterfactual(), fit.problem.products
    assert outcome.converged, outcome.failed_markets
    np.testing.assert_allclose(outcome.prices, products["prices"], rtol=1e-8)
    np.testing.assert_allclose(outcome.shares, products["shares"], rtol=1e-6, atol=1e-11)


OTHER_VALUES = {
    "se": "cluster",
    "small_sample": True,
    "steps": 3,
    "least_squares": True,
    "optimal_instruments": True,
    "first_weights": "start",
    "signed_sigma": True,
    "start": {"beta[prices]": -1.9},
    "bounds": {"beta[prices]": [-1.9, -1.9]},
    "constraints": {"cap": "beta[prices] >= -1.9"},
    "starts": 3,
    "formulation": "full",
    "inversion": "contraction",
    "hessian": "quasi-newton",
    "ipopt": {"max_iter": 0, "tol": 1e-14},
    "seed": 1,
    "covariances": [["x", "prices"]],
    "negative_variances": "keep",
    "third_moments": True,
    "fourth_order": True,
    "correction": "two_step",
    "replications": 7,
    "rho": 0.2,
    "kurtosis": 3,
    "optimal_rounds": 2,
    "continuous": "x + v",
    "discrete": "firm_ids",
    "r_max": 3,
    "iota": 0.1,
    "bootstrap": 2,
    "factors": 2,
    "bias_correction": True,
    "bandwidth": 1,
    "split_markets": True,
}
WEIGHTINGS = {"logit": "cluster", "mpec": "cluster", "frac": "cragg", "lsmd": "projected"}
RUNNING = ("problem", "workers", "client", "checkpoint", "progress")


def outcome_of(fit):
    return (
        fit.params.tolist(),
        fit.cov.fillna(0).to_numpy().tolist(),
        fit.details,
        [t.to_json() for t in fit.tables.values()],
    )


@pytest.mark.parametrize("tastes", ["none", "normal"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
@may_warn("clusters are too few", "NOT CONVERGED", "cubes are too thin", "binds", "draws covers only")
def test_an_accepted_option_has_an_effect_or_draws_a_note(estimator, tastes):
    case = Case(estimator, tastes, "none", "robust", "none", "none", "unit", "auto")
    problem, estimate = simulated(case)[0], getattr(md, estimator)
    plain = case.options | {"mpec": {"steps": 1}, "logit": {"steps": 1}, "frac": {"correction": "none"}}.get(
        estimator, {}
    )
    before, silent = outcome_of(estimate(problem, **plain)), []
    for name in (name for name in inspect.signature(estimate).parameters if name not in RUNNING):
        try:
            fit = estimate(
                problem, **plain | {name: WEIGHTINGS[estimator] if name == "weighting" else OTHER_VALUES[name]}
            )
        except md.InputError:
            continue
        noted = any(name in note.partition(" had no effect")[0].split() for note in fit.notes if "no effect" in note)
        silent += [name] * (outcome_of(fit) == before and not noted)
        if noted:
            np.testing.assert_allclose(fit.params, before[0], atol=1e-9, err_msg=name)
    # These act only on what the data do not bring about here. The bounds start needs no iteration from IPOPT.
    dormant = {"frac": {"negative_variances"}, "bounds": {"signed_sigma", "seed", "hessian", "ipopt"}}
    assert set(silent) <= dormant.get(estimator, set())


@pytest.mark.parametrize(
    "change",
    [{"cluster": "region"}, {"rho": "per_nest"}, {"supply_form": "log"}, {"covariance": "full"}]
    + [{"integration": {"rule": "sobol"}}, {"agent_weights": "relative"}],
    ids=lambda change: next(iter(change)),
)
def test_an_idle_argument_of_the_problem_draws_a_note(change):
    problem = simulated(Case("mpec", "none", "none", "robust", "none", "none", "unit", "auto"))[0]
    assert not [note for note in md.mpec(problem).notes if "no effect" in note]
    assert any(
        note.startswith(f"{next(iter(change))} had no effect") for note in md.mpec(problem.replace(**change)).notes
    )
