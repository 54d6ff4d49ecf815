"""Monte Carlo studies: the user's function, run on many tasks, with a row of results for each."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from mpecdemand.common.errors import warn
from mpecdemand.common.help import passing_on
from mpecdemand.common.options import options_of
from mpecdemand.common.parallel.fingerprint import fingerprint
from mpecdemand.common.parallel.tasks import Workers
from mpecdemand.common.progress import begin_quiet_spell


@dataclass(frozen=True)
class _AsRow:
    """The user's function, wrapped so that it returns a table's row, as a dictionary, even if it fails."""

    function: Callable[[Any], Any]

    def __call__(self, task: Any) -> dict[str, Any]:
        try:
            result = self.function(task)
        except (ValueError, ArithmeticError) as error:  # These include InputError and NumericalError.
            return {"error": f"{type(error).__name__}: {error}"}
        if hasattr(result, "items"):
            return {str(key): value for key, value in result.items()}
        return {"value": result}


@passing_on(Workers)
def study(function: Callable[[Any], Any], tasks: int | Iterable[Any], **parallel: Any) -> pd.DataFrame:
    """Call a function on each task, in parallel where that pays, and return a row for each.

    A row holds the task, under `task` or under a dictionary's own keys, and then the result, under `value` or under its
    own keys. A task that raises a ValueError or an ArithmeticError keeps its row, with the message under `error`.

    Parameters
    ----------
    function
        Takes a task, depends on nothing else, and returns a number, a dictionary or a Series.
    tasks
        A list of plain values, or a count. The tasks are then 0, 1, ..., to use as seeds.
    """
    begin_quiet_spell()
    listed = list(range(tasks) if isinstance(tasks, int) else tasks)
    workers = options_of(Workers, parallel, "study")
    results = workers.run(_AsRow(function), listed, "Study", partial(fingerprint, function))

    rows = []
    for task, result in zip(listed, results, strict=True):
        task_columns = task if isinstance(task, Mapping) else {"task": task}
        rows.append({**task_columns, **result})
    table = pd.DataFrame(rows)
    if "error" in table:
        warn(f"{table['error'].notna().sum()} of {len(table)} tasks failed. The column 'error' says why.")
    return table
