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


def task_that_dies_once(marker):
    """Return a task that kills its own worker the first time that it gets seed 3, and leaves the file `marker`."""

    def task(seed):
        if seed == 3 and not os.path.exists(marker):
            Path(marker).touch()
            os._exit(1)
        return np.random.default_rng(seed).random()

    return task


def count_recorded_tasks(checkpoint):
    """Return the number of tasks in a checkpoint, which has a line for each after its header."""
    return len(checkpoint.read_text().splitlines()) - 1


@may_warn("binds", "draws covers only")
def test_starts_and_bootstraps_do_not_depend_on_the_workers(client):
    zeros = md.simulate.zero_shares(10, 30, 10, intercept=-9).problem
    constraints = {"c": "mean_own_elasticity <= -3.5"}

    def tables(**where):
        searched = md.mpec(simulated().problem, steps=1, starts=4, constraints=constraints, **where)
        intervals = searched.bootstrap(lambda fit: fit.own_elasticities().min(), draws=4, **where)
        resampled = md.bounds(zeros, bootstrap=4, starts=1, **where)
        return searched.tables["minima"], intervals, resampled.tables["bootstrap"]

    in_this_process = tables(workers=1)
    for where in ({"workers": 2}, {"client": client}):
        for table, reference in zip(tables(**where), in_this_process, strict=True):
            pd.testing.assert_frame_equal(table, reference, check_exact=True)


@pytest.mark.parametrize("backend", ["processes", "dask"])
def test_a_killed_worker_loses_nothing(backend, client, tmp_path):
    marker = tmp_path / "died"
    where = {"workers": 2} if backend == "processes" else {"client": client}
    table = md.study(task_that_dies_once(str(marker)), 8, **where)
    assert marker.exists()
    assert list(table["value"]) == [np.random.default_rng(seed).random() for seed in range(8)]


def test_the_command_line_reaches_a_scheduler(client, tmp_path, capsys):
    def tasks_seen():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    # The copy of the model file has absolute paths, and 4 starts in place of 12.
    text = (ROOT / "models" / "car_panel_c.toml").read_text()
    path = tmp_path / "model.toml"
    path.write_text(text.replace("..", ROOT.as_posix()).replace("= 12", "= 4"))

    before = tasks_seen()
    assert main(["estimate", str(path), "--scheduler", client.scheduler.address]) == 0
    assert "Distinct minima" in capsys.readouterr().out
    assert tasks_seen() > before


def test_an_interrupted_study_resumes(tmp_path):
    checkpoint = tmp_path / "study"
    options = {"workers": 1, "checkpoint": checkpoint}
    calls = []

    def task(seed, power=2):
        calls.append(seed)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return {"power": seed**power}

    with pytest.raises(KeyboardInterrupt):
        md.study(task, 6, **options)
    with checkpoint.open("a") as file:
        file.write('["cut off')  # As if the interruption had come in the middle of a line.

    assert list(md.study(task, 6, **options)["power"]) == [0, 1, 4, 9, 16, 25]
    assert calls == [0, 1, 2, 3, 3, 4, 5]  # Only the interrupted task ran twice.

    # Another function shares the file, and does not get the first one's results.
    assert list(md.study(partial(task, power=3), 3, **options)["power"]) == [0, 1, 8]


@may_warn("binds")
def test_a_checkpoint_serves_its_own_model_only(tmp_path):
    problem = simulated().problem
    checkpoint = tmp_path / "starts"
    options = {"steps": 1, "starts": 3, "workers": 1, "checkpoint": checkpoint}

    md.mpec(problem, **options)
    assert count_recorded_tasks(checkpoint) == 2  # The first start is not a task.
    md.mpec(problem, **options)
    assert count_recorded_tasks(checkpoint) == 2

    capped = md.mpec(problem, constraints={"cap": "sigma[x] <= 0.5"}, **options)
    assert count_recorded_tasks(checkpoint) == 4
    assert capped.tables["minima"]["sigma[x]"].iloc[0] == pytest.approx(0.5)


def test_another_file_is_never_taken_for_a_checkpoint(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("mine")
    with pytest.raises(md.InputError, match="not a checkpoint"):
        md.study(float, 2, checkpoint=path)
    assert path.read_text() == "mine"


def test_a_failed_task_keeps_its_row():
    with pytest.warns(md.EstimationWarning, match="1 of 3 tasks failed"):
        table = md.study(lambda task: 1 / task["n"], [{"n": n} for n in range(3)], workers=1)
    assert table["error"][0].startswith("ZeroDivisionError")
    assert list(table["value"][1:]) == [1, 0.5]


def test_a_study_sees_the_data_that_its_function_was_given_or_reads(tmp_path):
    """Two functions with the same code and different data are different runs, however they hold the data."""

    def mean_price(problem, task):
        return problem.products["prices"].mean()

    def as_argument(problem):
        return partial(mean_price, problem)

    def in_closure(problem):
        return lambda task: mean_price(problem, task)

    checkpoint = tmp_path / "study"
    problems = [md.simulate.vincent(15, 5, 8, seed=seed).problem for seed in (0, 1)]
    for holding in (as_argument, in_closure):
        for problem in problems * 2:
            table = md.study(holding(problem), 1, workers=1, checkpoint=checkpoint)
            assert table["value"].item() == mean_price(problem, 0)
    assert count_recorded_tasks(checkpoint) == 4  # Of the eight studies, the four repeats came from the file.


@may_warn("draws covers only")
def test_a_parametric_bootstrap_tells_functions_apart_that_agree_at_the_estimate(tmp_path):
    fit = md.mpec(simulated().problem, steps=1)
    estimate = fit.params["beta[x]"]
    options = {"draws": 5, "workers": 1, "checkpoint": tmp_path / "draws"}

    def std_error_of_multiple(multiple):
        table = fit.bootstrap(lambda drawn: multiple * (drawn.params["beta[x]"] - estimate), **options)
        return table["std_error"].item()

    once = std_error_of_multiple(1)
    assert once > 0
    assert std_error_of_multiple(2) == pytest.approx(2 * once)
