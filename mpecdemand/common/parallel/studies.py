"""Monte Carlo studies."""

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
class _Recorded:
    function: Callable[[Any], Any]

    def __call__(self, task: Any) -> dict[str, Any]:
        try:
            result = self.function(task)
        except (ValueError, ArithmeticError) as error:
            return {"error": f"{type(error).__name__}: {error}"}
        return {str(key): value for key, value in result.items()} if hasattr(result, "items") else {"value": result}


@passing_on(Workers)
def study(function: Callable[[Any], Any], tasks: int | Iterable[Any], **parallel: Any) -> pd.DataFrame:
    """Call a function on each task, in parallel where that pays, and return a row for each.

    A task that raises a ValueError or an ArithmeticError keeps its row, with the message under `error`.

    Parameters
    ----------
    function
        Takes a task, depends on nothing else, and returns a number, a dictionary or a Series.
    tasks
        A list of plain values, or a count. The tasks are then 0, 1, ..., to use as seeds.
    """
    begin_quiet_spell()
    listed = list(range(tasks) if isinstance(tasks, int) else tasks)
    rows = options_of(Workers, parallel, "study").run(
        _Recorded(function), listed, "Study", partial(fingerprint, function)
    )
    table = pd.DataFrame(
        [
            {**task, **row} if isinstance(task, Mapping) else {"task": task, **row}
            for task, row in zip(listed, rows, strict=True)
        ]
    )
    if "error" in table:
        warn(f"{table['error'].notna().sum()} of {len(table)} tasks failed. The column 'error' says why.")
    return table
