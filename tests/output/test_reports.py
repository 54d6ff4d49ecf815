"""Summaries, comparisons, plots and HTML pages show the fit's numbers, and keep users' names as text."""

import csv
import inspect
import io
import re
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
from support import fitted, may_warn, simulated

import mpecdemand as md
from mpecdemand.output.reports.plots import available_plots
from mpecdemand.output.results.flags import Flag
from mpecdemand.output.results.formats import Grid
from mpecdemand.output.results.methods import METHODS

NAME = "=a_b & <i>$x^$|"


@pytest.fixture(scope="module")
def awkward():
    products = (
        simulated()
        .products.rename(columns={"x": NAME})
        .assign(product_ids=lambda d: d["product_ids"].astype(str) + NAME)
    )
    return md.mpec(
        md.Problem(products, linear=["1", NAME, "prices"], random=[NAME], instruments=f"w + mates + I(`{NAME}`**2)")
    )


def test_names_stay_text_in_every_format(awkward, tmp_path):
    table = md.compare({NAME: awkward})
    assert f"sigma[{NAME}]" in table.to_text()
    assert r"=a\_b \& \textless{}i\textgreater{}\$x\textasciicircum{}\$\textbar{}" in table.to_latex()
    assert r"=a\_b &amp; &lt;i&gt;\$x^\$\|" in table.to_markdown()
    for page in (table.to_html(), table._repr_html_(), awkward._repr_html_()):
        assert "<i>" not in page and "=a_b &amp; &lt;i&gt;" in page
    for suffix in ("csv", "xlsx"):
        table.save(tmp_path / f"table.{suffix}")
    assert next(csv.reader(io.StringIO((tmp_path / "table.csv").read_text())))[1] == f"'{NAME} estimate"
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert (sheet["B1"].value, sheet["B1"].data_type) == (f"{NAME} estimate", "s")
    assert sheet["B2"].value == pytest.approx(awkward.params.iloc[0])


def test_a_comparison_lines_up_different_parameters():
    fits = [md.logit(simulated().problem), fitted()]
    frame = md.compare(fits).to_frame()
    assert np.isnan(frame.loc["sigma[x]", ("(1)", "estimate")])
    assert frame.loc["sigma[x]", ("(2)", "std_error")] == fitted().std_errors["sigma[x]"]
    assert re.search(r"method +logit +mpec", str(md.compare(fits)))


def test_the_summary_says_how_the_fit_was_made():
    text = fitted(se="cluster").summary()
    for part in (
        "2 steps",
        "clustered by market_ids (40",
        "others(x)",
        "Iterations",
        "Largest share residual",
        "Active bounds",
    ):
        assert part in text


def test_the_report_is_self_contained_and_draws_awkward_names(awkward, tmp_path):
    md.report(awkward, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert not re.search("<i>|<script|<link|href=|could not be drawn", page)


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: md.bounds(md.simulate.zero_shares(10, 30, 10, intercept=-9).problem), "bounds"),
        (lambda: md.lsmd(md.simulate.interactive_effects(15, 12).problem), "factors"),
        (lambda: md.frac(simulated("lognormal").problem), "tastes"),
    ],
)
@may_warn("instruments are weak", "several minima")
def test_each_estimator_has_its_plots(make, kind, tmp_path):
    fit = make()
    assert kind in available_plots(fit) and md.plot(fit, kind)._repr_png_().startswith(b"\x89PNG")
    md.report(fit, tmp_path / "report.html")
    assert f'alt="Plot of {kind}"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_plot_that_a_fit_lacks_is_refused():
    with pytest.raises(md.InputError, match="nothing to draw as 'factors'. It has: estimates, tastes"):
        md.plot(fitted(), "factors")


def test_plots_draw_the_fits_numbers():
    fit = fitted()
    interval = md.plot(fit).axes[2].lines[1].get_xdata()
    np.testing.assert_allclose(interval, fit.conf_int().loc["beta[prices]"])
    bars = md.plot(fit, "tastes").axes[1].patches
    mean = np.average([bar.get_center()[0] for bar in bars], weights=[bar.get_height() for bar in bars])
    assert mean == pytest.approx(fit.params["beta[prices]"], abs=0.02)


@may_warn("NOT CONVERGED")
def test_the_report_of_an_unconverged_fit_says_why_before_any_number(tmp_path):
    fit = md.mpec(simulated().problem, starts=1, ipopt={"max_iter": 0, "tol": 1e-14})
    md.report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("NOT CONVERGED") == 1
    assert page.index("NOT CONVERGED") < page.index("<table")


def test_a_wide_table_drops_its_spare_columns_and_then_continues_underneath():
    grid = Grid(["", "a", "b", "c"], [["x", "1.25", "7", "3"], ["y", "10", "8", "4"]], spare=(2,))
    assert grid.text(14).splitlines() == ["       a  b  c", "--------------", "x   1.25  7  3", "y  10     8  4"]
    assert grid.text(13).splitlines() == ["       a  c", "-----------", "x   1.25  3", "y  10     4"]
    assert grid.text(10).split("\n\n")[1].splitlines() == ["   c", "----", "x  3", "y  4"]


def test_flags_reach_the_user_as_plain_strings():
    fit = replace(fitted(), flags={"sigma[x]": Flag.AT_LOWER_BOUND})
    assert repr(fit.flags) == "{'sigma[x]': 'at lower bound'}"


@pytest.mark.parametrize("method", METHODS)
def test_a_methods_traits_agree_with_the_options_of_its_function(method):
    traits = METHODS[method]
    options = inspect.signature(getattr(md, method)).parameters
    assert traits.has_model == ("constraints" in options) == hasattr(md, f"{method}_model")
    assert traits.has_gmm_steps == ("steps" in options)
    assert traits.has_factors == ("factors" in options)
    assert traits.runs_many_solves == ("workers" in options)
    assert traits.splits_markets == ("split_markets" in options)
