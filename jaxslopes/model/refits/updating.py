"""The arguments with which `update` fits a model again."""

from typing import Any

from jaxslopes.design import rewriting
from jaxslopes.errors import InputError
from jaxslopes.model.record import RUNNING_OPTIONS, SAVED_OPTIONS, Record, Training
from jaxslopes.model.refits.source import source

OPTIONS = {"family", "link", "method", "weights", *SAVED_OPTIONS, *RUNNING_OPTIONS}


def arguments(
    record: Record, training: Training | None, formula: str | None, data: Any, changes: dict[str, Any]
) -> dict[str, Any]:
    """For `glmm` if they include a family, and otherwise for `lmm`."""
    if unknown := sorted(set(changes) - OPTIONS):
        raise InputError(f"update has no option {unknown[0]!r}; it takes data, {', '.join(sorted(OPTIONS))}")
    if data is None:
        source(record, training, None, "update")
        assert training
        data = training.table
    blueprint, fit = record.blueprint, record.generalised
    old = {"method": record.facts.method, "weights": blueprint.weights, **record.options}
    old |= (training.running if training else {}) | ({"family": fit.family, "link": fit.link} if fit else {})
    family = changes.get("family", old.get("family", "gaussian"))
    if family != old.get("family"):
        old.pop("link", None)
    if (family == "gaussian") == bool(fit):
        del old["method"]
    options = old | changes
    if family == "gaussian":
        options.pop("family", None)
        if options.pop("link", None) not in (None, "identity"):
            raise InputError("a linear model has no link; give a family too")
    return options | {
        "formula": blueprint.formula if formula is None else rewriting.updated(blueprint, formula),
        "data": data,
    }
