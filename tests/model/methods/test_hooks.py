"""Fits inside maketables."""

import maketables
from sklearn.model_selection import KFold
from support.study import study

from jaxslopes import glmm, lmm

ROWS, FOLDS = study(), KFold(3, shuffle=True, random_state=0)


def test_maketables(tmp_path):
    models = [lmm("y ~ x + (1 | subj)", ROWS), glmm("I(y > 15) ~ x + b + (1 | subj)", ROWS)]
    table = maketables.ETable(models)
    for text in (table.make(type="tex"), table.make(type="gt").as_raw_html()):
        assert (
            all(f"{model.fixef().estimate['x']:.3f}" in text for model in models)
            and "sd(Intercept; subj)" in text
        )
    table.save(type="docx", file_name=str(tmp_path / "table.docx"))
    assert (tmp_path / "table.docx").stat().st_size > 1000
