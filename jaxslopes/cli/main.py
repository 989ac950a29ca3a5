"""Messages and exit codes. JAX and pandas load only after the arguments are read, so `--help` answers at once."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence

from jaxslopes.cli.arguments import parse
from jaxslopes.cli.runtime import configure
from jaxslopes.errors import FitWarning, InputError
from jaxslopes.text import printable

BAD_INPUT, NOT_CONVERGED, BROKEN_PIPE = 2, 3, 141


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # Python would hear Ctrl-C only between XLA's calls, and a compilation can take many seconds.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            name, options = parse(argv)
            if argv is None:
                configure(all_devices=options.get("all_devices", False))
            from jaxslopes.cli import commands

            converged = getattr(commands, name)(**options)
            sys.stdout.flush()
            return 0 if converged else NOT_CONVERGED
        except InputError as error:
            _say(f"error: {error}")
        except MemoryError:
            _say("error: out of memory; use fewer columns, or a Parquet file")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return BROKEN_PIPE
    return BAD_INPUT


def _say(message: str) -> None:
    print("jaxslopes:", printable(message), file=sys.stderr)
