"""Starts, bootstraps and studies: local processes, a real Dask cluster on loopback, interruptions and lost workers."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, may_warn, simulated

import mpecdemand as md
from mpecdemand.cli.main import main


def dying_once(marker):
    def task(seed):
        if seed == 3 and not os.path.exists(marker):
            Path(marker).touch()
            os._exit(1)
        return np.random.default_rng(seed).random()

    return task


@may_warn("binds", "draws covers only")
def test_starts_and_bootstraps_do_not_depend_on_the_workers(client):
    zeros = md.simulate.zero_shares(10, 30, 10, intercept=-9).problem
    outcomes = []
    for where in ({"workers": 1}, {"workers": 2}, {"client": client}):
        searched = md.mpec(
            simulated().problem, steps=1, starts=4, constraints={"c": "mean_own_elasticity <= -3.5"}, **where
        )
        intervals = searched.bootstrap(lambda fit: fit.own_elasticities().min(), draws=4, **where)
        outcomes.append(
            [searched.tables["minima"], intervals, md.bounds(zeros, bootstrap=4, starts=1, **where).tables["bootstrap"]]
        )
    for other in outcomes[1:]:
        for table, reference in zip(other, outcomes[0], strict=True):
            pd.testing.assert_frame_equal(table, reference, check_exact=True)


@pytest.mark.parametrize("backend", ["processes", "dask"])
def test_a_killed_worker_loses_nothing(backend, client, tmp_path):
    table = md.study(
        dying_once(str(tmp_path / "died")), 8, **({"workers": 2} if backend == "processes" else {"client": client})
    )
    assert (tmp_path / "died").exists()
    assert list(table["value"]) == [np.random.default_rng(seed).random() for seed in range(8)]


def test_the_command_line_reaches_a_scheduler(client, tmp_path, capsys):
    text = (ROOT / "models" / "car_panel_c.toml").read_text().replace("..", ROOT.as_posix()).replace("= 12", "= 4")
    (path := tmp_path / "model.toml").write_text(text)
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert main(["estimate", str(path), "--scheduler", client.scheduler.address]) == 0
    assert "Distinct minima" in capsys.readouterr().out
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before


def test_an_interrupted_study_resumes(tmp_path):
    calls, options = [], {"workers": 1, "checkpoint": tmp_path / "study"}

    def task(seed, power=2):
        calls.append(seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return {"power": seed**power}

    with pytest.raises(KeyboardInterrupt):
        md.study(task, 6, **options)
    with (tmp_path / "study").open("a") as file:
        file.write('["cut off')
    assert list(md.study(task, 6, **options)["power"]) == [0, 1, 4, 9, 16, 25] and calls == [0, 1, 2, 3, 3, 4, 5]
    assert list(md.study(partial(task, power=3), 3, **options)["power"]) == [0, 1, 8]


@may_warn("binds")
def test_a_checkpoint_serves_its_own_model_only(tmp_path):
    problem, options = simulated().problem, {"steps": 1, "starts": 3, "workers": 1, "checkpoint": tmp_path / "starts"}
    lines = []
    for changes in ({}, {}, {"constraints": {"cap": "sigma[x] <= 0.5"}}):
        fit = md.mpec(problem, **options | changes)
        lines.append(len((tmp_path / "starts").read_text().splitlines()))
    assert lines == [3, 3, 5] and fit.tables["minima"]["sigma[x]"].iloc[0] == pytest.approx(0.5)


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(md.InputError, match="not a checkpoint"):
        md.study(float, 2, checkpoint=path)
    assert path.read_text() == "mine"


def test_a_failed_task_keeps_its_row():
    with pytest.warns(md.EstimationWarning, match="1 of 3 tasks failed"):
        table = md.study(lambda task: 1 / task["n"], [{"n": n} for n in range(3)], workers=1)
    assert table["error"][0].startswith("ZeroDivisionError") and list(table["value"][1:]) == [1, 0.5]


def test_a_study_sees_the_data_that_its_function_was_given_or_reads(tmp_path):
    def mean_price(problem, task):
        return problem.products["prices"].mean()

    def reading(problem):
        return lambda task: mean_price(problem, task)

    problems = [md.simulate.vincent(15, 5, 8, seed=seed).problem for seed in (0, 1)]
    for make in (partial(partial, mean_price), reading):
        found = [md.study(make(p), 1, workers=1, checkpoint=tmp_path / "study")["value"].item() for p in problems * 2]
        assert found == [mean_price(problem, 0) for problem in problems * 2]
    assert len((tmp_path / "study").read_text().splitlines()) == 5


@may_warn("draws covers only")
def test_a_parametric_bootstrap_tells_functions_apart_that_agree_at_the_estimate(tmp_path):
    fit = md.mpec(simulated().problem, steps=1)
    options, centre = {"draws": 5, "workers": 1, "checkpoint": tmp_path / "draws"}, fit.params["beta[x]"]
    once, twice = (fit.bootstrap(lambda f, k=k: k * (f.params["beta[x]"] - centre), **options) for k in (1, 2))
    assert twice["std_error"].item() == pytest.approx(2 * once["std_error"].item())
