"""Tables, labels and formulas as economists keep them."""

import csv
import decimal
import os
import random
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from formulaic import model_matrix
from support import BASE, may_warn, unbalanced_tables

import mpecdemand as md
from mpecdemand.cli.main import main
from mpecdemand.common import limits
from mpecdemand.data.tables.periods import time_ranks

MODEL = {"linear": "1 + x + prices", "instruments": "w"}
FRAME = md.simulate.custom(unbalanced_tables()[0].sort_index(), BASE, xi="xi", **MODEL).products
FRAME = FRAME.assign(city=FRAME["market_ids"].str[1], quarter=FRAME["market_ids"].str[2].astype(int))
FIT = md.logit(md.Problem(FRAME, **MODEL))
MONTHS = pd.date_range("2019-11-01", periods=15, freq="MS")


def assert_same(table, **changes):
    fit = md.logit(md.Problem(table, **MODEL | changes))
    np.testing.assert_allclose(fit.params, FIT.params, rtol=1e-9)
    np.testing.assert_allclose(fit.markups(), FIT.markups(), rtol=1e-8)
    return fit


@pytest.mark.parametrize(
    "labels",
    [
        *(MONTHS.strftime(form) for form in ("%m/%d/%Y", "%b-%y", "%B %Y", "%d%b%Y", "%Y-%m")),
        [f"{day.year}m{day.month}" for day in MONTHS],
        [f"week{k}" for k in range(15)],
        [f"Q{1 + k % 4} {2019 + k // 4}" for k in range(15)],
    ],
    ids=lambda labels: labels[2],
)
def test_periods_take_their_order_in_time(labels):
    levels = pd.Index(sorted(labels))
    assert list(levels[np.argsort(time_ranks(levels, "t"))]) == list(labels)


def test_periods_that_cannot_be_ordered_say_so():
    with pytest.raises(md.InputError, match="two ways"):
        time_ranks(pd.Index(["1/2/2020", "2/1/2020", "3/1/2020"]), "t")
    with pytest.warns(md.EstimationWarning, match="taken in this order"):
        time_ranks(pd.Index(["autumn", "spring"]), "t")


@may_warn("instruments are weak")
def test_the_bias_correction_follows_time():
    problem = md.simulate.interactive_effects(15, 12, nodes=7).problem
    named = problem.replace(
        products=problem.products.assign(market_ids=lambda d: MONTHS.strftime("%b-%y")[d["market_ids"]])
    )
    np.testing.assert_allclose(
        *(md.lsmd(own, bias_correction=True, starts=1).params for own in (problem, named)), atol=1e-6
    )


def test_missing_identifiers_are_not_names_but_a_real_code_is(tmp_path):
    path, named = (
        tmp_path / "p.csv",
        FRAME.assign(firm_ids=FRAME["firm_ids"].map(dict(enumerate(["NA", "EU", "US", "JP"])))),
    )
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC):
        named.to_csv(path, index=False, quoting=quoting)
        assert_same(path)
    for text in (
        named.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).replace('"EU"', "NA", 1),
        *(FRAME.assign(firm_ids=[mark, *FRAME["firm_ids"][1:]]).to_csv(index=False) for mark in ("NA", ".")),
    ):
        path.write_text(text)
        with pytest.raises(md.InputError, match="'firm_ids' has no value in row"):
            md.logit(md.Problem(path, **MODEL)).costs()


def test_statas_value_labels_are_names_and_survive_saving(tmp_path):
    names = pd.Categorical.from_codes(FRAME["firm_ids"], ["Acme", "Brill", "Crown", "Dart"])
    FRAME.assign(firm_ids=names).to_stata(tmp_path / "p.dta", write_index=False)
    assert_same(tmp_path / "p.dta").save(tmp_path / "a.fit")
    fit = md.load(tmp_path / "a.fit")
    np.testing.assert_allclose(fit.counterfactual({"Brill": "Acme"}).prices, FIT.counterfactual({1: 0}).prices)
    with pytest.warns(md.EstimationWarning, match=r"write C\(firm_ids\)"):
        fit.problem.replace(linear="1 + prices + firm_ids")


