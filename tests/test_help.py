"""help() describes every argument, and the reference page says the same."""

import inspect
import re

import pytest
from support import ROOT, manual

import mpecdemand as md
from mpecdemand.common.help import descriptions
from mpecdemand.estimators.refits.profiles import Sweep
from mpecdemand.output.reports.comparison import Comparison

REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
MODULES = {"md": md, "simulate": md.simulate, "datasets": md.datasets}
CLASSES = md.Results, md.Quantities, md.Plan, Sweep, Comparison
PUBLIC = {f"{home}.{name}": getattr(module, name) for home, module in MODULES.items() for name in module.__all__}
PUBLIC |= {f"{c.__name__}.{n}": own for c in CLASSES for n, own in inspect.getmembers(c) if not n.startswith("_")}
CALLABLE = [name for name, own in PUBLIC.items() if inspect.isfunction(own) or own in (md.Problem, md.Quantities)]


@pytest.mark.parametrize("name", CALLABLE)
def test_every_argument_is_named_typed_and_described(name):
    function = PUBLIC[name]
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    assert function.__doc__ and "docs/" not in function.__doc__
    assert all(p.kind != p.VAR_KEYWORD and p.annotation is not p.empty for p in parameters)
    assert list(descriptions(function)) == [p.name for p in parameters]


def test_the_references_tables_are_those_of_the_docstrings():
    assert manual.with_reference_tables(REFERENCE) == REFERENCE, "Run scripts/manual.py."
    assert all(table in REFERENCE for table in manual.reference_tables().values())


def test_the_reference_names_everything_public():
    members = [name for kind in (md.Results, md.Quantities) for name in dir(kind) if not name.startswith("_")]
    assert not [name for name in (*md.__all__, *members) if not re.search(rf"`(md\.)?{name}\b", REFERENCE)]


def test_the_references_signatures_are_the_functions():
    calls = re.findall(r"`md\.(\w+)\(([^`]*)\)`", REFERENCE)
    for name, listed in calls:
        shown = re.findall(r"(?:^|, )(\w+)", listed)
        assert set(shown) <= set(inspect.signature(getattr(md, name)).parameters), name
    assert len(calls) > 20
