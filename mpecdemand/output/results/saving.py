"""What a saved fit holds, and how earlier versions are brought up to date. `archive` handles the file itself."""

import os
from dataclasses import asdict, fields
from typing import Any

import pandas as pd

from mpecdemand.common.options import without_outside_reach
from mpecdemand.common.writing import require_writable
from mpecdemand.data.formulas.terms import constant_first
from mpecdemand.data.problem.problem import Problem
from mpecdemand.output.results import archive
from mpecdemand.output.results.record import Record, RowValues, ShadowPrices


def write_fit(fit: Record, path: str | os.PathLike[str]) -> None:
    """Write every field of the fit, and all that is needed to build its problem again, to one file."""
    problem = fit.problem
    require_writable(path, problem.paths.values())
    content = {item.name: getattr(fit, item.name) for item in fields(Record)}
    content["problem"] = {
        "products": problem.table.frame,
        "agents": problem.agents,
        "pairs": problem.pairs,
        "spec": asdict(problem.spec),
        "nodes": problem.population.draws,
    }
    content["problem_notes"] = problem.notes
    content["params"] = fit.params.to_frame("params")
    content["rows"] = vars(fit.rows)
    archive.write(path, content)


def read_fields(content: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Record` by name, from the content of an archive of any version.

    Content that is incomplete, or of the wrong type, raises KeyError, TypeError or AttributeError.
    """
    _upgrade(content)
    values = {item.name: content[item.name] for item in fields(Record)}
    values["problem"] = _restore_problem(content)
    values["params"] = content["params"]["params"]
    values["rows"] = RowValues(**content["rows"])
    values["options"] = without_outside_reach(content["options"])
    values["shadow_prices"] = ShadowPrices(content["shadow_prices"])
    return values


def _upgrade(content: dict[str, Any]) -> None:
    """Change the content of an earlier version, in place, to mean the same in the current one."""
    content.setdefault("health", {})
    spec = content["problem"]["spec"]
    if content["version"] == 1 and spec["random"] is not None:
        # In version 1 a random constant has the first node, wherever the formula puts it.
        spec["random"] = constant_first(spec["random"])


def _restore_problem(content: dict[str, Any]) -> Problem:
    """Build the fit's problem from the tables inside the archive."""
    saved = content["problem"]
    tables = [saved.get(key) for key in ("products", "agents", "pairs")]
    tables += [survey.get("data") for survey in saved["spec"].get("surveys", {}).values()]
    # `Problem` also accepts paths, and a file from someone else must not make us read other files.
    if not all(isinstance(table, pd.DataFrame | None) for table in tables):
        raise TypeError("its tables are missing")
    problem = Problem.restore(**saved)
    problem.notes = list(content.get("problem_notes", problem.notes))
    return problem
