"""A progress bar on standard error, once a run has gone on for a while."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from epiplume.parallel.progress import show_progress, show_step

_PATIENCE = 0.7  # seconds


class _Bar:
    def __init__(self) -> None:
        self._started = time.monotonic()
        self._bar: Any = None
        self._task: Any = None

    def __call__(self, task: str, done: float, total: float) -> None:
        if self._bar is None and time.monotonic() - self._started > _PATIENCE:
            from rich.console import Console
            from rich.progress import Progress

            self._bar = Progress(
                console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._task = self._bar.add_task(task, total=total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._task, description=task, completed=done, total=total)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    bar = _Bar()
    token = show_progress.set(bar if wanted and sys.stderr.isatty() else None)
    other = show_step.set((lambda text: print(text, file=sys.stderr)) if wanted else None)
    try:
        yield
    finally:
        show_step.reset(other)
        show_progress.reset(token)
        bar.close()
