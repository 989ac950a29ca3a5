"""The structures that a diagonal block of a term's covariance may have."""

from dataclasses import dataclass

# These are glmmTMB's names. Those that begin with "hom", and "ar1", give all effects one variance.
STRUCTURES = ("homdiag", "cs", "homcs", "ar1", "hetar1", "rr")


@dataclass(frozen=True)
class Structure:
    """A block of `size` effects whose covariance has fewer parameters than entries."""

    name: str
    size: int
    rank: int = 0  # of "rr"

    @property
    def n_parameters(self) -> int:
        if self.name == "rr":
            return self.size * self.rank - self.rank * (self.rank - 1) // 2
        variances = self.size if self.name in ("cs", "hetar1") else 1
        return variances + (self.name != "homdiag" and self.size > 1)
