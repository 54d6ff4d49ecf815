"""`check`, `estimate` and `merger`. Each returns whether it succeeded."""

import argparse
import json
import sys
import zipfile
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import mpecdemand
from mpecdemand.cli.merger import describe_merger, simulate_merger
from mpecdemand.cli.modelfile import ModelFile
from mpecdemand.common.errors import InputError
from mpecdemand.common.streams import native_output_to
from mpecdemand.common.writing import atomically
from mpecdemand.results.results import Results, load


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
    outcome = simulate_merger(fit, arguments.firms, arguments.savings, arguments.markets)
    _show(arguments.json, *describe_merger(outcome, arguments.firms))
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
