"""The distributions of a generalised response. To add one, subclass `Family` in a new file, and list it here.

The command line reads this list for `--help`, so importing it must not import NumPy or JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from jaxslopes.engine.generalised.families.family import Family, Parameters

__all__ = ["FAMILIES", "Family", "Listing", "Parameters"]


class Listing(NamedTuple):
    """Where a family is defined, and the links that it may have."""

    module: str
    class_name: str
    links: tuple[str, ...]  # the default first

    def load(self) -> type["Family"]:
        return getattr(import_module(self.module, __name__), self.class_name)


FAMILIES = {
    "binomial": Listing(".binomial", "Binomial", ("logit", "probit", "cloglog")),
    "poisson": Listing(".poisson", "Poisson", ("log",)),
    "negative_binomial": Listing(".negative_binomial", "NegativeBinomial", ("log",)),
    "ordinal": Listing(".ordinal", "Ordinal", ("logit", "probit")),
}


def __getattr__(name: str) -> Any:
    """`Family` and `Parameters` need JAX, so they are imported on first use."""
    if name not in ("Family", "Parameters"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".family", __name__), name)
