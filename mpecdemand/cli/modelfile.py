"""Model files: TOML with the tables [problem], [estimate] and, optionally, [constraints]."""

import inspect
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mpecdemand
from mpecdemand.common.errors import InputError, require_choice, suggestion
from mpecdemand.common.options import names_a_file
from mpecdemand.data.problem.problem import Problem
from mpecdemand.data.tables.delimited import decode
from mpecdemand.output.results.results import TITLES, Results

TABLES = ("problem", "estimate", "constraints")
MODELS = ("mpec", "bounds", "lsmd")
# A model file may come from someone else, so it cannot name files to write, libraries to load or hosts to reach.
COMMAND_LINE_ONLY = {"client": "--scheduler", "checkpoint": "--checkpoint", "split_markets": "--split-markets"}
SLIPS = {
    "\\": "Write Windows paths with forward slashes.",
    "\u00a0\u202f": "That line has a no-break space, as in text pasted from a web page. Type an ordinary one.",
    "\u201c\u201d\u2018\u2019": "That line has curly quotes. Type straight ones.",
}


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hints = (hint for marks, hint in SLIPS.items() if set(marks) & set(line))
        hint = next(hints, f"Correct the line {line!r}." if place else "Close the last quote or bracket.")
        raise InputError(f"{name} is not valid TOML: {error}. {hint}") from None


@dataclass(frozen=True)
class ModelFile:
    problem: Problem
    method: str
    options: dict[str, Any]

    @classmethod
    def read(cls, path: str) -> "ModelFile":
        file = Path(path)
        if not file.is_file():
            raise InputError(f"There is no model file {path}. `mpecdemand example cereal` writes one to start from.")
        try:
            content = _parse(decode(file.read_bytes(), file.name), file.name)
        except OSError as error:
            raise InputError(f"{file.name} could not be read: {error.strerror}.") from None
        arguments = list(inspect.signature(Problem).parameters)
        for name, table in content.items():
            if name not in TABLES or not isinstance(table, dict):
                hint = "It belongs under [problem]." if name in arguments else suggestion(name, TABLES)
                raise InputError(f"{file.name} has an unknown table or key '{name}'. {hint}")
        given, options = content.get("problem", {}), content.get("estimate", {})
        for key in given.keys() - set(arguments):
            raise InputError(f"[problem] in {file.name} has no key '{key}'. {suggestion(key, arguments)}")
        for key in {"products", "linear"} - given.keys():
            raise InputError(f"[problem] in {file.name} needs the key '{key}'.")
        surveys = given["surveys"].values() if isinstance(given.get("surveys"), dict) else ()
        paths = [(given, key) for key in ("products", "agents", "pairs")] + [(survey, "data") for survey in surveys]
        for owner, key in ((owner, key) for owner, key in paths if isinstance(owner, dict) and key in owner):
            if not isinstance(owner[key], str):
                raise InputError(f"{key} in {file.name} must be a path in quotes.")
            if not owner[key].isprintable():
                raise InputError(
                    f"The path {owner[key]!r} in {file.name} has a backslash escape. Write it with forward slashes."
                )
            owner[key] = file.parent / Path(owner[key].replace("\\", "/")).expanduser()
        if "method" not in options and (
            near := [key for key in options if suggestion(key, ["method"]).startswith("Did")]
        ):
            raise InputError(f"[estimate] in {file.name} has no key '{near[0]}'. Did you mean 'method'?")
        method = options.pop("method", "mpec")
        require_choice("method", method, TITLES)
        for key in options.keys() & COMMAND_LINE_ONLY.keys():
            raise InputError(f"A model file cannot set {key}. Use {COMMAND_LINE_ONLY[key]} on the command line.")
        for key in options["ipopt"] if isinstance(options.get("ipopt"), dict) else ():
            if names_a_file(key):
                raise InputError(
                    f"A model file cannot set the IPOPT option {key}, which names a file. Set it from Python."
                )
        if "constraints" in content:
            if method not in MODELS:
                raise InputError(f"[constraints] needs a method with a model ({', '.join(MODELS)}), not {method}.")
            options["constraints"] = content["constraints"]
        return cls(Problem(**given), method, options)

    def validate(self) -> None:
        """Raise whatever `estimate` would raise before it solves."""
        if self.method in MODELS:
            getattr(mpecdemand, f"{self.method}_model")(self.problem, **self.options)
        else:
            self.estimate(**({"correction": "none"} if self.options.get("correction") == "bootstrap" else {}))

    def estimate(self, **running: Any) -> Results:
        """`running` holds the command line's options for many solves, which the logit has no use for."""
        if running.get("split_markets") and self.method != "mpec":
            raise InputError(f"--split-markets is for the method mpec, not {self.method}. Leave it out.")
        given = {
            key: value
            for key, value in running.items()
            if value is not None and self.method not in ("logit", "calibrate")
        }
        if self.method == "calibrate":
            for key in self.options.keys() - set(known := list(inspect.signature(mpecdemand.calibrate).parameters)[1:]):
                raise InputError(f"calibrate has no option '{key}'. {suggestion(key, known)}")
        return getattr(mpecdemand, self.method)(self.problem, **self.options | given)
