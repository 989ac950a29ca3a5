"""Formulas: what they mean, what they refuse, and that text stays text."""

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
from numpy.testing import assert_allclose

from jaxslopes import InputError
from jaxslopes.design.build import build

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {name: rng.random(60) + 1 for name in "yxz"} | {name: rng.integers(0, 4, 60) for name in "abc"}
)
DATA["f"], DATA["h"] = np.resize(list("qpr"), 60), np.resize(list("uuv" + "vvu"), 60)
x, z, f = DATA.x.to_numpy(), DATA.z.to_numpy(), DATA.f.to_numpy()


def fixed(text, data=DATA):
    design = build(f"y ~ {text} + (1 | a)", data, None)
    return design.blueprint.fixed.names, design.X


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("x * f", ["Intercept", "x", "f[T.q]", "f[T.r]", "x:f[T.q]", "x:f[T.r]"]),
        ("0 + f + h", ["f[p]", "f[q]", "f[r]", "h[T.v]"]),
        ("x - 1", ["x"]),
        ("-1 + x:h", ["x:h[u]", "x:h[v]"]),
        ("(x + z + b)^2 - x:b", ["Intercept", "x", "z", "b", "x:z", "z:b"]),
        ("h/x", ["Intercept", "h[T.v]", "h[u]:x", "h[v]:x"]),
        ("factor(b)", ["Intercept", "factor(b)[T.1]", "factor(b)[T.2]", "factor(b)[T.3]"]),
        ("0", []),
    ],
)
def test_columns_are_as_in_r(text, names):
    assert fixed(text)[0] == names


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("I(-x^2 + 1/z)", [-(x**2) + 1 / z]),
        ("log(x):sqrt(z)", [np.log(x) * z**0.5]),
        ("scale(np.log(x))", [(np.log(x) - np.log(x).mean()) / np.log(x).std(ddof=1)]),
        ("I(x > 1.5 & f == 'p' | z < 1.1)", [(x > 1.5) & (f == "p") | (z < 1.1)]),
        ("poly(x, 2, raw = TRUE)", [x, x**2]),
        ("C(f, contr.sum)", [1.0 * (f == level) - (f == "r") for level in "pq"]),
        ("C(f, Treatment('r'))", [f == "p", f == "q"]),
        ("relevel(factor(f), ref = 'q')", [f == "p", f == "r"]),
        ("factor(f, levels = c('r', 'q', 'p'))", [f == "q", f == "p"]),
        ("f:x", [x * (f == level) for level in "pqr"]),
    ],
)
def test_values(text, columns):
    assert_allclose(fixed(text)[1][:, 1:], np.column_stack(columns).astype(float))


def test_bases():
    polynomials = np.linalg.qr(np.vander(x, 4, increasing=True)).Q[:, 1:]
    assert_allclose(abs(fixed("0 + poly(x, 3)")[1].T @ polynomials), np.eye(3), atol=1e-10)
    knots = np.r_[[x.min()] * 4, np.median(x), [x.max()] * 4]
    splines = scipy.interpolate.BSpline.design_matrix(x, knots, 3).toarray()[:, 1:]
    assert_allclose(fixed("0 + bs(x, df = 4)")[1], splines, atol=1e-12)


def test_random_terms():
    design = build("y ~ offset(z) + (f || a) + (1 | b/c/h) + (0 + poly(x, 2) | b) + (1 | c:b)", DATA, None)
    groups = {group.name: group for group in design.blueprint.groups}
    assert {name: group.blocks for name, group in groups.items()} == {
        "a": (1, 1, 1),
        "b:c:h": (1,),
        "b:c": (1, 1),
        "b": (1, 2),
    }
    assert groups["a"].columns == ["Intercept", "f[T.q]", "f[T.r]"]
    assert groups["b:c:h"].index[design.terms[1].ids].tolist() == list(
        zip(DATA.b, DATA.c, DATA.h, strict=True)
    )
    assert design.terms[1].n_levels == len(DATA.groupby(["b", "c", "h"]))
    assert_allclose(design.y, DATA.y - z)


@pytest.mark.parametrize("name", ["two words", "a.b", "é", "class", "1st", "a|b ~ (c", "TRUE", "log"])
def test_any_name_works_in_backticks(name):
    design = build(
        f"`{name}` ~ `{name}` + log(`{name}`) + (`{name}` | `g {name}`)", {name: x, f"g {name}": f}, None
    )
    assert design.blueprint.fixed.names[1] == name
    assert_allclose(design.X[:, 1:], np.column_stack([x, np.log(x)]))


