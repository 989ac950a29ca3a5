"""A hurdle model's record, from those of its two fits."""

import math
from dataclasses import replace

from jaxslopes.model.record.parts import Record


def joined(main: Record, zero: Record) -> Record:
    """The record of the positive rows' fit, with that of whether a row is zero, and with the facts of both.

    `singular` stays each part's own, since it refers to that part's terms.
    """
    own, other = main.facts, zero.facts
    assert own.log_likelihood is not None and other.log_likelihood is not None
    facts = replace(
        own,
        n_obs=other.n_obs,
        converged=own.converged and other.converged,
        log_likelihood=own.log_likelihood + other.log_likelihood,
        log_likelihood_se=math.hypot(own.log_likelihood_se or 0, other.log_likelihood_se or 0),
    )
    return replace(main, facts=facts, hurdle=zero)


def is_singular(record: Record) -> bool:
    """Whether the random terms of either part are."""
    return record.facts.singular or bool(record.hurdle and record.hurdle.facts.singular)
