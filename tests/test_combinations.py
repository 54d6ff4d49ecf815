"""Features in combination. A sample runs by default, and `pytest --all-combinations` covers every pair."""

import inspect
import itertools

import numpy as np
import pandas as pd
import pytest
from combinations import ESTIMATORS, LEVELS, Case, covering, default_sample, simulated
from support import assert_exact_derivatives, may_warn

import mpecdemand as md

CASES = covering()
SAMPLE = default_sample(CASES)


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        metafunc.parametrize("case", CASES if metafunc.config.getoption("all_combinations") else SAMPLE, ids=str)


def test_the_cases_cover_every_pair():
    every = (Case(*levels) for levels in itertools.product(ESTIMATORS, *LEVELS.values()))
    assert set().union(*(case.pairs for case in CASES)) == set().union(*(case.pairs for case in every))


def test_the_default_sample_fits_every_estimator_and_gives_mpec_every_level():
    accepted = [case for case in SAMPLE if not case.refusal]
    by_mpec = [case for case in accepted if case.estimator == "mpec"]
    assert {case.estimator for case in accepted} == set(ESTIMATORS)
    assert 2 * len(by_mpec) >= len(accepted)
    for feature, levels in LEVELS.items():
        assert {getattr(case, feature) for case in by_mpec} == set(levels)


@may_warn("add nothing", "clusters are too few", "costs are negative", "cubes are too thin", "instruments are weak")
def test_a_model_is_refused_with_a_reason_or_is_right(case, tmp_path):
    problem, truth = simulated(case)
    estimate = getattr(md, case.estimator)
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
    """The summary names a supply side or a survey as unused exactly when the estimator is not mpec."""
    text = " ".join(fit.summary().split())
    for part, given in (("supply side", case.supply), ("surveys", case.survey)):
        assert (given != "none" and case.estimator != "mpec") == (part in text.partition("Only mpec uses")[2][:60])


def assert_same(fit, other, names, scales=1.0, errors=True):
    """The fits agree on these parameters, and on their errors too, once the other's are multiplied by `scales`."""
    np.testing.assert_allclose((other.params * scales)[names], fit.params[names], atol=2e-5)
    if errors:
        np.testing.assert_allclose((other.std_errors * scales)[names], fit.std_errors[names], rtol=2e-3)


def ignores_order_labels_and_units(case, fit, estimate):
    """Shuffling the rows, renaming the labels and changing the columns' units changes only the units of the fit."""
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
    """A counterfactual that changes nothing gives the observed prices and shares."""
    outcome = fit.counterfactual()
    products = fit.problem.products
    assert outcome.converged, outcome.failed_markets
    np.testing.assert_allclose(outcome.prices, products["prices"], rtol=1e-8)
    np.testing.assert_allclose(outcome.shares, products["shares"], rtol=1e-6, atol=1e-11)


# For each option, a value that is not the one that the plain fit has.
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
    "factors": 0,
    "bias_correction": True,
    "bandwidth": 1,
    "split_markets": True,
}
WEIGHTINGS = {"logit": "cluster", "mpec": "cluster", "frac": "cragg", "lsmd": "projected"}
RUNNING = ("problem", "workers", "client", "checkpoint", "progress")
PLAIN_OPTIONS = {"mpec": {"steps": 1}, "logit": {"steps": 1}, "frac": {"correction": "none"}}


def expected_refusals(estimator, tastes):
    """The options that need something which the plain fit lacks, each with words of its error."""
    if estimator == "mpec":
        return {"optimal_rounds": "Set optimal_instruments too", "split_markets": "needs a cluster"}
    if estimator == "frac":
        refusals = {"kurtosis": "goes with fourth_order", "rho": "has no nest"}
        return refusals | ({"covariances": "not a term of random"} if tastes == "none" else {})
    return {}


def dormant_options(estimator, tastes):
    """The options that act only on what these data do not bring about, and so may have neither an effect nor a note."""
    if estimator == "bounds":  # Its start needs no iteration from IPOPT, and without tastes it is convex.
        return {"seed", "hessian", "ipopt", "signed_sigma" if tastes == "normal" else "start"}
    return {"negative_variances"} if (estimator, tastes) == ("frac", "normal") else set()


def outcome_of(fit):
    """Everything in a fit that an option could change, as values that compare with ==."""
    tables = [table.to_json() for table in fit.tables.values()]
    return fit.params.tolist(), fit.cov.fillna(0).to_numpy().tolist(), fit.details, tables


def noted_as_idle(fit):
    """The names that the fit's notes say had no effect."""
    subjects = [note.partition(" had no effect")[0] for note in fit.notes if " had no effect" in note]
    return {name for subject in subjects for name in subject.split(" and ")}


@pytest.mark.parametrize("tastes", ["none", "normal"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
@may_warn("clusters are too few", "NOT CONVERGED", "cubes are too thin", "binds", "draws covers only")
def test_an_accepted_option_has_an_effect_or_draws_a_note(estimator, tastes):
    case = Case(estimator, tastes, "none", "robust", "none", "none", "unit", "auto")
    problem = simulated(case)[0]
    estimate = getattr(md, estimator)
    plain = case.options | PLAIN_OPTIONS.get(estimator, {})
    before = estimate(problem, **plain)
    refusals = expected_refusals(estimator, tastes)
    names = [name for name in inspect.signature(estimate).parameters if name not in RUNNING]
    assert set(refusals) < set(names)
    silent = set()
    for name in names:
        options = plain | {name: WEIGHTINGS[estimator] if name == "weighting" else OTHER_VALUES[name]}
        if name in refusals:
            with pytest.raises(md.InputError, match=refusals[name]):
                estimate(problem, **options)
            continue
        fit = estimate(problem, **options)
        if name in noted_as_idle(fit):
            np.testing.assert_allclose(fit.params, before.params, atol=1e-9, err_msg=name)
        elif outcome_of(fit) == outcome_of(before):
            silent.add(name)
    assert silent <= dormant_options(estimator, tastes)


@pytest.mark.parametrize(
    "change",
    [{"cluster": "region"}, {"rho": "per_nest"}, {"supply_form": "log"}, {"covariance": "full"}]
    + [{"integration": {"rule": "sobol"}}, {"agent_weights": "relative"}],
    ids=lambda change: next(iter(change)),
)
def test_an_idle_argument_of_the_problem_draws_a_note(change):
    problem = simulated(Case("mpec", "none", "none", "robust", "none", "none", "unit", "auto"))[0]
    assert noted_as_idle(md.mpec(problem)) == set()
    assert noted_as_idle(md.mpec(problem.replace(**change))) == set(change)
