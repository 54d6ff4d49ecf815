"""One estimate on a real cluster equals the local one, moves only sums, and outlives its workers."""

import gc
import os
import signal
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from clusters import loopback_cluster
from industries import industry, simulate
from support import ROOT, assert_exact_derivatives, may_warn, simulated

import mpecdemand as md
from mpecdemand.cli.main import main
from mpecdemand.common.smooth import WarmStart
from mpecdemand.data.problem.parts import even_cuts, part_of
from mpecdemand.estimators.shocks import shards
from mpecdemand.kernel.mean_utilities import InversionError
from mpecdemand.solver.optimiser import Optimiser

TEXTS = ["cov(age, x | inside)", "mean(1 / income | inside)", "cov(x, second(x) | inside * second(inside))"]


def surveyed():
    made, some = industry("demographics", "log"), [f"m{t:02}" for t in range(15)]
    surveys = {}
    for name, texts, where in (("all", TEXTS[:2], {}), ("some", TEXTS[2:], {"markets": some})):
        rows = md.simulate.survey(made, 3000, second=name == "some", weight="inside", **where)
        surveys[name] = {"data": rows, "moments": texts, "weight": "inside", **where}
    return made.problem.replace(surveys=surveys)


def with_pairs():
    made = simulated("demographics")
    agents = made.agents.assign(agent_ids=np.arange(len(made.agents)))
    pairs = agents[["market_ids", "agent_ids"]].merge(made.products[["market_ids", "product_ids"]])
    pairs["availability"] = np.random.default_rng(0).uniform(0.8, 1, len(pairs))
    return made.problem.replace(agents=agents, pairs=pairs)


CASES = {
    "nests and effects": (lambda: simulated("per_nest").problem.replace(absorb="firm_ids"), {"se": "jackknife"}),
    "search": (lambda: md.simulate.dube_fox_su(40, 25, 320, rule="sobol").problem, {"starts": "auto", "steps": 1}),
    "refined rule": (lambda: md.simulate.vincent().problem.replace(integration=None), {"starts": "auto"}),
    "supply and surveys": (surveyed, {}),
    "conduct and covariance": (
        lambda: simulate("nested", {"kappa": 0.3}, conduct="estimate", covariance_instruments="1").problem,
        {},
    ),
    "logit with costs": (lambda: industry("logit").problem, {}),
    "pairs": (with_pairs, {"constraints": {"c": "sigma[x] <= 0.5 * beta[x]"}}),
    "rows travel": (lambda: industry().problem.replace(covariance_instruments="1", supply_absorb="firm_ids"), {}),
    "updated weights": (lambda: simulated().problem, {"steps": "continuous"}),
    "optimal instruments": (lambda: industry().problem, {"optimal_instruments": True}),
}


