"""Showing the progress of long work, on standard error."""

import sys
import time
from dataclasses import dataclass
from typing import Any, Self

from mpecdemand.common.errors import is_silenced

# A display that was not asked for waits this long, so that work which seems instant does not make the terminal flicker.
QUIET_SECONDS = 0.3

# Away from a terminal, as in a batch job, a line is printed this often. That shows the job is alive, and keeps its log
# short.
PULSE_SECONDS = 30.0


@dataclass
class _Pulse:
    """When the user's call began, or last printed a line to show that it is alive."""

    last: float


# One call may go through many short stages, each with its own `Progress`, so they all share this clock.
_pulse = _Pulse(time.monotonic())


def begin_quiet_spell() -> None:
    """Start the wait for the next pulse, as a public function begins. In an inner solve this does nothing."""
    if not is_silenced():
        _pulse.last = time.monotonic()


class Progress:
    """A context manager that shows one stage of work, as a live line on a terminal and as plain lines elsewhere.

    If `shown` is True, every update is shown, and if it is False, none is. If it is None, a terminal shows the updates
    after a moment's wait, and anywhere else gets one line every `PULSE_SECONDS`. Nothing is shown inside `silenced`.
    `total` is the number of steps, if that is known.
    """

    def __init__(self, shown: bool | None, total: int | None = None) -> None:
        automatic = shown is None
        self._total = total
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._shown = (self._terminal if automatic else shown) and not is_silenced()
        self._shown_from = time.monotonic() + (QUIET_SECONDS if automatic else 0)
        self._pulses = automatic and not self._terminal and not is_silenced()
        self._display: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._display is not None:
            self._display.stop()
            self._display = None

    def update(self, text: str, done: int = 0) -> None:
        """Report what is being done, and how many of the steps are finished."""
        now = time.monotonic()
        if self._pulses and now > _pulse.last + PULSE_SECONDS:
            _pulse.last = now
            self._show(text, done)
        elif self._shown and now >= self._shown_from:
            self._show(text, done)

    def _show(self, text: str, done: int) -> None:
        if not self._terminal:
            print(text if self._total is None else f"{text}: {done} of {self._total}", file=sys.stderr)
            return
        if self._display is None:
            self._start_display()
        self._display.update(self._task, description=text, completed=done)

    def _start_display(self) -> None:
        """Start the live line, which is erased when the stage ends. Rich is imported only now, since that is slow."""
        from rich import progress
        from rich.console import Console

        columns = [progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False)]
        if self._total is not None:
            columns += [progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()]
        self._display = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self._display.add_task("", total=self._total)
        self._display.start()
