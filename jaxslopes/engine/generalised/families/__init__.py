"""The distributions of a generalised response. To add one, subclass `Family` in a new file, and list it here.

The command line reads this list for `--help`, so importing it must not import NumPy or JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from jaxslopes.engine.generalised.families.family import Family, Parameters
    from jaxslopes.engine.generalised.families.truncated import Truncated
    from jaxslopes.engine.generalised.families.zero_inflated import ZeroInflated

__all__ = ["FAMILIES", "Family", "Listing", "Parameters", "Truncated", "ZeroInflated"]


class Listing(NamedTuple):
    """Where a family is defined, and the links that it may have."""

    module: str
    class_name: str
    links: tuple[str, ...]  # the default first
    why_no_other: str = ""  # for the error about a link that users may expect

    def load(self) -> type["Family"]:
        return getattr(import_module(self.module, __name__), self.class_name)


NOT_POSITIVE = (
    "with an inverse or identity link, normal random effects would make some means negative, so the model would have "
    'no likelihood. Use link="log", whose effects multiply the mean, or lmm for effects that add'
)
FAMILIES = {
    "binomial": Listing(".binomial", "Binomial", ("logit", "probit", "cloglog")),
    "poisson": Listing(".poisson", "Poisson", ("log",)),
    "negative_binomial": Listing(".negative_binomial", "NegativeBinomial", ("log",)),
    "ordinal": Listing(".ordinal", "Ordinal", ("logit", "probit")),
    "gamma": Listing(".gamma", "Gamma", ("log",), NOT_POSITIVE),
    "beta": Listing(".beta", "Beta", ("logit", "probit", "cloglog")),
    "beta_binomial": Listing(".beta_binomial", "BetaBinomial", ("logit", "probit", "cloglog")),
    "tweedie": Listing(".tweedie", "Tweedie", ("log",), NOT_POSITIVE),
    "nbinom1": Listing(".nbinom1", "Nbinom1", ("log",)),
}


def __getattr__(name: str) -> Any:
    """The classes need JAX, so they are imported on first use."""
    modules = {
        "Family": ".family",
        "Parameters": ".family",
        "Truncated": ".truncated",
        "ZeroInflated": ".zero_inflated",
    }
    if name not in modules:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(modules[name], __name__), name)
