"""The command's arguments and exit statuses. Nothing heavy loads until a command runs, so that `--help` is instant."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from mpecdemand import __version__
from mpecdemand.cli.examples import EXAMPLES, example
from mpecdemand.cli.startup import load_quickly
from mpecdemand.common.errors import EstimationWarning, HealthWarning, InputError, NumericalError

SUCCEEDED = 0
NOT_CONVERGED = 1
BAD_INPUT = 2  # argparse exits with the same status for a bad argument.
INTERRUPTED = 130  # Shells report a process that a signal ended as 128 plus the signal's number, and SIGINT is 2.

# The module with a function for each command that needs the whole package.
COMMANDS = "mpecdemand.cli.commands"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name that the terminal cannot encode is not an error.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", EstimationWarning)
            prints_summary = arguments.command == "estimate" and arguments.json != "-"
            warnings.showwarning = WarningPrinter(skip_health=prints_summary)
            succeeded = _load_command(arguments.command, owns_process=argv is None)(arguments)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except (NumericalError, MemoryError) as error:
        # Python's own MemoryError has no message.
        print(f"error: {str(error) or 'Out of memory. Use fewer nodes or markets.'}", file=sys.stderr)
        return NOT_CONVERGED
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
    return SUCCEEDED if succeeded else NOT_CONVERGED


@dataclass
class WarningPrinter:
    """Stands in for `warnings.showwarning`, and prints each distinct warning once, without its file and line.

    With `skip_health` it leaves out the findings of the health check, for a command whose summary shows them.
    """

    skip_health: bool
    shown: set[str] = field(default_factory=set)

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        if str(message) in self.shown or (self.skip_health and isinstance(message, HealthWarning)):
            return
        self.shown.add(str(message))
        print(f"warning: {message}", file=sys.stderr)


def _load_command(name: str, owns_process: bool) -> Callable[[argparse.Namespace], bool]:
    """Return a command's function. Loading may take shortcuts only if the process runs nothing but the command."""
    if name == "example":
        return example
    if owns_process:
        load_quickly(COMMANDS)
    return getattr(importlib.import_module(COMMANDS), name)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all four commands, which leaves the chosen one's name in `command`."""
    parser = argparse.ArgumentParser(
        prog="mpecdemand",
        description="Estimate random-coefficients logit demand from market shares.",
        epilog="Try: mpecdemand example cereal. Exit status: 0 converged, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"mpecdemand {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".")

    _example_arguments(add("example", "write an example model file and its data into this folder"))
    add("check", "diagnose a model file without solving it").add_argument("model", metavar="MODEL.toml")
    _estimate_arguments(add("estimate", "estimate a model file and print the summary"))
    _merger_arguments(add("merger", "simulate a merger, and print the changes in prices and surplus by firm"))
    return parser


def _example_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help=", ".join(EXAMPLES))
    parser.add_argument("--force", action="store_true", help="replace files that differ")


def _estimate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.toml")
    parser.add_argument("--save", metavar="PATH", help="save the fit, for mpecdemand.load or merger")
    parser.add_argument("--report", metavar="PATH", help="write a self-contained HTML page")
    _shared_arguments(parser)


def _merger_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.toml|FIT", help="a model file to estimate, or a saved fit")
    parser.add_argument(
        "--firms", nargs="+", action="append", required=True, metavar="FIRM", help="firms that merge; may repeat"
    )
    parser.add_argument(
        "--savings", type=float, default=0.0, metavar="FRACTION", help="cut in the merging firms' costs"
    )
    parser.add_argument("--report", metavar="PATH", help="write a self-contained HTML page")
    parser.add_argument("--intervals", type=int, metavar="DRAWS", help="add 95%% intervals from this many draws")
    parser.add_argument("--markets", nargs="+", metavar="MARKET", help="only these markets")
    _shared_arguments(parser)


def _shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of both `estimate` and `merger`. Each is None unless given, which leaves the option as it was."""
    parser.add_argument("--json", metavar="PATH", help="write the result as JSON; - for standard output")
    parser.add_argument("--workers", type=int, metavar="N", help="processes for starts and bootstraps")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run starts and bootstraps on a Dask cluster")
    parser.add_argument(
        "--split-markets", action="store_true", default=None, help="keep one estimate's markets on that cluster"
    )
    parser.add_argument("--checkpoint", metavar="PATH", help="keep finished starts and bootstraps, to resume from")
    parser.add_argument("--progress", action=argparse.BooleanOptionalAction, help="by default, shown on a terminal")
