"""Every example runs: the files under models/, and the code blocks of the README and the manual."""

import dataclasses
import inspect
import re
import runpy
import shlex
from pathlib import Path

import pytest
from support import ROOT

import mpecdemand as md
from mpecdemand.approximation.options import FracOptions
from mpecdemand.cli.main import main
from mpecdemand.estimators.bounds.options import BoundsOptions
from mpecdemand.estimators.gmm.options import MpecOptions
from mpecdemand.estimators.lsmd.options import LsmdOptions

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
def test_model_scripts(path, capsys):
    runpy.run_path(str(path))
    assert PRINTED[path.stem] in capsys.readouterr().out


@pytest.mark.parametrize("path", MODEL_FILES, ids=lambda path: path.stem)
def test_model_files(path):
    assert main(["estimate", str(path), "--workers", "1"]) == 0


def blocks(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_code_in_the_manual(page):
    """A page's blocks run in order. A TOML block is saved under the name in its first comment."""
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
        else:
            for line in (line for line in code.splitlines() if line.startswith("mpecdemand ")):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
    assert all(value.converged for value in namespace.values() if isinstance(value, md.Results))


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    ]
    assert links and not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    options = [
        field.name
        for kind in (MpecOptions, BoundsOptions, LsmdOptions, FracOptions)
        for field in dataclasses.fields(kind)
    ]
    members = [name for kind in (md.Results, md.Quantities) for name in dir(kind) if not name.startswith("_")]
    names = [*md.__all__, *inspect.signature(md.Problem).parameters, *options, *members]
    assert not [name for name in names if not re.search(rf"`(md\.)?{name}\b", text)]


@pytest.mark.parametrize(
    "name", ["logit", "frac", "mpec", "mpec_model", "bounds", "bounds_model", "lsmd", "lsmd_model"]
)
def test_help_names_and_describes_every_option(name):
    function = getattr(md, name)
    parameters = inspect.signature(function).parameters
    assert len(parameters) > 4 and all(p.annotation is not p.empty for p in parameters.values())
    assert [name for name in parameters if re.search(rf"^{name}\n    \S", function.__doc__, re.M)] == list(parameters)
