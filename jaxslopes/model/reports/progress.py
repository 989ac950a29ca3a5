"""One line of progress on stderr, with a clock that runs whatever the fit is doing."""

import math
import sys
import threading
import time

PATIENCE = 1.0  # unless progress is asked for, a fit that ends within this many seconds shows nothing
TICK = 0.5  # seconds between updates of the clock


class Progress:
    """Shows a fit's stage and its time. It also keeps each sweep's change, for the convergence plot."""

    def __init__(self, show: bool | None) -> None:
        self.changes: list[float] = []
        self._show = sys.stderr is not None and sys.stderr.isatty() if show is None else show
        self._start = time.monotonic()
        self._patience = PATIENCE * (show is None)
        self._stage = "reading the table"
        self._part = ""
        self._width = 0
        self._closed = threading.Event()
        self._writing = threading.RLock()
        if self._show:
            threading.Thread(target=self._tick, daemon=True).start()

    def __call__(self, stage: str, sweeps: int, change: float) -> None:
        if sweeps > len(self.changes):
            self.changes.append(change)
        self.show(
            stage + f", sweep {sweeps}" * bool(sweeps) + f", change {change:.1e}" * math.isfinite(change)
        )

    def show(self, stage: str) -> None:
        self._stage = self._part + stage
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
        # The cursor returns to the start, so that a warning overwrites the line.
        print(f"{line:{self._width}}", end="\r", file=sys.stderr, flush=True)
        self._width = len(line)
