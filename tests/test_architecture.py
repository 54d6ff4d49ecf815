"""Imports run one way, and each layer keeps out of the others' libraries."""

import ast
import graphlib
import subprocess
import sys

from support import ROOT

import mpecdemand as md

PACKAGE = ROOT / "mpecdemand"
LAYERS = [
    "common",
    "datasets",
    "kernel",
    "data",
    "demand",
    "supply",
    "inference",
    "solver",
    "output",
    "estimators",
    "simulate",
    "decisions",
    "cli",
]


def imports():
    """For each module, everything that it imports, even inside functions."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        found[".".join(path.relative_to(ROOT).with_suffix("").parts)] = names
    return {
        module: names for module, names in found.items() if module not in ("mpecdemand.__init__", "mpecdemand.__main__")
    }


def rank(module):
    layer = (module.split(".") + [""])[1]
    return LAYERS.index(layer) if layer in LAYERS else -1


def test_no_layer_imports_a_later_one_and_there_are_no_cycles():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    graph = imports()
    assert not [
        (m, name)
        for m, names in graph.items()
        for name in names
        if name.startswith("mpecdemand") and rank(name) > rank(m)
    ]
    assert list(graphlib.TopologicalSorter({m: names & graph.keys() for m, names in graph.items()}).static_order())


def test_each_layer_knows_only_its_own_libraries():
    users = {}
    for module, names in imports().items():
        for name in names:
            users.setdefault(".".join(name.split(".")[: 2 if name.startswith("mpecdemand") else 1]), set()).add(
                module.split(".")[1]
            )
    assert not [m for m, names in imports().items() if "pandas" in names and (".kernel." in m or ".bridge." in m)]
    assert users["pyomo"] <= {"solver", "estimators", "decisions"}
    assert users["cyipopt"] == {"solver"} and "solver" not in users["mpecdemand.kernel"] and "pyblp" not in users


def test_heavy_libraries_load_only_when_used():
    code = "import sys, mpecdemand as md; md.frac(md.simulate.dube_fox_su(draws=5).problem); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"matplotlib", "distributed", "openpyxl", "rich", "pyomo", "cyipopt", "loky", "pyblp"}


def test_every_public_name_exists():
    assert all(getattr(md, name) for name in md.__all__)
