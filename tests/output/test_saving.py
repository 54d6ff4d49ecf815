"""A saved fit comes back whole, files from earlier versions still open, and loading runs no code."""

import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import ROOT, fitted, may_warn, simulated

import mpecdemand as md

VERSION_1 = ROOT / "tests" / "files" / "version1.fit"
FITS = {
    "mpec": lambda: md.mpec(
        simulated("lognormal").problem, constraints={"cap": "sigma[x] <= 0.8"}, bounds={"beta[x]": [0, np.inf]}
    ),
    "logit": lambda: md.logit(simulated("per_nest").problem),
    "frac": lambda: md.frac(md.simulate.vincent().problem),
    "bounds": lambda: md.bounds(
        md.Problem(
            md.datasets.tuna().assign(firm_ids=lambda d: d["product_ids"] % 3),
            quantity="quantity",
            size="trips",
            linear="0 + prices",
            absorb="product_ids",
            endogenous=[],
        ),
        r_max=3,
        bootstrap=3,
        workers=1,
    ),
    "lsmd": lambda: md.lsmd(md.simulate.vincent(12).problem, bias_correction=True, weighting="projected"),
}


@pytest.mark.parametrize("method", FITS)
@may_warn("costs are negative", "binds", "draws covers only", "instruments are weak")
def test_a_loaded_fit_is_whole(method, tmp_path):
    fit = FITS[method]()
    fit.save(tmp_path / "saved.fit")
    loaded = md.load(tmp_path / "saved.fit")
    assert loaded.summary() == fit.summary() and loaded.to_dict() == fit.to_dict() and loaded.options == fit.options
    assert loaded.tables.keys() == fit.tables.keys()
    for key, table in {"cov": fit.cov, **fit.tables}.items():
        pd.testing.assert_frame_equal(
            {"cov": loaded.cov, **loaded.tables}[key],
            table,
            check_dtype=False,
            check_index_type=False,
            check_column_type=False,
        )
    pd.testing.assert_series_equal(
        loaded.counterfactual({1: 0}).prices, fit.counterfactual({1: 0}).prices, check_index_type=False
    )
    assert [path.name for path in tmp_path.iterdir()] == ["saved.fit"]


@may_warn("costs are negative")
def test_a_new_process_gives_the_same_counterfactual(tmp_path):
    fitted("nested").save(path := tmp_path / "saved.fit")
    code = "import sys, mpecdemand as md; print(md.load(sys.argv[1]).counterfactual({1: 0}).prices.sum())"
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert float(printed) == pytest.approx(fitted("nested").counterfactual({1: 0}).prices.sum(), rel=1e-12)


def test_every_kind_of_column_and_index_survives(tmp_path):
    products = simulated().products
    days = pd.to_datetime("2020-01-01") + pd.to_timedelta(products["market_ids"].str[1:].astype(int), "D")
    products = products.assign(
        market_ids=days,
        zoned=days.dt.tz_localize("Europe/Paris"),
        month=days.dt.to_period("M"),
        kind=pd.Categorical(products["nesting_ids"], ["b", "a"], ordered=True),
    )
    products = products.assign(
        count=products["mates"].astype("Int64").mask(products["x"] > 1),
        flag=products["x"] > 0,
        note=products["nesting_ids"].mask(products["x"] > 1),
    )
    fit = md.logit(
        md.Problem(products.set_index(["market_ids", "product_ids"]), linear="x + prices + kind", instruments="w")
    )
    fit.save(tmp_path / "saved.fit")
    pd.testing.assert_frame_equal(md.load(tmp_path / "saved.fit").problem.products, fit.problem.products)


def test_the_version_1_file_still_opens():
    fit, expected = md.load(VERSION_1), json.loads(VERSION_1.with_suffix(".json").read_text())
    assert fit.params.to_dict() == expected["params"]
    assert fit.std_errors.to_dict() == pytest.approx(expected["std_errors"], nan_ok=True)
    assert fit.counterfactual({1: 0}).prices.sum() == pytest.approx(expected["merged_price_sum"], rel=1e-9)
    assert fit.shadow_prices == expected["shadow_prices"] and "minima" in fit.tables


