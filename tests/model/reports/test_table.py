"""Tables as they are printed."""

import matplotlib
from support.study import quietly

from jaxslopes import anova, lmm


def test_printed_tables(rows):
    long = "a_very_long_name_" * 6
    gaps = rows.query("not (a == 'a1' and b == 'b2')").rename(columns={"x": long})
    small, large = (
        quietly(lmm, f"y ~ a * b{more} + (1 | subj)", gaps, method="ml") for more in ("", f" + {long}")
    )
    printed = [repr(each) for each in (anova(small, large), large.anova(), large.fixef(), large.means("b"))]
    assert (
        large.formula in printed[0]
        and len(printed[0].splitlines()) == 3
        and long in large.fixef()._repr_html_()
    )
    assert not [text for text in printed if "nan" in text.lower() or "..." in text or "e-" in text]
    assert "not estimable" in printed[3] and large.means("b").estimate.isna().tolist() == [False, True, False]
    assert large.fixef().formatted().estimate.str.split(".").str[1].str.len().nunique() == 1
    matplotlib.use("agg")
    assert len((figure := large.plot("means", column="b", by="a")).axes[0].containers) == 2
    assert figure.get_supxlabel().startswith("At")
    matplotlib.pyplot.close(figure)
