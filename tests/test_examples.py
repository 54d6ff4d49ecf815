"""Every example runs: the files under models/, and the code blocks of the README and the manual."""

import re
import runpy

import pytest
from support import ROOT, manual, may_warn

import mpecdemand as md
from mpecdemand.cli.main import main

PAGES = manual.PAGES
# The tests of the supply side and of surveys run the other two, and check their answers.
MODEL_FILES = [path for path in sorted((ROOT / "models").glob("*.toml")) if path.stem not in ("blp", "petrin")]
PRINTED = {
    "capacity_pricing": "Binding constraints",
    "shelf_space": "Proven gap",
    "zone_pricing": "Uniform prices cost",
    "constrain_parameters": "Objective 4.95353, shadow price -0.2000",
    "export_algebraic": "Objective",
    "match_elasticity": "Mean own elasticity -3.0000",
    "ridge_sweep": "sigma[x1]",
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.py")), ids=lambda path: path.stem)
@may_warn("binds", "slopes upward", "instruments are weak", "too coarse")
def test_model_scripts(path, capsys):
    runpy.run_path(str(path))
    assert PRINTED[path.stem] in capsys.readouterr().out


@pytest.mark.parametrize("path", MODEL_FILES, ids=lambda path: path.stem)
def test_model_files(path):
    assert main(["estimate", str(path), "--workers", "1"]) == 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if manual.BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.stem
)
@may_warn(
    "positive price coefficient",
    "no profit maximum",
    "costs are negative",
    "binds",
    "slopes upward",
    "instruments are weak",
    "too coarse",
    "several minima",
)
def test_code_in_the_manual_runs_and_prints_what_is_shown(page):
    namespace, text = {}, page.read_text(encoding="utf-8")
    for block in manual.BLOCK.finditer(text):
        printed = manual.run_block(block[1], block[2], namespace)
        if block[3] is not None:
            assert figures_in(printed) == pytest.approx(figures_in(block[3]), rel=0.01, abs=0.011), printed
    assert all(value.converged for value in namespace.values() if isinstance(value, md.Results | md.Plan))


def figures_in(output):
    """Without the lines about the solver's path, which differs from one machine to another."""
    kept = re.sub(r"^(Search|Iterations|Optimality|Largest share|Solver).*(\n {9}.*)*", "", output, flags=re.M)
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", kept)]


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = [(p, *link) for p in PAGES for link in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", p.read_text("utf-8"))]
    targets = [(page.parent / path if path else page, anchor) for page, path, anchor in links]
    assert targets and not [
        (t, anchor) for t, anchor in targets if not t.exists() or anchor and anchor not in anchors(t)
    ]
