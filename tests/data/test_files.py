"""Tables as people save them. Each gives the clean file's numbers, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
from support import ROOT, may_warn, simulated

import mpecdemand as md

FILES = ROOT / "tests" / "files"
CLEAN = "market_ids,product_ids,shares,prices\n1,NA,0.1,1.5\n1,007,0.25,1250.75\n2,7,0.05,-3\n2,café,0.5,2\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def problem_from(path):
    return md.Problem(path, linear="prices")


def assert_clean(problem):
    assert list(problem.table.labels("product_ids").values) == ["NA", "007", "7", "café"]
    np.testing.assert_allclose(problem.shares, [0.1, 0.25, 0.05, 0.5])
    np.testing.assert_allclose(problem.x[:, 1], [1.5, 1250.75, -3, 2])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", [CLEAN, SEMICOLONS, CLEAN.replace(",", "\t").replace("\n", "\r\n")])
@may_warn("not UTF-8")
def test_encodings_and_separators(encoding, text, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
    assert_clean(problem_from(path))


@pytest.mark.parametrize("path", sorted(FILES.glob("good_*")), ids=lambda path: path.name)
def test_untidy_files_give_the_clean_answer(path):
    assert_clean(problem_from(path))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ambiguous_thousands.csv", "'prices', row 2.*'1,250' could have a decimal mark or a thousands separator"),
        ("mixed_marks.csv", "'prices', row .* another decimal mark"),
        ("some_percent.csv", "'shares', row 2.*no percent sign"),
        ("footnote.csv", r"line 6 \(starting 'Source"),
        ("unquoted_comma.csv", "line 3 .* has 5 cells under a header of 4"),
        ("repeated_header.csv", "2 columns named 'prices'"),
        ("totals.csv", "last row of totals.csv starts with 'Total'"),
        ("cyrillic_code_page.csv", "Save it as UTF-8"),
        ("spreadsheet_error.csv", "'#DIV/0!' is not a number"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(name, message):
    with pytest.raises(md.InputError, match=message):
        problem_from(FILES / name)


@pytest.mark.parametrize("suffix", [".dta", ".parquet", ".xlsx", ".csv.gz"])
def test_other_formats(suffix, tmp_path):
    frame, path = problem_from(FILES / "good_title_and_blank_rows.csv").products, tmp_path / f"table{suffix}"
    if suffix == ".xlsx":
        with pd.ExcelWriter(path) as writer:
            pd.DataFrame({"Notes": ["See the next sheet"]}).to_excel(writer, sheet_name="About", index=False)
            frame.to_excel(writer, sheet_name="Data", index=False, startrow=2, startcol=1)
    elif suffix == ".csv.gz":
        path.write_bytes(gzip.compress(CLEAN.encode()))
    else:
        frame = frame.astype({"product_ids": object})
        frame.to_stata(path, write_index=False, version=118) if suffix == ".dta" else frame.to_parquet(path)
    assert_clean(problem_from(path))
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(md.InputError, match="could not be read"):
        problem_from(path)


@pytest.mark.parametrize("spell", [str, float, "{:03}".format, " {}.0 ".format])
def test_markets_typed_differently_in_the_two_tables(spell):
    problem = simulated().problem
    products, agents = (
        d.assign(market_ids=d["market_ids"].str[1:].astype(int)) for d in (problem.products, problem.agents)
    )
    other = problem.replace(products=products, agents=agents.assign(market_ids=agents["market_ids"].map(spell)))
    np.testing.assert_array_equal(other.population.consumers.variables, problem.population.consumers.variables)


def test_one_label_stays_one_through_stray_bytes_and_spaces():
    with pytest.warns(md.EstimationWarning, match="Windows-1252"):
        problem = problem_from(FILES / "pasted_together.csv")
    assert list(problem.table.markets.levels) == ["São Tomé"]


def test_markets_that_differ_only_in_leading_zeros_are_not_guessed():
    products = pd.DataFrame({"market_ids": ["07", "007"], "shares": 0.1, "x": [1, 2]})
    with pytest.raises(md.InputError, match="no rows for market 007, 07.*typed differently"):
        md.Problem(products, pd.DataFrame({"market_ids": [7], "nodes0": 1.0}), linear="1", random="0 + x")


def test_a_stray_nul_is_named_and_not_taken_for_utf16(tmp_path):
    (path := tmp_path / "p.csv").write_bytes(b"market_ids,shares,prices\n1,0.2,3\n2,0.\x001,4\n")
    with pytest.raises(md.InputError, match="line 3 has a NUL"):
        md.Problem(path, linear="1 + prices")


def test_a_simulation_reads_its_design_in_the_given_code_page(tmp_path):
    (path := tmp_path / "p.csv").write_text("market_ids,prices\nМосква,1\nКазань,2\n", encoding="cp1251")
    made = md.simulate.custom(path, {"beta[prices]": -1.0}, linear="0 + prices", encoding="cp1251")
    assert list(made.products["market_ids"]) == ["Москва", "Казань"]


def test_unmarked_utf16_is_read_under_a_long_chinese_header(tmp_path):
    rows = "".join(f"1,{t},0.2,{t + 3}\n" for t in range(20))
    (path := tmp_path / "p.csv").write_text("功率" * 45 + f",market_ids,shares,prices\n{rows}", encoding="utf-16-le")
    assert md.Problem(path, linear="1 + prices").products["prices"].tolist() == list(range(3, 23))