def test_grades_are_categories_but_a_stray_word_is_not():
    assert fixed("f", DATA.assign(f=list("K123") * 15))[0] == ["Intercept", "f[T.2]", "f[T.3]", "f[T.K]"]
    with pytest.raises(InputError, match="row 60 holds 'K'"):
        fixed("f", DATA.assign(f=[*(list("123") * 20)[1:], "K"]))


def test_dots_and_keywords_work_bare():
    assert_allclose(
        fixed("0 + a.b + I(class * a.b)", DATA.assign(**{"a.b": x, "class": z}))[1], np.c_[x, x * z]
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "no random term"),
        ("~ (1 | a)", "needs a response"),
        ("y ~ x + 1 | a", "own brackets"),
        ("y ~ x * (1 | a)", "own brackets"),
        ("y ~ x - (1 | a)", "own brackets"),
        ("y ~ (1 | a", "closing"),
        ("y ~ (1 | a))", "unmatched"),
        ("y ~ (1 | a) +", "no term after"),
        ("y ~ (1 | a | b)", "a random term is"),
        ("y ~ (1 | a + b)", "must be a column"),
        ("y ~ (0 | a)", "no columns"),
        ("y ~ 2:x + (1 | a)", r"use I\(\)"),
        ("y ~ X + (1 | a)", "did you mean 'x'"),
        ("f ~ x + (1 | a)", "row 1 holds 'q'"),
        ("y ~ log(x - 9) + (1 | a)", "is nan in row 1"),
        ("y ~ C(f, Treatment('s')) + (1 | a)", "no level 's'"),
    ],
)
def test_refused(formula, message):
    with pytest.raises(InputError, match=message):
        build(formula, DATA, None)


@pytest.mark.parametrize(
    "text",
    [
        "open('{path}', 'w')",
        "I(__import__('pathlib').Path('{path}').touch())",
        "I(x.to_csv('{path}'))",
        "I((x).to_csv('{path}'))",
        "np.save('{path}', x)",
        "{{x.to_csv('{path}')}}",
        "I([open('{path}', 'w') for x in x])",
        'I(f\'{{open("{path}", "w")}}\')',
        "log(x, out=z)",
    ],
)
def test_text_cannot_run_code(text, tmp_path):
    with pytest.raises(InputError):
        fixed(text.format(path=tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + " * 6000 + "x", "formula's length"),
        ("(" * 40 + "x" + ")" * 40, "depth of the formula's brackets"),
        ("I(" + "x + " * 300 + "x)", "depth of an expression"),
        ("*".join(f"I(x + {i})" for i in range(40)), "factors in an interaction"),
        ("(" + " + ".join(f"I(x + {i})" for i in range(40)) + ")^3", "expands to"),
        (":".join(f"I(x + {i})" for i in range(11)), "factors in an interaction"),
        ("C(x):C(z)", "fixed columns .* C.x. has 60 categories"),
        ("poly(x, 1e9)", "degree or df"),
        ("(C(x) + C(z) | b)", "random columns for b"),
        ("(1 | b) + " * 40 + "x", "number of random terms"),
    ],
    ids=lambda text: text[:24],
)
def test_limits(text, message):
    with pytest.raises(InputError, match=message + ".*|past the limit.*" + message):
        fixed(text)


@pytest.mark.filterwarnings("ignore::jaxslopes.FitWarning")
def test_any_text_gives_a_design_or_an_input_error():
    pieces = "x z f a 0 1 2 1.5 + + + - * : / ^ | || ( ) , ~ ` ' . = %in% [ ] I( log( C( poly( bs( offset( scale( c( "
    pieces = (pieces + "factor( contr.sum TRUE == > & ! df= levels= Treatment( é \\ \0").split(" ")
    valid = "x * f + poly( z , 2 ) + C( f , contr.sum ) + I( x > 1 ) + bs( x , df= 4 ) + ( scale( x ) || b )"
    valid = (valid + " + cut( z , 3 ) + I( b %in% c( 1 , 2 ) )").split()
    draw, built = np.random.default_rng(1), 0
    for _ in range(1500):
        words = list(valid) if draw.random() < 0.7 else list(draw.choice(pieces, draw.integers(1, 6)))
        for _ in range(draw.integers(1, 3)):
            place = draw.integers(len(words) + 1)
            words[place : place + draw.integers(2)] = draw.choice(pieces, draw.integers(2))
        try:
            design = build(f"y ~ {' '.join(words)} + (1 | a)", DATA, None)
        except InputError:
            continue
        assert np.isfinite(design.X).all() and design.X.shape == (60, len(design.blueprint.fixed.names))
        built += 1
    assert 100 < built < 1400