@may_warn("surplus is NaN")
def test_the_version_2_file_still_opens():
    path = VERSION_1.with_name("version2.fit")
    fit, expected = md.load(path), json.loads(path.with_suffix(".json").read_text())
    assert fit.params.to_dict() == expected["params"]
    assert fit.counterfactual({1: 0}).prices.sum() == pytest.approx(expected["merged_price_sum"], rel=1e-9)
    assert fit.survey_statistic("mean(distance | inside)") == pytest.approx(expected["distance"], rel=1e-9)
    assert len(fit.problem.spec.surveys["trips"]["data"]) == 200 and fit.omega.std() > 0


@pytest.mark.parametrize("random", ["0 + x + 1", ["x", "1"]])
def test_a_version_1_fit_keeps_the_first_node_for_its_constant(random, tmp_path):
    md.mpec(simulated().problem.replace(random="1 + x"), starts=1).save(tmp_path / "new.fit")
    with zipfile.ZipFile(tmp_path / "new.fit") as source, zipfile.ZipFile(tmp_path / "old.fit", "w") as target:
        document = json.loads(source.read("fit.json")) | {"version": 1}
        document["problem"]["spec"]["random"] = random
        for name in source.namelist():
            target.writestr(name, json.dumps(document) if name == "fit.json" else source.read(name))
    old = md.load(tmp_path / "old.fit")
    np.testing.assert_allclose(old.shares, old.problem.products["shares"])
    assert simulated().problem.replace(random=random).parameter_names[3:] == ["sigma[x]", "sigma[const]"]


def rewritten(tmp_path, change=lambda document: None, members=None):
    """The path of a copy of the version 1 file, with `change` applied to its document and these `members` replaced."""
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(path := tmp_path / "changed.fit", "w") as target:
        change(document := json.loads(source.read("fit.json")))
        for name in source.namelist():
            target.writestr(name, {"fit.json": json.dumps(document), **(members or {})}.get(name, source.read(name)))
    return path


def test_a_newer_or_damaged_file_gets_a_clear_message(tmp_path):
    with pytest.raises(md.InputError, match="format version 3.*Upgrade"):
        md.load(rewritten(tmp_path, lambda document: document.update(version=3)))
    with pytest.raises(md.InputError, match="damaged"):
        md.load(rewritten(tmp_path, lambda document: document.pop("cov")))
    content = VERSION_1.read_bytes()
    for broken in (b"", content[: len(content) // 2], content[:500] + bytes(50) + content[550:]):
        (tmp_path / "broken.fit").write_bytes(broken)
        with pytest.raises(md.InputError, match="damaged"):
            md.load(tmp_path / "broken.fit")


def test_loading_neither_unpickles_nor_evaluates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save(pickled := io.BytesIO(), np.array([{}], dtype=object), allow_pickle=True)
    with pytest.raises(md.InputError, match="damaged"):
        md.load(rewritten(tmp_path, members={"0.npy": pickled.getvalue()}))
    with pytest.raises(md.InputError, match="not a function"):
        md.load(rewritten(tmp_path, lambda document: document["problem"]["spec"].update(linear="open('marker', 'w')")))
    assert not (tmp_path / "marker").exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "saved.fit").write_text("old")

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(md.InputError, match="No space left"):
        fitted().save(path)
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 1


@may_warn("instruments are weak")
def test_a_fit_saved_again_keeps_its_draws(tmp_path):
    fit = md.mpec(md.simulate.vincent(8).problem)
    fit.save(path := tmp_path / "saved.fit")
    md.load(path).save(path)
    np.testing.assert_array_equal(md.load(path).problem.population.nodes, fit.problem.population.consumers.variables)
