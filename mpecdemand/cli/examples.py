"""`mpecdemand example`."""

import argparse
import tomllib
from pathlib import Path

from mpecdemand.common.errors import InputError, listing, require_choice
from mpecdemand.common.writing import atomically
from mpecdemand.datasets import FOLDER

EXAMPLES = ("blp", "cereal", "cars", "tuna", "car_panel", "petrin")
OTHER_NAMES = {"nevo": "cereal", "automobile": "cars", "automobiles": "cars"}


def example(arguments: argparse.Namespace) -> bool:
    name = OTHER_NAMES.get(arguments.name, arguments.name)
    require_choice("The example", name, EXAMPLES)
    model, source = f"{arguments.name}.toml", (FOLDER / f"{name}.toml").read_bytes()
    problem = tomllib.loads(source.decode())["problem"]
    companions = [*(problem[key] for key in ("products", "agents") if key in problem), "NOTICE.md"]
    files = {model: source} | {file: (FOLDER / file).read_bytes() for file in companions}
    taken = [file for file, content in files.items() if Path(file).is_file() and Path(file).read_bytes() != content]
    if taken and not arguments.force:
        raise InputError(f"{listing(taken)} is here already, with other contents. Use another folder, or --force.")
    for file, content in files.items():
        with atomically(file) as target:
            target.write(content)
    print(f"Wrote {', '.join(files)}.\nNext: mpecdemand estimate {model}")
    return True
