"""The command, run as a user runs it: its output, its files, its messages and its exit statuses."""

import json
import os
import select
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT, cereal_fit, may_warn

import mpecdemand as md
from mpecdemand.cli.examples import EXAMPLES
from mpecdemand.cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    """Runs the command in a folder that has the cereal example, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capfd.readouterr()
        return main(arguments), *capfd.readouterr()

    call("example", "cereal")
    return call


def edit(old, new):
    """Replace text in the example's model file. The text must be there, or the test would try the unchanged file."""
    text = Path("cereal.toml").read_text()
    assert old in text
    Path("cereal.toml").write_text(text.replace(old, new))


def test_json_on_standard_output_is_strict_and_alone(run):
    edit("signed_sigma = true", "ipopt = { print_level = 5, mu_init = 1 }")
    status, out, err = run("estimate", "cereal.toml", "--json", "-", "--progress")
    result = json.loads(out, parse_constant=pytest.fail)
    assert status == 0 and result["method"] == "mpec" and result["converged"] is True
    assert result["std_errors"]["sigma[sugar]"] is None and result["objective"] == pytest.approx(4.72135033)
    assert "iteration 3" in err and "Ipopt" in err


@may_warn("costs are negative")
def test_estimate_saves_reports_and_feeds_a_merger(run):
    status, out, _ = run("estimate", "cereal.toml", "--save", "c.fit", "--report", "c.html", "--json", "c.json")
    assert status == 0 and "beta[prices]" in out and Path("c.html").stat().st_size > 50_000
    assert json.loads(Path("c.json").read_text())["params"] == md.load("c.fit").params.to_dict()
    status, out, _ = run("merger", "c.fit", "--firms", "1", "2", "--json", "m.json")
    merger = json.loads(Path("m.json").read_text())
    assert status == 0 and "weighted %" in out
    assert merger["totals"]["consumer surplus"]["after"] == pytest.approx(0.029585151818246197)
    _, out, _ = run(
        "merger", "cereal.toml", "--firms", "1", "2", "--savings", "0.1", "--markets", "C01Q1", "--json", "-"
    )
    fit = cereal_fit()
    market = fit.problem.products.query("market_ids == 'C01Q1'")
    expected = fit.counterfactual({2: 1}, (fit.costs() * (1 - 0.1 * (market["firm_ids"] <= 2))).dropna(), market)
    assert json.loads(out)["by_firm"]["2"]["price"] == pytest.approx(expected.by_firm.loc[2, "price"])
    status, _, err = run("merger", "c.fit", "--firms", "1", "9")
    assert status == 2 and "There is no firm 9" in err


def test_not_converging_is_status_one(run):
    edit("steps = 1", "ipopt = { max_iter = 2 }")
    status, out, err = run("estimate", "cereal.toml", "--json", "-")
    assert status == 1 and json.loads(out)["converged"] is False and "NOT CONVERGED" in err


def test_a_constraints_table(run):
    edit("signed_sigma = true", 'signed_sigma = true\n[constraints]\ncap = "sigma[prices]**2 + exp(sigma[const]) <= 8"')
    result = json.loads(run("estimate", "cereal.toml", "--json", "-")[1])
    assert (result["objective"], result["shadow_prices"]["cap"]) == pytest.approx((4.95353, -0.2), abs=5e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("absorb", "absorbs", "Did you mean 'absorb'"),
        ("steps", "step", "Did you mean 'steps'"),
        ("[estimate]", "[estimat]", "Did you mean 'estimate'"),
        ("method", "methd", "Did you mean 'method'"),
        ('"mpec"', '"mpeg"', "Did you mean 'mpec'"),
        ("nevo_agents", "agents", "no file"),
        ("steps = 1", "steps = ", "not valid TOML"),
        ("steps = 1", "steps = 1.5", "whole number"),
        ("steps = 1", "bounds = 3", "bounds must map"),
        ('linear = "0 + prices"', "linear = 3", "linear must be"),
        ('linear = "0 + prices"', "", "needs the key 'linear'"),
        ("steps = 1", 'ipopt = { output_file = "log" }', "names a file"),
        ("steps = 1", 'checkpoint = "log"', "on the command line"),
        ('"mpec"', '"calibrate"', "calibrate has no option"),
        ('method = "mpec"', 'method = "frac"\n[constraints]', "needs a method with a model (mpec, bounds, lsmd)"),
    ],
)
def test_bad_model_files_are_status_two_with_a_message(run, old, new, message):
    edit(old, new)
    for command in ("estimate", "check"):
        status, _, err = run(command, "cereal.toml")
        assert status == 2 and message in err and "Traceback" not in err


