"""Model files: TOML with the tables [problem], [estimate] and, optionally, [constraints].

A model file may come from someone else. So reading one runs no code, and it cannot name files to write, libraries to
load or hosts to reach.
"""

import difflib
import inspect
import re
import tomllib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mpecdemand
from mpecdemand.common.errors import InputError, require_choice, suggestion
from mpecdemand.common.options import names_a_file
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.encodings import decode
from mpecdemand.output.results.methods import METHODS
from mpecdemand.output.results.results import Results

TABLES = ("problem", "estimate", "constraints")
REQUIRED_KEYS = ("products", "linear")
DEFAULT_METHOD = "mpec"

# The options that reach outside the process, each with the flag that sets it instead.
COMMAND_LINE_ONLY = {"client": "--scheduler", "checkpoint": "--checkpoint", "split_markets": "--split-markets"}

# Advice for a line that is not valid TOML, by the characters that are the likely cause.
SLIPS = {
    "\\": "Write Windows paths with forward slashes.",
    "\u00a0\u202f": "That line has a no-break space, as in text pasted from a web page. Type an ordinary one.",
    "\u201c\u201d\u2018\u2019": "That line has curly quotes. Type straight ones.",
}


@dataclass(frozen=True)
class ModelFile:
    """What a model file asks for: a `problem` with its data loaded, the name of a `method`, and its `options`."""

    problem: Problem
    method: str
    options: dict[str, Any]

    @classmethod
    def read(cls, path: str) -> "ModelFile":
        """Read a model file and the tables that it names. Any fault raises an InputError that says what to change."""
        file = Path(path)
        if not file.is_file():
            raise InputError(f"There is no model file {path}. `mpecdemand example cereal` writes one to start from.")
        content = _read_tables(file)
        arguments = _problem_arguments(content.get("problem", {}), file)
        method, options = _method_and_options(content.get("estimate", {}), file)
        if "constraints" in content:
            if not METHODS[method].has_model:
                able = ", ".join(name for name, traits in METHODS.items() if traits.has_model)
                raise InputError(f"[constraints] needs a method with a model ({able}), not {method}.")
            options["constraints"] = content["constraints"]
        return cls(Problem(**arguments), method, options)

    def validate(self) -> None:
        """Raise whatever `estimate` would raise before it solves.

        A method with a Pyomo model only builds it. The others are quick, so they are run in full.
        """
        if METHODS[self.method].has_model:
            getattr(mpecdemand, f"{self.method}_model")(self.problem, **self.options)
        elif self.options.get("correction") == "bootstrap":  # FRAC's bootstrap is not quick.
            self.estimate(correction="none")
        else:
            self.estimate()

    def estimate(self, **running: Any) -> Results:
        """Run the method on the problem, and return the fit.

        `running` holds the command line's options for many solves, which replace the file's. A method that solves only
        once ignores them.
        """
        traits = METHODS[self.method]
        if running.get("split_markets") and not traits.splits_markets:
            able = ", ".join(name for name, other in METHODS.items() if other.splits_markets)
            raise InputError(f"--split-markets is for the method {able}, not {self.method}. Leave it out.")
        function = getattr(mpecdemand, self.method)
        if not traits.checks_options:
            _, *known = inspect.signature(function).parameters
            if (key := _first_unknown(self.options, known)) is not None:
                raise InputError(f"{self.method} has no option '{key}'. {suggestion(key, known)}")
        return function(self.problem, **self.options | (running if traits.runs_many_solves else {}))


def _read_tables(file: Path) -> dict[str, dict[str, Any]]:
    """Return the file's tables by name, after checking that it holds nothing but `TABLES`."""
    try:
        text = decode(file.read_bytes(), file.name)
    except OSError as error:
        raise InputError(f"{file.name} could not be read: {error.strerror}.") from None
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file.name} is not valid TOML: {error}. {_syntax_advice(text, error)}") from None
    for name, table in content.items():
        if name not in TABLES or not isinstance(table, dict):
            is_argument = name in inspect.signature(Problem).parameters
            hint = "It belongs under [problem]." if is_argument else suggestion(name, TABLES)
            raise InputError(f"{file.name} has an unknown table or key '{name}'. {hint}")
    return content


def _syntax_advice(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Return a sentence on how to correct the line at which parsing failed."""
    # Before Python 3.14 the error has the line's number only in its message, and has none if the file ended too soon.
    position = re.search(r"at line (\d+)", str(error))
    if position is None:
        return "Close the last quote or bracket."
    line = text.split("\n")[int(position[1]) - 1]
    for characters, advice in SLIPS.items():
        if set(characters) & set(line):
            return advice
    return f"Correct the line {line!r}."


def _problem_arguments(table: dict[str, Any], file: Path) -> dict[str, Any]:
    """Return the [problem] table as the arguments of `Problem`, with its paths taken from the file's folder."""
    known = list(inspect.signature(Problem).parameters)
    if (key := _first_unknown(table, known)) is not None:
        raise InputError(f"[problem] in {file.name} has no key '{key}'. {suggestion(key, known)}")
    if (key := _first_unknown(REQUIRED_KEYS, table)) is not None:
        raise InputError(f"[problem] in {file.name} needs the key '{key}'.")
    arguments = _with_paths(table, ("products", "agents", "pairs"), file)
    # Surveys of the wrong shape are passed on as they are, for `Problem` to refuse.
    if isinstance(table.get("surveys"), dict):
        arguments["surveys"] = {
            name: _with_paths(survey, ("data",), file) if isinstance(survey, dict) else survey
            for name, survey in table["surveys"].items()
        }
    return arguments


def _with_paths(table: dict[str, Any], keys: Iterable[str], file: Path) -> dict[str, Any]:
    """Return a copy of a table in which the value of each of `keys` that it has is a path beside the model file."""
    resolved = dict(table)
    for key in keys:
        if key not in table:
            continue
        path = table[key]
        if not isinstance(path, str):
            raise InputError(f"{key} in {file.name} must be a path in quotes.")
        if not path.isprintable():  # TOML reads the \t of "data\table.csv" as a tab.
            raise InputError(f"The path {path!r} in {file.name} has a backslash escape. Write it with forward slashes.")
        resolved[key] = file.parent / Path(path.replace("\\", "/")).expanduser()
    return resolved


def _method_and_options(table: dict[str, Any], file: Path) -> tuple[str, dict[str, Any]]:
    """Return the method in the [estimate] table and its other keys, after refusing those that a file may not set."""
    options = dict(table)
    if "method" not in options:
        # Otherwise the default method would report a misspelt "method" as one of its own options.
        misspelt = difflib.get_close_matches("method", list(options), n=1)
        if misspelt:
            raise InputError(f"[estimate] in {file.name} has no key '{misspelt[0]}'. Did you mean 'method'?")
    method = options.pop("method", DEFAULT_METHOD)
    require_choice("method", method, METHODS)
    for key, flag in COMMAND_LINE_ONLY.items():
        if key in options:
            raise InputError(f"A model file cannot set {key}. Use {flag} on the command line.")
    if isinstance(options.get("ipopt"), dict):
        for key in options["ipopt"]:
            if names_a_file(key):
                raise InputError(
                    f"A model file cannot set the IPOPT option {key}, which names a file. Set it from Python."
                )
    return method, options


def _first_unknown(keys: Iterable[str], known: Collection[str]) -> str | None:
    """Return the first of `keys` that is not among `known`, or None if all are."""
    return next((key for key in keys if key not in known), None)
