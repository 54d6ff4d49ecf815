"""The command `mpecdemand example`, which copies a model file and its data from the package into the current folder."""

import argparse
import tomllib
from pathlib import Path

from mpecdemand.common.errors import InputError, listing, require_choice
from mpecdemand.common.writing import atomically
from mpecdemand.datasets import FOLDER

EXAMPLES = ("blp", "cereal", "cars", "tuna", "car_panel", "petrin")
OTHER_NAMES = {"nevo": "cereal", "automobile": "cars", "automobiles": "cars"}


def example(arguments: argparse.Namespace) -> bool:
    """Write the example's files, and return True. Without `--force`, write none if any would replace other content."""
    name = OTHER_NAMES.get(arguments.name, arguments.name)
    require_choice("The example", name, EXAMPLES)
    model_file = f"{arguments.name}.toml"  # It has the name that the user asked for.
    model = (FOLDER / f"{name}.toml").read_bytes()
    files = {model_file: model} | {file: (FOLDER / file).read_bytes() for file in _companions(model)}
    taken = [file for file, content in files.items() if Path(file).is_file() and Path(file).read_bytes() != content]
    if taken and not arguments.force:
        raise InputError(f"{listing(taken)} is here already, with other contents. Use another folder, or --force.")
    for file, content in files.items():
        with atomically(file) as target:
            target.write(content)
    print(f"Wrote {', '.join(files)}.\nNext: mpecdemand estimate {model_file}")
    return True


def _companions(model: bytes) -> list[str]:
    """Return the names of the files that go with a model file: its tables, and the notice of their licences."""
    problem = tomllib.loads(model.decode())["problem"]
    return [*(problem[key] for key in ("products", "agents") if key in problem), "NOTICE.md"]
