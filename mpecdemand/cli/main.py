"""Arguments and exit statuses. Nothing heavy loads until a command runs."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from functools import partial

from mpecdemand import __version__
from mpecdemand.cli.examples import EXAMPLES
from mpecdemand.cli.startup import load_quickly
from mpecdemand.common.errors import EstimationWarning, HealthWarning, InputError, NumericalError

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mpecdemand",
        description="Estimate random-coefficients logit demand from market shares.",
        epilog="Try: mpecdemand example cereal. Exit status: 0 converged, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"mpecdemand {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".")

    example = add("example", "write an example model file and its data into this folder")
    example.add_argument("name", metavar="NAME", help=", ".join(EXAMPLES))
    example.add_argument("--force", action="store_true", help="replace files that differ")
    add("check", "diagnose a model file without solving it").add_argument("model", metavar="MODEL.toml")
    estimate = add("estimate", "estimate a model file and print the summary")
    estimate.add_argument("model", metavar="MODEL.toml")
    estimate.add_argument("--save", metavar="PATH", help="save the fit, for mpecdemand.load or merger")
    estimate.add_argument("--report", metavar="PATH", help="write a self-contained HTML page")
    merger = add("merger", "simulate a merger, and print the changes in prices and surplus by firm")
    merger.add_argument("model", metavar="MODEL.toml|FIT", help="a model file to estimate, or a saved fit")
    merger.add_argument(
        "--firms", nargs="+", action="append", required=True, metavar="FIRM", help="firms that merge; may repeat"
    )
    merger.add_argument(
        "--savings", type=float, default=0.0, metavar="FRACTION", help="cut in the merging firms' costs"
    )
    merger.add_argument("--report", metavar="PATH", help="write a self-contained HTML page")
    merger.add_argument("--intervals", type=int, metavar="DRAWS", help="add 95%% intervals from this many draws")
    merger.add_argument("--markets", nargs="+", metavar="MARKET", help="only these markets")
    for command in (estimate, merger):
        command.add_argument("--json", metavar="PATH", help="write the result as JSON; - for standard output")
        command.add_argument("--workers", type=int, metavar="N", help="processes for starts and bootstraps")
        command.add_argument("--scheduler", metavar="ADDRESS", help="run starts and bootstraps on a Dask cluster")
        command.add_argument(
            "--split-markets", action="store_true", default=None, help="keep one estimate's markets on that cluster"
        )
        command.add_argument("--checkpoint", metavar="PATH", help="keep finished starts and bootstraps, to resume from")
        command.add_argument(
            "--progress", action=argparse.BooleanOptionalAction, help="by default, shown on a terminal"
        )
    return parser


def _show_warning(shown: set[str], left_out: tuple[type, ...], message: object, *_: object, **__: object) -> None:
    if str(message) not in shown and not isinstance(message, left_out):
        shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", EstimationWarning)
            # The summary of an estimate shows its health check itself.
            summarised = arguments.command == "estimate" and arguments.json != "-"
            warnings.showwarning = partial(_show_warning, set(), (HealthWarning,) if summarised else ())
            module = "examples" if arguments.command == "example" else "commands"
            if argv is None and module == "commands":
                load_quickly("mpecdemand.cli.commands")
            succeeded = getattr(importlib.import_module(f"mpecdemand.cli.{module}"), arguments.command)(arguments)
    except (InputError, NumericalError, MemoryError) as error:
        print(f"error: {str(error) or 'Out of memory. Use fewer nodes or markets.'}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    return 0 if succeeded else NOT_CONVERGED
