"""One line of progress on stderr."""

import math
import sys
import time

# A fit that ends sooner than this shows nothing.
PATIENCE = 1.0


class Progress:
    """Also keeps each sweep's change, for the convergence plot."""

    def __init__(self, show: bool | None) -> None:
        self.changes: list[float] = []
        self._show = sys.stderr is not None and sys.stderr.isatty() if show is None else show
        self._start, self._width = time.monotonic() - PATIENCE * (show is True), 0

    def __call__(self, stage: str, sweeps: int, change: float) -> None:
        if sweeps > len(self.changes):
            self.changes.append(change)
        if self._show and (time.monotonic() - self._start >= PATIENCE or not sweeps):
            counted = f", sweep {sweeps}" if sweeps else ""
            self._write(
                f"jaxslopes: {stage}{counted}" + (f", change {change:.1e}" if math.isfinite(change) else "")
            )

    def close(self) -> None:
        if self._width:
            self._write("")

    def _write(self, line: str) -> None:
        # The cursor returns to the start, so that a warning overwrites the line.
        print(f"{line:{self._width}}", end="\r", file=sys.stderr, flush=True)
        self._width = len(line)
