"""Progress on standard error: a live line on a terminal, and elsewhere plain lines if asked for or slow."""

import sys
import time
from typing import Any, Self

from mpecdemand.common.errors import is_silenced

QUIET_SECONDS = 0.3  # A job that ends sooner needs no display.
PULSE_SECONDS = 30.0

_last_sign = [time.monotonic()]  # When a solve began, or last showed that it is alive.


def begin_quiet_spell() -> None:
    if not is_silenced():
        _last_sign[0] = time.monotonic()


class Progress:
    """`shown` is True, False, or None for "on a terminal"."""

    def __init__(self, shown: bool | None, total: int | None = None) -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._shown = (self._terminal if shown is None else shown) and not is_silenced()
        self._due = time.monotonic() + (QUIET_SECONDS if shown is None else 0)
        self._total, self._pulses = total, shown is None and not self._terminal and not is_silenced()
        self._display: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._display is not None:
            self._display.stop()
            self._display = None

    def update(self, text: str, done: int = 0) -> None:
        now = time.monotonic()
        if self._pulses and now > _last_sign[0] + PULSE_SECONDS:
            _last_sign[0] = now
        elif not self._shown or now < self._due:
            return
        if not self._terminal:
            print(text if self._total is None else f"{text}: {done} of {self._total}", file=sys.stderr)
            return
        if self._display is None:
            self._start()
        self._display.update(self._task, description=text, completed=done)

    def _start(self) -> None:
        from rich import progress
        from rich.console import Console

        columns = [progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False)]
        if self._total is not None:
            columns += [progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
        self._display = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._display.add_task("", total=self._total)
        self._display.start()
