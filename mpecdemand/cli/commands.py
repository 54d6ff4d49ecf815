"""`check`, `estimate` and `merger`. Each returns whether it succeeded."""

import argparse
import json
import sys
import zipfile
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

from mpecdemand.cli.modelfile import ModelFile
from mpecdemand.cli.outputs import require_outputs, write_each
from mpecdemand.common.errors import InputError, warn
from mpecdemand.common.streams import native_output_to
from mpecdemand.common.writing import atomically
from mpecdemand.output.results.results import Results, load


def check(arguments: argparse.Namespace) -> bool:
    from mpecdemand.estimators.refits.diagnosis import diagnose

    model = ModelFile.read(arguments.model)
    print(diagnose(model.problem), flush=True)
    model.validate()
    return True


def estimate(arguments: argparse.Namespace) -> bool:
    fit = _fit(arguments, arguments.json, arguments.save, arguments.report)

    def report(path: str) -> None:
        from mpecdemand.output.reports.estimate_page import estimate_page

        estimate_page(fit, {"Model file": Path(arguments.model).name} | fit.problem.files).save(path)

    write_json = _show(arguments.json, fit.summary(), fit.to_dict())
    write_each({arguments.json: write_json, arguments.save: fit.save, arguments.report: report})
    return fit.converged


def merger(arguments: argparse.Namespace) -> bool:
    from mpecdemand.cli.merger import describe_merger, merger_intervals
    from mpecdemand.output.reports.html import collected
    from mpecdemand.output.reports.merger import Merger
    from mpecdemand.output.reports.merger_page import merger_page

    require_outputs((arguments.json, arguments.report), [arguments.model])
    if not 0 <= arguments.savings < 1:
        raise InputError("--savings is a fraction of costs, such as 0.05.")
    saved = zipfile.is_zipfile(arguments.model) or arguments.model.endswith(".fit")
    fit = load(arguments.model) if saved else _fit(arguments, arguments.json, arguments.report)
    if not fit.converged:
        print(fit.summary(), file=sys.stderr)
        return False
    deal, intervals = Merger(fit, arguments.firms, arguments.savings, arguments.markets), None
    with collected() as warned:
        if deal.n_markets and arguments.intervals is not None:
            running = {"client": arguments.scheduler, "workers": arguments.workers, "progress": arguments.progress}
            intervals = merger_intervals(
                deal, arguments.intervals, **{k: v for k, v in running.items() if v is not None}
            )
    for note in warned:
        warn(note)
    files = {"Saved fit" if saved else "Model file": Path(arguments.model).name} | fit.problem.files
    write_json = _show(arguments.json, *describe_merger(deal, intervals))
    write_each(
        {
            arguments.json: write_json,
            arguments.report: lambda path: merger_page(deal, intervals, warned, files).save(path),
        }
    )
    return deal.outcome.converged


def _fit(arguments: argparse.Namespace, *outputs: str | None) -> Results:
    running = {key: getattr(arguments, key) for key in ("workers", "checkpoint", "progress", "split_markets")}
    require_outputs(outputs, [arguments.model])
    # Standard output may be promised to JSON, and IPOPT's own log must not land in it.
    with native_output_to(2) if arguments.json == "-" else nullcontext(), redirect_stdout(sys.stderr):
        model = ModelFile.read(arguments.model)
        require_outputs((*outputs, arguments.checkpoint), [arguments.model, *model.problem.paths.values()])
        return model.estimate(client=arguments.scheduler, **running)


def _show(path: str | None, text: str, content: dict[str, Any]) -> Callable[[str], None]:
    """Print the text, or the JSON if that was asked for. Returns what writes the JSON to a file."""
    document = json.dumps(content, indent=2, allow_nan=False)
    print(document if path == "-" else text)

    def write(target: str) -> None:
        with atomically(target) as file:
            file.write(f"{document}\n".encode())

    return write
