"""The commands `check`, `estimate` and `merger`. Each takes the parsed arguments, and returns whether it succeeded.

What only one command or one flag needs is imported where it is used, so that the others start sooner.
"""

import argparse
import sys
import zipfile
from contextlib import nullcontext, redirect_stdout
from functools import partial
from pathlib import Path

from mpecdemand.cli.modelfile import ModelFile
from mpecdemand.cli.outputs import STANDARD_OUTPUT, as_json, require_outputs, write_each, write_text
from mpecdemand.common.errors import InputError, warn
from mpecdemand.common.streams import native_output_to
from mpecdemand.output.results.results import Results, load

# The file descriptor of standard error.
STDERR = 2


def check(arguments: argparse.Namespace) -> bool:
    """Print the diagnosis of a model file's problem, and raise an InputError if its options cannot be used."""
    from mpecdemand.estimators.refits.diagnosis import diagnose

    model = ModelFile.read(arguments.model)
    print(diagnose(model.problem), flush=True)
    model.validate()
    return True


def estimate(arguments: argparse.Namespace) -> bool:
    """Estimate a model file, print the summary or the JSON, and write the outputs. Return whether the fit converged."""
    fit = _fit_model_file(arguments, arguments.json, arguments.save, arguments.report)

    def write_report(path: str) -> None:
        from mpecdemand.output.reports.estimate_page import estimate_page

        estimate_page(fit, {"Model file": Path(arguments.model).name} | fit.problem.files).save(path)

    document = as_json(fit.to_dict())
    print(document if arguments.json == STANDARD_OUTPUT else fit.summary())
    write_each(
        {arguments.json: partial(write_text, document), arguments.save: fit.save, arguments.report: write_report}
    )
    return fit.converged


def merger(arguments: argparse.Namespace) -> bool:
    """Simulate a merger from a model file or a saved fit, print its tables or the JSON, and write the outputs.

    Return whether the fit converged and every market has an equilibrium.
    """
    from mpecdemand.cli.merger import merger_intervals, merger_json, merger_text
    from mpecdemand.output.reports.html import collected
    from mpecdemand.output.reports.merger import Merger
    from mpecdemand.output.reports.merger_page import merger_page

    require_outputs((arguments.json, arguments.report), [arguments.model])
    if not 0 <= arguments.savings < 1:
        raise InputError("--savings is a fraction of costs, such as 0.05.")
    # A damaged fit may not be a zip file, and should still be reported as a fit and not as bad TOML.
    is_saved = zipfile.is_zipfile(arguments.model) or arguments.model.endswith(".fit")
    fit = load(arguments.model) if is_saved else _fit_model_file(arguments, arguments.json, arguments.report)
    if not fit.converged:
        print(fit.summary(), file=sys.stderr)
        return False

    deal = Merger(fit, arguments.firms, arguments.savings, arguments.markets)
    intervals = None
    with collected() as warned:
        outcome = deal.outcome  # It is solved here, so that the page has its warnings.
        if deal.n_markets and arguments.intervals is not None:
            running = _given(client=arguments.scheduler, workers=arguments.workers, progress=arguments.progress)
            intervals = merger_intervals(deal, arguments.intervals, **running)
    for note in warned:
        warn(note)

    def write_report(path: str) -> None:
        source = {"Saved fit" if is_saved else "Model file": Path(arguments.model).name}
        merger_page(deal, intervals, warned, source | fit.problem.files).save(path)

    document = as_json(merger_json(deal, intervals))
    print(document if arguments.json == STANDARD_OUTPUT else merger_text(deal, intervals))
    write_each({arguments.json: partial(write_text, document), arguments.report: write_report})
    return outcome.converged


def _fit_model_file(arguments: argparse.Namespace, *outputs: str | None) -> Results:
    """Read and estimate the model file, after checking that the `outputs` can be written and replace no input."""
    require_outputs(outputs, [arguments.model])
    running = _given(
        client=arguments.scheduler,
        workers=arguments.workers,
        checkpoint=arguments.checkpoint,
        progress=arguments.progress,
        split_markets=arguments.split_markets,
    )
    # Standard output may be promised to JSON, and IPOPT writes its log there without going through Python.
    native_output = native_output_to(STDERR) if arguments.json == STANDARD_OUTPUT else nullcontext()
    with native_output, redirect_stdout(sys.stderr):
        model = ModelFile.read(arguments.model)
        # Only the model file can say which data files are inputs too.
        require_outputs((*outputs, arguments.checkpoint), [arguments.model, *model.problem.paths.values()])
        return model.estimate(**running)


def _given(**flags: object) -> dict[str, object]:
    """Return the flags that the user gave, which are those that are not None."""
    return {name: value for name, value in flags.items() if value is not None}
