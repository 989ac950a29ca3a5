"""Linear and generalised mixed models with crossed random effects and random slopes, in time linear in the rows."""

import signal
import threading
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxslopes.errors import FitWarning, InputError

if TYPE_CHECKING:
    from jaxslopes.engine.deviance import deviance
    from jaxslopes.engine.fit import fit
    from jaxslopes.engine.infer import infer
    from jaxslopes.engine.inputs.term import Term
    from jaxslopes.model.anova import anova
    from jaxslopes.model.fitting import glmm, lmm
    from jaxslopes.model.model import load

__version__ = "0.1.0"
__all__ = ["FitWarning", "InputError", "Term", "anova", "deviance", "fit", "glmm", "infer", "lmm", "load"]

# Loaded on first use, so that `--help` waits for neither JAX nor pandas, and `fit` not for pandas.
_HOMES = {
    "Term": "engine.inputs.term",
    "fit": "engine.fit",
    "infer": "engine.infer",
    "deviance": "engine.deviance",
    "lmm": "model.fitting",
    "glmm": "model.fitting",
    "load": "model.model",
    "anova": "model.anova",
}
_FROM_R = {"lmer": "lmm", "glmer": "glmm", "glmmTMB": "glmm", "clmm": 'glmm with family="ordinal"'}


def __getattr__(name: str) -> Any:
    if name in ("simulation", "sklearn"):
        return _import_whole(name)
    if name not in _HOMES:
        hint = f"; call {_FROM_R[name]}" if name in _FROM_R else ""
        raise AttributeError(f"module 'jaxslopes' has no attribute {name!r}{hint}")
    return getattr(_import_whole(_HOMES[name]), name)


def _import_whole(module: str) -> Any:
    """Ctrl-C waits for the import. Inside it, JAX could discard the interrupt, or be left half imported."""
    heard, main = [], threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return import_module(f"jaxslopes.{module}")
    signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    try:
        return import_module(f"jaxslopes.{module}")
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if heard:
            raise KeyboardInterrupt


def __dir__() -> list[str]:
    return __all__
