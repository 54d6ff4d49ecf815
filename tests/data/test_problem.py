"""Refusals, formulas, instruments and integration."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from support import may_warn, simulated

import mpecdemand as md


def build(products=lambda d: d, agents=lambda d: d, **changes):
    simulation = simulated()
    tables = (table.sort_index().copy() for table in (simulation.products, simulation.agents))
    return md.Problem(products(next(tables)), agents(next(tables)), **simulation.arguments | changes)


def setting(column, value, row=5):
    def change(frame):
        frame[column] = frame[column].astype(object if isinstance(value, str) else frame[column].dtype)
        frame.loc[row, column] = value
        return frame

    return change


REFUSALS = [
    ({"products": lambda d: d.drop(columns="shares")}, "no column 'shares'"),
    ({"linear": "1 + pricse"}, "no column 'pricse'. Did you mean 'prices'"),
    (
        {"products": setting("x", np.nan)},
        "'x' is missing or infinite in row 6 of the products table .index 5, market m00",
    ),
    ({"products": setting("market_ids", None)}, "'market_ids' has no value in row 6"),
    ({"products": setting("prices", "cheap")}, "'prices', row 6.*'cheap' is not a number"),
    ({"products": setting("x", "1.2.3")}, "'x', row 6.*is not a number"),
    ({"products": lambda d: pd.concat([d, d.iloc[[3]]])}, "is duplicated in row"),
    ({"products": setting("shares", 0.0)}, "'shares' is zero in row 6.*Use bounds"),
    ({"products": setting("shares", -0.1)}, "'shares' is negative in row 6"),
    ({"products": setting("shares", 0.999)}, "sum to one or more in market m00"),
    ({"products": lambda d: d.assign(shares=100 * d["shares"])}, "divide it by 100"),
    ({"products": lambda d: d.iloc[:0]}, "no rows"),
    ({"agents": lambda d: d[d["market_ids"] != "m03"]}, "no rows for market m03"),
    ({"agents": setting("weights", 0.5)}, "do not sum to one in market m00.*agent_weights='relative'"),
    ({"agents": lambda d: d.drop(columns="nodes1")}, "lacks nodes1"),
    ({"instruments": "w"}, r"fewer instruments \(3.*Add at least 2"),
    ({"linear": "1 + x + prices + I(2 * x)"}, r"'I\(2 \* x\)' is collinear with x"),
    ({"instruments": "w + I(w + x) + mates"}, r"instrument 'I\(w \+ x\)' is collinear with x, w"),
    (
        {"linear": "x + prices + nest_a", "absorb": "product_ids"},
        "'nest_a' is fully absorbed by the effects of product_ids",
    ),
    ({"instruments": "w + mean_age", "absorb": "market_ids"}, "instrument 'mean_age' is fully absorbed"),
    ({"instruments": "w + mates + log(prices)"}, "uses the endogenous column prices"),
    ({"linear": "1 + log(x)"}, r"'log\(x\)' is not finite in row"),
    ({"linear": "1 + x**2"}, r"needs I\(\)"),
    ({"linear": "shares ~ x"}, "without ~"),
    ({"linear": "1 + (x"}, "cannot be read"),
    ({"quantity": "shares"}, "together with size"),
    ({"firm": "owner"}, "no column 'owner'"),
    ({"demographics": {"x": ["agee"]}}, "agents table has no column 'agee'. Did you mean 'age'"),
    ({"distributions": {"w": "lognormal"}}, "not a term of random"),
    ({"covariance": "ful"}, "Did you mean 'full'"),
    ({"integration": {"rule": "halton", "draws": 5}}, "no option 'draws'"),
    ({"integration": {"rule": "sobol", "size": 0}}, "at least 1"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSALS)
def test_bad_input_is_refused_before_any_solve(changes, message):
    with pytest.raises(md.InputError, match=message):
        md.mpec_model(build(**changes))


@pytest.mark.parametrize(
    "term",
    [
        "I(open('marker', 'w'))",
        "I(x.__class__)",
        "I([c for c in x])",
        "np.save('marker', x)",
        "I(eval('1'))",
        "{x if x else 1}",
    ],
)
def test_formulas_run_no_code(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(md.InputError, match="not allowed|not a function"):
        build(linear=f"1 + {term}")
    assert not list(tmp_path.iterdir())


def test_formulas_agree_with_formulaic():
    import formulaic

    formula = "1 + x + C(firm_ids) + nesting_ids + np.log(prices) + x:C(firm_ids)"
    formula += " + I(w**2 / 3) + center(mates) + scale(poverty)"
    problem = build(linear=formula)
    expected = formulaic.model_matrix(formula, problem.products).rename(columns={"Intercept": "const"})
    ours = pd.DataFrame(problem.x, columns=[column.name for column in problem.linear_columns])
    np.testing.assert_allclose(ours[expected.columns], expected.iloc[problem.table.order])
    assert ours.shape == expected.shape


@may_warn("instruments are weak")
def test_names_with_spaces_and_accents_work_in_formulas():
    renamed = build(
        lambda d: d.rename(columns={"x": "Größe", "w": "coût unitaire"}),
        linear="Größe + prices",
        random="0 + Größe",
        instruments="`coût unitaire` + log(`coût unitaire`)",
    )
    plain = build(random="0 + x", instruments="w + log(w)")
    np.testing.assert_allclose(md.frac(renamed).params, md.frac(plain).params)


def test_a_huge_product_rule_is_refused_at_once_with_an_alternative():
    frame = pd.DataFrame(np.random.default_rng(0).random((40, 12))).add_prefix("x").assign(market_ids=0, shares=0.01)
    with pytest.raises(md.InputError, match="282,429,536,481 nodes.*sobol"):
        md.Problem(frame, linear="1", random=list(frame.columns[:12]), integration={"rule": "gauss_hermite", "size": 9})


def test_memory_is_predicted_before_building(monkeypatch):
    monkeypatch.setenv("MPECDEMAND_MEMORY_GB", "0.01")
    problem = build(integration={"rule": "sobol", "size": 5000})
    with pytest.raises(md.InputError, match="would take about .* GB.*fewer nodes"):
        md.mpec(problem)


def test_relative_weights_are_rescaled_and_importance_weights_are_not():
    def scaled(agents):
        return agents.assign(weights=1.25 * agents["weights"])

    relative, importance = (build(agents=scaled, agent_weights=kind) for kind in ("relative", "importance"))
    np.testing.assert_allclose(relative.population.consumers.weights, build().population.consumers.weights)
    np.testing.assert_allclose(importance.population.market_sums(1.0), 1.25)
    shrunk = build(lambda d: d.assign(shares=d["shares"] / 1.25))
    np.testing.assert_allclose(md.mpec(importance).params, md.mpec(shrunk).params, rtol=1e-6)


def test_drawn_nodes_pair_with_agents_when_the_counts_agree():
    def twelve(agents):
        return agents.groupby("market_ids").head(12).drop(columns="weights")

    counts = [
        build(agents=twelve, demographics={"x": "age"}, integration={"rule": "halton", "size": n}).population.counts
        for n in (12, 5)
    ]
    assert set(counts[0]) == {12} and set(counts[1]) == {60}


def test_agents_without_products_are_announced():
    with pytest.warns(md.EstimationWarning, match="agents of market m01 are not used"):
        build(lambda d: d[d["market_ids"] != "m01"])


def generated(problem):
    return pd.DataFrame(problem.excluded_instruments(), columns=problem.instruments.excluded).iloc[
        np.argsort(problem.table.order)
    ]


def test_sums_over_other_products_match_pyblp():
    problem = build(instruments="same_firm(x, w) + rivals(x, w)")
    np.testing.assert_allclose(
        generated(problem), pyblp.build_blp_instruments(pyblp.Formulation("0 + x + w"), problem.products), atol=1e-12
    )


@pytest.mark.parametrize("version", ["local", "quadratic"])
@pytest.mark.parametrize("interact", [False, True])
def test_differentiation_instruments_match_pyblp(version, interact):
    problem = build(instruments=f"{version}(x, w, interact={interact})")
    formulation, ours = pyblp.Formulation("0 + x + w"), generated(problem).to_numpy()
    theirs = pyblp.build_differentiation_instruments(formulation, problem.products, version=version, interact=interact)
    # PyBLP's interacted local set has the sums of differences alone, without the counts, and with the other sign.
    for column in theirs.T:
        assert (
            np.isclose(ours, column[:, None] * (-1 if interact and version == "local" else 1), atol=1e-10)
            .all(axis=0)
            .any()
        )


@may_warn("add nothing")
def test_polynomials_and_degenerate_generated_columns():
    with pytest.warns(md.EstimationWarning, match="dropped: .*nest_a \\*\\* 2.*others\\(x\\)"):
        problem = build(instruments="polynomial(w, nest_a, degree=2) + same_firm(x) + rivals(x) + others(x)")
        names = problem.instruments.excluded
    assert names == ["w", "nest_a", "w ** 2", "w * nest_a", "same_firm(x)", "rivals(x)"]
    assert "dropped" in md.logit(problem.replace(random=None)).summary()


def test_first_stage_matches_two_regressions():
    problem = build(random=None, instruments="w + mates")
    data = problem.products.assign(one=1.0)
    wide, narrow = (
        np.linalg.lstsq(data[columns], data["prices"])[1].item()
        for columns in (["one", "x", "w", "mates"], ["one", "x"])
    )
    expected = (narrow - wide) / 2 / (wide / (len(data) - 4))
    np.testing.assert_allclose(md.first_stage(problem).loc["beta[prices]"], [1 - wide / narrow, expected, expected])
    assert list(md.first_stage(build()).index) == ["beta[prices]", "variance[x]", "variance[prices]"]


def test_the_users_tables_are_not_changed_and_later_edits_do_not_reach_the_problem():
    products = simulated().products.copy()
    problem = md.Problem(products, linear="1 + x + prices", instruments="w")
    md.logit(problem)
    assert products.equals(simulated().products)
    products.loc[:, "prices"] = 0.0
    assert problem.products.equals(simulated().products)