def test_check_diagnoses_without_solving(run, monkeypatch):
    monkeypatch.delattr("mpecdemand.solver.optimiser.Optimiser.run")
    edit('"1 + prices + sugar + mushy"', '"1 + prices + sugar + I(mushy * 1e6)"')
    edit("mushy = [", '"I(mushy * 1e6)" = [')
    status, out, _ = run("check", "cereal.toml")
    assert status == 0
    for part in (
        "94, with 24 to 24",
        "Outside shares",
        "20 instruments for 14",
        "Badly scaled: I(mushy",
        "Weak",
        "FRAC estimates",
    ):
        assert part in out
    run("example", "tuna")
    assert "(34." in run("check", "tuna.toml")[1]


def test_an_example_does_not_overwrite_the_users_work(run):
    edit("steps = 1", "steps = 2")
    assert run("example", "cereal")[0] == 2 and "steps = 2" in Path("cereal.toml").read_text()
    assert run("example", "cereal", "--force")[0] == 0 and "steps = 1" in Path("cereal.toml").read_text()


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_its_model_under_models(run, name):
    run("example", name)
    twin = next((ROOT / "models").glob(f"{name}_a.toml" if name == "car_panel" else f"{name}.toml"))
    assert tomllib.loads(Path(f"{name}.toml").read_text()) == tomllib.loads(
        twin.read_text().replace("../mpecdemand/datasets/", "")
    )
    assert run("check", f"{name}.toml")[0] == 0


def test_help_loads_nothing_heavy():
    code = (
        "import sys, mpecdemand.cli.main as m; m.build_parser(); print({'numpy', 'pandas', 'pyomo'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_ends_the_run(run):
    edit("steps = 1", "starts = 500\nworkers = 1")
    ours, theirs = os.openpty()
    code = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); import mpecdemand.__main__"
    command = [sys.executable, "-c", code, "estimate", "cereal.toml"]
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        shown = b""
        while b"Starting points" not in shown and select.select([ours], [], [], 120)[0]:
            shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130 and b"Starting points" in shown


def test_running_out_of_memory_says_what_to_do(run, monkeypatch):
    def exhaust(path):
        raise MemoryError

    monkeypatch.setattr("mpecdemand.cli.modelfile.ModelFile.read", exhaust)
    assert run("estimate", "cereal.toml") == (1, "", "error: Out of memory. Use fewer nodes or markets.\n")


def test_the_command_loads_scipys_statistics_only_when_it_needs_them(tmp_path):
    code = "import sys; from mpecdemand.cli.main import main; print(main(), 'scipy.stats' in sys.modules)"
    md.simulate.vincent().products.to_csv(tmp_path / "p.csv")
    for rule, loaded in (("gauss_hermite", False), ("sobol", True)):
        (tmp_path / "m.toml").write_text(
            '[problem]\nproducts = "p.csv"\nlinear = "1 + x1 + prices"\nrandom = "0 + x1"\n'
            f'instruments = "polynomial(w1, w2, w3) + others(x1)"\nintegration = {{ rule = "{rule}", size = 16 }}'
        )
        run = subprocess.run(
            [sys.executable, "-c", code, "estimate", tmp_path / "m.toml"], capture_output=True, text=True
        )
        assert run.stdout.splitlines()[-1] == f"0 {loaded}", run.stderr


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ('linear =\u00a0"1"', "no-break space"),
        ("linear = \u201c1\u201d", "curly quotes"),
        ('products = "C:\\Users\\p.csv"', "forward slashes"),
        ("```", "Correct the line '```'"),
    ],
)
def test_a_slip_in_a_model_file_is_named(run, line, advice):
    Path("slip.toml").write_text(f"[problem]\n{line}\n", encoding="utf-8")
    status, _, errors = run("estimate", "slip.toml")
    assert status == 2 and advice in errors
