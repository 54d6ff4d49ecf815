"""`check`, `estimate` and `merger`. Each returns whether it succeeded."""

import argparse
import json
import sys
import zipfile
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mpecdemand
from mpecdemand.cli.modelfile import ModelFile
from mpecdemand.economics.demand import market_codes
from mpecdemand.errors import InputError, listing, suggestion
from mpecdemand.results.formats import Grid
from mpecdemand.results.results import Results, load
from mpecdemand.streams import native_output_to
from mpecdemand.writing import atomically


def check(arguments: argparse.Namespace) -> bool:
    from mpecdemand.experiments.diagnosis import diagnose

    model = ModelFile.read(arguments.model)
    print(diagnose(model.problem), flush=True)
    model.validate()
    return True


def estimate(arguments: argparse.Namespace) -> bool:
    _require_folders(arguments.json, arguments.save, arguments.report)
    fit = _fit(arguments)
    _show(arguments.json, fit.summary(), fit.to_dict())
    if arguments.save:
        fit.save(arguments.save)
    if arguments.report:
        mpecdemand.report(fit, arguments.report)
    return fit.converged


def merger(arguments: argparse.Namespace) -> bool:
    _require_folders(arguments.json)
    if not 0 <= arguments.savings < 1:
        raise InputError("--savings is a fraction of costs, such as 0.05.")
    fit = (
        load(arguments.model)
        if zipfile.is_zipfile(arguments.model) or arguments.model.endswith(".fit")
        else _fit(arguments)
    )
    if not fit.converged:
        print(fit.summary(), file=sys.stderr)
        return False
    table, firms = fit.problem.table, fit.problem.table.labels(fit.problem.spec.firm)
    owners = np.arange(len(firms.levels))
    for group in arguments.firms:
        codes = firms.find(group)
        for unknown in np.flatnonzero(codes < 0):
            raise InputError(f"There is no firm {group[unknown]}. {suggestion(group[unknown], firms.levels)}")
        if len(set(codes)) < 2:
            raise InputError("--firms needs at least two firms, as in --firms 1 2.")
        owners[np.isin(owners, owners[codes])] = owners[codes[0]]
    merging = table.series((np.bincount(owners)[owners] > 1)[firms.codes], "merging")
    chosen = np.ones(len(table), dtype=bool)
    if arguments.markets:
        chosen = table.series(np.isin(table.markets.codes, market_codes(table, arguments.markets)), "").to_numpy()
    costs = fit.costs()
    outcome = fit.counterfactual(
        firms=dict(zip(firms.levels, firms.levels[owners], strict=True)),
        costs=(costs - arguments.savings * costs.abs() * merging)[chosen],
        products=fit.problem.products[chosen] if arguments.markets else None,
    )
    solved = outcome.by_market.drop(index=list(outcome.failed_markets)).mean()
    by_firm = outcome.by_firm.assign(profit_change=outcome.by_firm["profit"] - outcome.by_firm["profit_before"])
    totals = pd.DataFrame(
        [[solved[f"{key}_before"], solved[key]] for key in ("consumer_surplus", "hhi")],
        ["consumer surplus", "HHI"],
        ["before", "after"],
    )
    totals.loc["producer surplus"] = by_firm[["profit_before", "profit"]].sum().to_numpy()
    totals["change"] = totals["after"] - totals["before"]
    count = len(outcome.by_market) - len(outcome.failed_markets)
    deals = "; ".join(" + ".join(group) for group in arguments.firms)
    heading = f"Merger of {deals}: means over {count} market(s), for each potential consumer"
    failed = [f"No equilibrium in market {listing(outcome.failed_markets, 20)}."] if outcome.failed_markets else []
    text = "\n\n".join([heading, Grid.of(by_firm).text(), Grid.of(totals).text(), *failed])
    content = {
        name: json.loads(frame.to_json(orient="index", double_precision=15))
        for name, frame in (("by_firm", by_firm), ("totals", totals))
    }
    _show(
        arguments.json,
        text,
        {"converged": outcome.converged, "failed_markets": list(map(str, outcome.failed_markets)), **content},
    )
    return outcome.converged


def _fit(arguments: argparse.Namespace) -> Results:
    running = {key: getattr(arguments, key) for key in ("workers", "checkpoint", "progress")}
    # Standard output may be promised to JSON, and IPOPT's own log must not land in it.
    with native_output_to(2) if arguments.json == "-" else nullcontext(), redirect_stdout(sys.stderr):
        return ModelFile.read(arguments.model).estimate(client=arguments.scheduler, **running)


def _require_folders(*paths: str | None) -> None:
    """Better to refuse now than after a long solve."""
    for path in paths:
        if path and (Path(path).is_dir() or not Path(path).expanduser().parent.is_dir()):
            raise InputError(f"{path} cannot be written. Give the name of a file in a folder that exists.")


def _show(path: str | None, text: str, content: dict[str, Any]) -> None:
    document = json.dumps(content, indent=2, allow_nan=False)
    print(document if path == "-" else text)
    if path and path != "-":
        with atomically(path) as file:
            file.write(f"{document}\n".encode())
