"""Random formulas that R and jaxslopes should both read, and a table for them."""

import random
import re

import numpy as np
import pandas as pd

TRAINING, NEW = 216, 24
# Each <name> is replaced by one of its choices. Deep in an expansion, only the first three are used.
GRAMMAR = """
side: <atom>; <atom> + <atom>; <atom> * <atom>; <term>; <term> + <side>; <side> + <term>; <term> + <term>;
    <side> - <term>; 0 + <side>; <side> - 1; -1 + <side>; 1 + <side>; <side> + 0;
term: <atom>; <atom>; <plain>; <atom>:<plain>; <term> * <plain>; <plain> / <term>; <term> %in% <plain>;
    (<side>); (<plain> + <plain> + <plain>)^2; (<side>):<plain>; <plain>:<plain>;
    (<plain> + <plain>) / <plain>; <plain> %in% (<plain> + <plain>); (<plain> + <plain>) * (<side>);
atom: <plain>; <plain>; <plain>; <number>; <basis>; <category>; I(<test>); I(<sum>);
plain: x; a; b; z; t; o; u; flag; x; a; b; `net sales`;
column: x; z; t;
label: a; b; u; o;
sum: <column>^2; <column> * <value>; <value> + <column>; <sum> - <value>; -<sum>; <sum> / 3; 2 * t %% 5;
    <sum> %/% 2; -t %% 4; (<sum>) %% 3; t %% 4 * <column>; 2^-<column>; x * <value>;
    <column> - mean(<column>); <column> / sd(<column>); (<test>) * <column>; (<sum>)^2; z**2;
value: 2; x; 0.5; z; pi; 1e1; 3L; flag; <number>; max(t); median(z); min(x, z);
test: x > 5; t <= 4; a == 'a2'; b != "b1"; t %in% c(1, 4, 7); b %in% c('b1', 'b3'); !flag; <test> & <test>;
    <test> | <test>; !<test>; z > median(z); t %in% 2:6; flag == T; u == v; t %% 2 == 0;
    x > quantile(x, 0.3); o == 'mid'; 2 * dose %in% 1:2 > 1;
number: log(z); sqrt(z); scale(<column>); log(z, 2); log(z, base = 3); exp(-z); abs(x - 5); log2(z);
    log10(z); log1p(t); expm1(z / 9); sign(x - 5); floor(x); ceiling(z); trunc(x - 5);
    sin(2 * pi * t / 12); cos(<sum>); tan(z / 9); tanh(x - 5); atan(x); asin(t / 12); plogis(x - 5);
    round(x); round(x, 1); round(t / 2); round(x, digits = 2); pmin(x, 5); pmax(x, z, 4);
    ifelse(<test>, x, <value>); scale(x, scale = FALSE); scale(z, center = F); scale(x, 5, 2);
    as.numeric(u); as.numeric(flag); as.numeric(factor(b)); as.integer(x); as.numeric(o); qnorm(z / 20);
    dummy(a, 'a2'); as.numeric(as.character(factor(dose))); base::log(z); cut(t, 3, labels = FALSE);
basis: poly(<column>, 2); bs(<column>, df = 4); ns(<column>, 3); poly(x, 2, raw = TRUE);
    poly(z, degree = 3, raw = T); poly(x); bs(x, 5); bs(t, knots = c(7, 3)); bs(z, degree = 1, df = 3);
    splines::bs(x, df = 5, intercept = TRUE); splines::ns(z, df = 2); ns(x, knots = c(4, 6)); bs(z);
    ns(t, 3, intercept = T); ns(x, 2, Boundary.knots = c(3, 7)); bs(x, 4, Boundary.knots = c(3, 7));
    bs(pmax(x, 5), df = 6); ns(pmax(x, 5), df = 4); bs(pmin(x, 5), df = 6); dummy(b); ns(x, 1);
    bs(x, knots = quantile(x, c(0.3, 0.6))); ns(t, knots = seq(3, 9, by = 3)); dummy(u, c('q', 'p'));
category: factor(dose); C(factor(<label>), <contrast>); C(u, <contrast>); as.factor(dose); factor(flag);
    relevel(factor(b), ref = 'b2'); relevel(u, 'p'); relevel(factor(dose), ref = 2); relevel(factor(b), 3);
    C(relevel(u, 'q'), <contrast>); C(u, contr.sum(3)); C(u, base = 2); C(u, contr.treatment, base = 3);
    C(u, contr.treatment(3, base = 2)); C(factor(dose + 1), contr.treatment(3));
    factor(b, levels = c('b3', 'b1', 'b2')); factor(dose, labels = c('none', 'low', 'high'));
    ordered(dose); factor(dose, c(2, 0, 1), c('c', 'a', 'b')); factor(dose, labels = c('n', 'y', 'y'));
    factor(b, ordered = T); ordered(b, levels = c('b2', 'b3', 'b1')); interaction(a, b);
    interaction(flag, dose, sep = '_'); cut(t, 3); cut(x, c(-Inf, 4, 6, Inf));
    cut(t, c(0, 4, 11), include.lowest = TRUE); factor(<test>); cut(t, seq(0, 12, 4), right = FALSE);
    cut(t, c(-1, 5, 11), labels = c('z', 'a')); factor(t %/% 4); ifelse(<test>, 'yes', 'no');
    as.character(dose); cut(t, 3, ordered_result = TRUE);
contrast: contr.treatment; contr.sum; contr.helmert; contr.poly; contr.SAS; sum; helmert; poly; treatment;
    SAS;
bar: (1 | <group>); (<atom> | <group>); (0 + <atom> | g); (<side> | <group>); (<side> | g);
    (<column> + <number> || g); (<atom> || g); (0 + <column> * <column> || h); (1 | g) + (0 + <atom> | g);
group: g; h; g:h; g/h; (g:h); h/g/a;
formula: <side> + (1 | g); <side> + <bar>; <bar> + <side>; <side> + <bar>; (<side> + <bar>) + <term>;
    <side> + offset(<sum>) + <bar>; <side> + (1 | g); <bar> + <side> - 1; <bar> <tail>;
tail: + <side>; + <term>; + 0; - 1; - x;
"""
RULES = {
    name: [choice.strip() for choice in choices.split(";")[:-1]]
    for name, choices in re.findall(r"^(\w+):(.*\n(?: .*\n)*)", GRAMMAR, re.MULTILINE)
}
# R works these out afresh from new rows, where we remember the training rows' values.
FORGETFUL = re.compile(
    r"\b(mean|sd|median|min|max|dummy|interaction)\(|x > quantile|cut\(t, 3|\bI\(.*scale|, .*scale\("
)