def test_other_formats_and_code_pages(tmp_path):
    FRAME.to_feather(tmp_path / "p.feather")
    (tmp_path / "r.txt").write_text(FRAME.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC))
    for table in (tmp_path / "p.feather", tmp_path / "r.txt", pa.Table.from_pandas(FRAME)):
        assert_same(table)
    FRAME.assign(firm_ids="Заря " + FRAME["firm_ids"].astype(str)).to_csv(tmp_path / "p.csv", encoding="cp1251")
    assert assert_same(tmp_path / "p.csv", encoding="cp1251").problem.products["firm_ids"][0].startswith("Заря")
    assert_same(FRAME.rename(columns={"w": "unit.cost"}), instruments="I(2 * unit.cost)")


@pytest.mark.parametrize(
    "change",
    [
        lambda days: days.astype(object),
        lambda days: days.astype("timestamp[ns][pyarrow]"),
        lambda days: days.dt.date.astype("date32[pyarrow]"),
        lambda days: days.dt.tz_localize("Asia/Tokyo").astype("category"),
        lambda days: days.dt.to_period("D"),
        lambda days: days - days.min(),
        lambda days: days.astype(str).astype(pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))),
        lambda days: days.dt.day_of_year.map(decimal.Decimal).astype(pd.ArrowDtype(pa.decimal128(6, 1))),
    ],
)
def test_every_kind_of_column_is_read_and_survives_saving(change, tmp_path):
    days = pd.Timestamp("2020-01-03") + pd.to_timedelta(FRAME["market_ids"].str[1:].astype(int), "D")
    frame = FRAME.convert_dtypes(dtype_backend="pyarrow").assign(market_ids=change(days))
    assert_same(frame).save(tmp_path / "a.fit")
    again = md.load(tmp_path / "a.fit")
    np.testing.assert_allclose(again.elasticities(frame["market_ids"][0]), FIT.elasticities("m00"))
    np.testing.assert_allclose(again.counterfactual(products=frame).prices, FRAME["prices"])


def test_markets_and_effects_of_several_columns_and_sizes_as_arithmetic(tmp_path):
    frame = FRAME.drop(columns="market_ids").assign(units=FRAME["shares"] * 2000, households=500)
    frame.to_csv(tmp_path / "p.csv", index=False)
    for size in (2000, "4 * households"):
        fit = assert_same(tmp_path / "p.csv", market=["city", "quarter"], quantity="units", size=size)
    np.testing.assert_allclose(fit.elasticities((1, 2)), FIT.elasticities("m12"))
    np.testing.assert_allclose(fit.counterfactual(products=frame).prices, FRAME["prices"])
    joined = FRAME.assign(both=FRAME["city"] + FRAME["nesting_ids"])
    np.testing.assert_allclose(
        *(md.logit(md.Problem(joined, **MODEL, absorb=by)).params for by in ("city:nesting_ids", "both"))
    )


@pytest.mark.parametrize(
    "formula", ["1 + a:b", "0 + a:b", "1 + a + a:b", "0 + a + b", "1 + a*b*x", "1 + x:a + x", "1 + a:b + b:c"]
)
def test_categories_span_what_formulaic_makes_them(formula):
    frame = FRAME.assign(
        a=FRAME["nesting_ids"], b=FRAME["city"].map("c{}".format), c=(FRAME["quarter"] % 2).map("q{}".format)
    )
    ours, theirs = md.Problem(frame, linear=formula).x, model_matrix(formula, frame).to_numpy()
    assert ours.shape == theirs.shape and np.linalg.matrix_rank(np.hstack([ours, theirs])) == ours.shape[1]