def assert_same(fit, local):
    assert fit.converged and local.converged and fit.health.keys() == local.health.keys()
    assert fit.objective == pytest.approx(local.objective, rel=1e-7, abs=1e-9)
    np.testing.assert_allclose(fit.params, local.params, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(fit.std_errors, local.std_errors, rtol=1e-5)
    np.testing.assert_allclose(fit.residuals, local.residuals, atol=1e-5)


@pytest.mark.parametrize("case", CASES)
@may_warn("binds", "instruments are weak")
def test_the_answer_is_the_local_one(case, client):
    make, options = CASES[case]
    problem, options = make().replace(), {"starts": 1} | options
    fit = md.mpec(problem, client=client, split_markets=True, **options)
    assert ("consumers" in vars(fit.problem.population)) == (case == "optimal instruments")
    assert any("rows travel" in note for note in fit.notes) == (case in list(CASES)[-3:])
    assert_same(fit, md.mpec(problem, **options))


def test_any_number_of_parts_gives_the_same_answer(client, monkeypatch, tmp_path):
    problem = industry().problem
    local = md.mpec(problem, starts=1)
    monkeypatch.setattr(shards, "MOST_ROWS", 120)
    with loopback_cluster(1) as single:
        for where in (client, single.scheduler.address):
            fit = md.mpec(problem, starts=1, client=where, split_markets=True)
            assert_same(fit, local)
        assert "on 1 worker" in fit.details["Cluster"]
    fit.save(tmp_path / "split.fit")
    pd.testing.assert_series_equal(md.load(tmp_path / "split.fit").markups(), local.markups(), rtol=1e-5)


@pytest.mark.parametrize("rule", ["monte_carlo", "mlhs", "halton", "sobol", "gauss_hermite"])
def test_a_part_has_the_draws_that_it_had_in_the_whole(rule):
    problem = simulated("demographics").problem.replace(integration={"rule": rule, "size": 5})
    cuts = even_cuts(problem, 7)
    parts = [part_of(problem, a, b).population.consumers for a, b in zip(cuts, cuts[1:], strict=False)]
    np.testing.assert_array_equal(np.hstack([part.variables for part in parts]), problem.population.consumers.variables)
    assert list(even_cuts(problem, 40)) == list(range(41))


def bytes_by_iteration(problem, client, monkeypatch):
    model, seen, watch = (
        md.mpec_model(problem, steps=1, starts=1, client=client, split_markets=True),
        [],
        Optimiser._show,
    )
    cluster = model.estimator.shocks.split.shards
    with monkeypatch.context() as patch:
        patch.setattr(Optimiser, "_show", lambda *given: seen.append(cluster.bytes_moved) or watch(*given))
        model.cap = pyo.Constraint(expr=model.sigma["x1"] + model.sigma["x2"] <= 1)
        assert md.solve(model).converged
    return np.median(np.diff(seen))


@may_warn("binds", "slopes upward", "instruments are weak", "too coarse")
def test_an_iteration_moves_no_more_for_more_rows(client, monkeypatch):
    few, many = (bytes_by_iteration(md.simulate.dube_fox_su(n, 25, 20).problem, client, monkeypatch) for n in (20, 400))
    assert 0 < many < 1.5 * few and many < 8 * 400 * 25 / 4


def test_derivatives_from_the_workers_are_exact(client):
    assert_exact_derivatives(md.mpec_model(surveyed(), client=client, split_markets=True))


@pytest.mark.parametrize("when", ["between calls", "during a call"])
def test_a_killed_workers_markets_are_rebuilt(when, client, monkeypatch):
    problem, calls, run = surveyed(), [], shards.SplitMarkets.run
    client.wait_for_workers(2)
    victim = min(client.run(os.getpid).values())

    def interrupted(split, function, *arguments):
        calls.append(function)
        if len(calls) == 25 and when == "between calls":
            os.kill(victim, signal.SIGKILL)
        elif len(calls) == 25:
            run(split, eval, f"__import__('os').getpid() == {victim} and __import__('os')._exit(1)", {})
        return run(split, function, *arguments)

    monkeypatch.setattr(shards.SplitMarkets, "run", interrupted)
    fit = md.mpec(problem, starts=1, client=client, split_markets=True)
    assert "rebuilt after a worker was lost" in fit.details["Cluster"]
    assert_same(fit, md.mpec(problem, starts=1))


def test_the_workers_are_left_empty(client):
    before, deadline = set(client.who_has()), time.monotonic() + 60
    model = md.mpec_model(simulated().problem, steps=1, starts=1, client=client, split_markets=True)
    assert set(client.who_has()) - before and md.solve(model).converged
    while set(client.who_has()) - before and time.monotonic() < deadline:
        gc.collect()
        time.sleep(0.05)
    assert not set(client.who_has()) - before


def test_errors_name_the_whole_problems_markets_and_rows(client):
    problem, messages, failed = industry("demographics", "log").problem, [], []
    for where in ({}, {"client": client, "split_markets": True}):
        with pytest.raises(md.InputError, match="row") as caught:
            md.mpec(problem, bounds={"beta[prices]": [-0.2, -0.2], "pi[prices,I(1 / income)]": [-0.3, -0.3]}, **where)
        shocks, far = md.mpec_model(problem, **where).estimator.shocks, np.zeros(len(problem.parameters))
        far[problem.n_beta] = 3000.0
        hasty = WarmStart({shocks.inversion: shocks.another_inversion(problem, problem.shares, hasty=True)})
        with pytest.raises(InversionError) as error:
            hasty.evaluate(shocks.delta, far)
        messages.append(str(caught.value))
        failed.append(list(error.value.markets))
    assert messages[0] == messages[1] and len(set(failed[0]) ^ set(failed[1])) < 5 and max(failed[1]) > 30


def test_what_cannot_be_split_is_refused(client):
    problem, split = simulated().problem, {"client": client, "split_markets": True}
    with pytest.raises(md.InputError, match="needs a cluster"):
        md.mpec(problem, split_markets=True)
    with pytest.raises(md.InputError, match="cannot be split"):
        md.mpec(problem, formulation="full", **split)
    with pytest.raises(md.InputError, match="Economic quantities need every market"):
        md.mpec(problem, constraints={"c": "mean_own_elasticity <= -3"}, **split)


def test_a_profile_interval_runs_on_the_cluster(client):
    problem = simulated().problem
    ends = [
        md.profile_interval(md.mpec_model(problem, starts=1, **where), "sigma[x]")
        for where in ({}, {"client": client, "split_markets": True})
    ]
    np.testing.assert_allclose(*ends, rtol=1e-5)


def test_the_command_splits_markets(client, capsys):
    flags = ["--scheduler", client.scheduler.address, "--split-markets"]
    assert main(["estimate", str(ROOT / "models" / "cars.toml"), *flags]) == 0
    assert "markets in 2 part(s)" in capsys.readouterr().out
    assert main(["estimate", str(ROOT / "models" / "tuna.toml"), *flags]) == 2
