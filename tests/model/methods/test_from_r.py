"""Arguments that R's packages take are answered with ours."""

import pytest
from support.study import FORMULA

import jaxslopes
from jaxslopes import lmm


def test_habits_from_r(model, rows):
    for call, message in [
        (lambda: lmm(FORMULA, rows, REML=False), 'method="ml"'),
        (lambda: lmm(FORMULA, rows, family="binomial"), "call glmm"),
        (lambda: model.anova(ddf="Kenward-Roger"), "write df="),
        (lambda: model.predict(rows, type="response"), "write scale="),
        (lambda: model.anova(model), r"write jaxslopes.anova\(model, other\)"),
        (lambda: model.predict(interval="confidence"), r"model.predict\(table\), or model.fitted\(\)"),
        (lambda: model.simulate(), r"model.simulate\(table\)"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()
    with pytest.raises(AttributeError, match="call lmm"):
        _ = jaxslopes.lmer
    assert model.update(method="ML").method == "ml"
    assert "write factor(x)" in repr(model.means("x"))
    assert "factor" not in repr(model.means("x", at={"x": 1})) + repr(model.means("b"))