def test_dummies_beside_absorbed_effects_and_comparisons_with_text():
    absorbed = md.Problem(
        FRAME, linear="0 + prices + C(quarter) + C(firm_ids):C(city)", absorb="firm_ids", instruments="w"
    )
    written = absorbed.replace(linear="1 + prices + C(quarter) + C(firm_ids) + C(firm_ids):C(city)", absorb=())
    assert md.logit(absorbed).params["beta[prices]"] == pytest.approx(md.logit(written).params["beta[prices]"])
    for term, expected in (('I(nesting_ids == "a")', FRAME["nest_a"]), ("I('a' != nesting_ids)", 1 - FRAME["nest_a"])):
        np.testing.assert_array_equal(md.Problem(FRAME, linear=f"0 + {term}").x[:, 0], expected)
    with pytest.raises(md.InputError, match="No row has nesting_ids = 'z'"):
        md.Problem(FRAME, linear="I(nesting_ids == 'z')")


def test_outputs_never_replace_inputs_and_keep_their_permissions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("p.csv", index=False)
    (tmp_path / "m.toml").write_text(
        '[problem]\nproducts="p.csv"\nlinear="1+prices"\ninstruments="w"\n[estimate]\nmethod="logit"'
    )
    for flags in (["--save", "p.csv"], ["--json", "m.toml"], ["--save", "a", "--report", "a"], ["--save", "no/a.fit"]):
        assert main(["estimate", "m.toml", *flags]) == 2 and "beta" not in capsys.readouterr().out
    fit = assert_same("p.csv")
    with pytest.raises(md.InputError, match="is an input"):
        fit.save("p.csv")
    fit.save("a.fit")
    os.chmod("a.fit", 0o600)
    fit.save("a.fit")
    assert os.stat("a.fit").st_mode & 0o777 == 0o600


def test_oversized_requests_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "_group_limits", lambda: [2**30])
    assert limits.memory_limit() == 0.75 * 2**30
    for request in (lambda: md.mpec(FIT.problem, starts=10**9), lambda: FIT.bootstrap(lambda _: 1.0, draws=10**9)):
        with pytest.raises(md.InputError, match="past the limit"):
            request()
    with pytest.raises(md.InputError, match="dummies for"):
        FIT.problem.replace(linear="C(x):C(w)")


WORDS = [
    *"()()+-*/:,|=<>`'\". ^[]{}~\\\n\0",
    "**",
    "==",
    "<=",
    "x",
    "w",
    "prices",
    "city",
    "1",
    "0",
    "2.5",
    "1e999",
    "log(",
    "C(",
    "I(",
]
WORDS += ["second(", "inside", "beta[x]", "others(", "lag(", "é", "center(", "polynomial(", "None", "if", "lambda"]


@pytest.mark.parametrize("kind", ["linear", "instruments", "size", "constraint", "moment", "table"])
def test_any_text_gives_a_result_or_an_input_error(kind, tmp_path):
    generator, frame, done = random.Random(kind), FRAME[:40], 0
    lines = frame[["market_ids", "shares", "prices", "x", "w"]].to_csv(index=False)

    def table(text):
        place = generator.randrange(len(lines))
        (tmp_path / "t.csv").write_text(
            lines[:place] + text + lines[place + generator.randrange(3) :], encoding="utf-8"
        )
        return md.Problem(tmp_path / "t.csv", **MODEL)

    read = {
        "linear": lambda text: md.Problem(frame, linear=text),
        "instruments": lambda text: md.Problem(frame, linear="x", instruments=text).instruments,
        "size": lambda text: md.Problem(frame, linear="x", size=text),
        "constraint": lambda text: FIT.wald_test(f"beta[x] = {text}"),
        "moment": lambda text: FIT.survey_statistic(f"mean({text})"),
        "table": table,
    }[kind]
    for _ in range(120 if kind == "table" else 600):
        text = "".join(generator.choices(WORDS, k=generator.randint(1, 5)))
        text += ")" * max(text.count("(") - text.count(")"), 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                done += read(text) is not None
            except md.InputError:
                pass
            except Exception as error:
                pytest.fail(f"{text!r} raised {error!r}")
    assert done
