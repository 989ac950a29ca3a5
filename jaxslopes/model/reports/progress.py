"""One line of progress on stderr or in a notebook, with a clock that runs whatever the fit is doing."""

import math
import sys
import threading
import time
from contextvars import copy_context

from jaxslopes.model.reports import notebook

PATIENCE = 1.0  # unless progress is asked for, a fit that ends within this many seconds shows nothing
TICK = 0.5  # seconds between updates of the clock


class Progress:
    """Shows a fit's stage and its time. It also keeps each sweep's change, for the convergence plot."""

    def __init__(self, show: bool | None) -> None:
        self.changes: list[float] = []
        self._line = notebook.Line() if notebook.kernel_shell() else None
        watched = self._line is not None or (sys.stderr is not None and sys.stderr.isatty())
        self._show = watched if show is None else show
        self._start = time.monotonic()
        self._patience = PATIENCE * (show is None)
        self._stage = "reading the table"
        self._part = ""
        self._width = 0
        self._closed = threading.Event()
        self._writing = threading.RLock()
        if self._show:
            # The context tells a notebook which cell the line belongs to.
            threading.Thread(target=copy_context().run, args=[self._tick], daemon=True).start()

    def __call__(self, stage: str, sweeps: int, change: float) -> None:
        if sweeps > len(self.changes):
            self.changes.append(change)
        self.show(
            stage + f", sweep {sweeps}" * bool(sweeps) + f", change {change:.1e}" * math.isfinite(change)
        )

    def show(self, stage: str) -> None:
        self._stage = self._part + stage
        # A notebook's server limits the rate of messages, so there the clock makes all updates but the first.
        if self._line is None or not self._width:
            self._update()

    def begin(self, part: str | None) -> None:
        """Counts the sweeps afresh, for a part of the model that is named on the line. The clock runs on."""
        self._part = f"{part}: " if part else ""
        self.changes = []

    def close(self) -> None:
        self._closed.set()
        with self._writing:
            if self._width:
                self._write("")

    def _tick(self) -> None:
        while not self._closed.wait(TICK):
            self._update()

    def _update(self) -> None:
        seconds = time.monotonic() - self._start
        with self._writing:
            if self._show and seconds >= self._patience and not self._closed.is_set():
                self._write(f"jaxslopes: {int(seconds // 60)}:{int(seconds % 60):02} {self._stage}")

    def _write(self, line: str) -> None:
        if self._line:
            self._line.write(line)
        else:  # the cursor returns to the start, so that a warning overwrites the line
            print(f"{line:{self._width}}", end="\r", file=sys.stderr, flush=True)
        self._width = len(line)