def draw(seed: int) -> str:
    rng = random.Random(seed)

    def expand(text: str, depth: int) -> str:
        def choose(match: re.Match[str]) -> str:
            choices = RULES[match[1]][: 3 if depth > 3 else None]
            return expand(choices[int(rng.random() * len(choices))], depth + 1)

        return re.sub(r"<(\w+)>", choose, text)

    return "y ~ " + expand("<formula>", 0)


def table() -> pd.DataFrame:
    """The training rows, and then new ones, whose numbers reach further."""
    rng, n = np.random.default_rng(0), TRAINING + NEW
    reach = np.where(np.arange(n) < TRAINING, 1, 1.4)

    def pick(*values: object) -> np.ndarray:
        return rng.choice(np.array(values), n)

    columns = {
        "y": rng.normal(size=n).round(3),
        "x": (5 + reach * rng.uniform(-3, 3, n)).round(3),
        "z": (4 + reach * rng.uniform(-2.5, 2.5, n)).round(3),
        "net sales": rng.normal(size=n).round(3),
        "t": pick(*range(12)),
        "dose": pick(0, 1, 2),
        "flag": pick(False, True),
        "a": pick("a1", "a2"),
        "b": pick("b1", "b2", "b3"),
        "v": pick(*"pqr"),
        "u": pd.Categorical(pick(*"pqr"), list("rpq")),
        "o": pd.Categorical(pick("low", "mid", "high"), ["low", "mid", "high"], ordered=True),
        "g": pick(*"ABCDE"),
        "h": pick(*"KLM"),
    }
    return pd.DataFrame(columns)
