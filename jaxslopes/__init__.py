"""Linear mixed models with crossed random effects and random slopes, in time linear in the rows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxslopes.errors import FitWarning, InputError

if TYPE_CHECKING:
    from jaxslopes.engine.fit import fit
    from jaxslopes.engine.infer import infer
    from jaxslopes.engine.term import Term
    from jaxslopes.model.anova import anova
    from jaxslopes.model.lmm import lmm
    from jaxslopes.model.model import load

__version__ = "0.1.0"
__all__ = ["FitWarning", "InputError", "Term", "anova", "fit", "infer", "lmm", "load"]

# Loaded on first use, so that `--help` waits for neither JAX nor pandas, and `fit` not for pandas.
_HOMES = {
    "Term": "engine.term",
    "fit": "engine.fit",
    "infer": "engine.infer",
    "lmm": "model.lmm",
    "load": "model.model",
    "anova": "model.anova",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxslopes' has no attribute {name!r}")
    return getattr(import_module(f"jaxslopes.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
