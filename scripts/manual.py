"""Rewrite what the manual takes from the code: the reference's tables, and each example's output and figure.

In a page, an `output` block holds what the code block above it prints. Figures are saved by the examples themselves.
"""

import argparse
import contextlib
import inspect
import io
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import mpecdemand as md
from mpecdemand.cli.main import main as command
from mpecdemand.common.help import descriptions

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIGURES = ROOT / "docs" / "figures"
ESTIMATORS = ("logit", "frac", "mpec", "bounds", "lsmd")
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```\n(?:\n```output\n(.*?)^```\n)?", re.M | re.S)


def _default(parameter: inspect.Parameter) -> str:
    if parameter.default is parameter.empty:
        return "required"
    return "" if parameter.default in (None, ()) else f"`{parameter.default!r}`".replace("'", '"')


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def reference_tables() -> dict[str, str]:
    texts = descriptions(md.Problem)
    arguments = [
        [f"`{name}`", _default(p), texts[name]] for name, p in inspect.signature(md.Problem).parameters.items()
    ]
    takers: dict[tuple[str, str, str], list[str]] = {}
    for estimator in ESTIMATORS:
        texts = descriptions(function := getattr(md, estimator))
        for name, parameter in list(inspect.signature(function).parameters.items())[1:]:
            takers.setdefault((f"`{name}`", _default(parameter), texts[name]), []).append(estimator)
    by_reach = sorted(takers.items(), key=lambda item: (-len(item[1]), [ESTIMATORS.index(own) for own in item[1]]))
    options = [[name, ", ".join(own), default, text] for (name, default, text), own in by_reach]
    return {
        "argument": _table(["argument", "default", "meaning"], arguments),
        "option": _table(["option", "for", "default", "meaning"], options),
    }


def with_reference_tables(text: str) -> str:
    for first, table in reference_tables().items():
        text = re.sub(rf"^\| {first} \|.*\n(\|.*\n)+", lambda _, new=table: new, text, count=1, flags=re.M)
    return text


def run_block(language: str, code: str, namespace: dict[str, Any]) -> str:
    """What it prints. A TOML block is saved under the name in its first comment."""
    layout = pd.option_context("display.width", 120, "display.max_columns", 20)  # Whatever the terminal's size.
    with contextlib.redirect_stdout(printed := io.StringIO()), layout:
        if language == "python":
            exec(compile(code, "example", "exec"), namespace)
        elif language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code)
        else:
            for line in (line for line in code.splitlines() if line.startswith("mpecdemand ")):
                if command(shlex.split(line, comments=True)[1:]):
                    raise RuntimeError(f"'{line}' failed.")
    return "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())


def with_outputs(text: str) -> str:
    """A page's blocks run in order, in the current folder."""
    namespace: dict[str, Any] = {}

    def refreshed(block: re.Match[str]) -> str:
        printed = run_block(block[1], block[2], namespace)
        return block[0] if block[3] is None else f"```{block[1]}\n{block[2]}```\n\n```output\n{printed}```\n"

    return BLOCK.sub(refreshed, text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help="their names, without .md; by default all")
    chosen = parser.parse_args().pages
    warnings.simplefilter("ignore", md.EstimationWarning)
    for page in (page for page in PAGES if page.stem in chosen or not chosen):
        text = page.read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = with_outputs(text) if "```output" in text else text
            for figure in (name for name in re.findall(r"figures/([\w-]+\.png)", text) if Path(name).exists()):
                shutil.copy(figure, FIGURES / figure)
        page.write_text(with_reference_tables(text) if page.stem == "reference" else text, encoding="utf-8")


if __name__ == "__main__":
    main()
