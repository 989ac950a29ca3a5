"""What the options `correlation`, `dispersion`, `variances` and `zero_inflation` say before any rows are seen."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxslopes.design.formula import syntax
from jaxslopes.design.formula.expression import Expression
from jaxslopes.design.formula.parsing import Formula, nested_factors
from jaxslopes.design.formula.terms import Expansion, Terms
from jaxslopes.design.formula.zeros import Hurdle, parse_hurdle, right_side
from jaxslopes.engine.inputs.residuals import CORRELATIONS
from jaxslopes.errors import InputError

OPTIONS = ("correlation", "dispersion", "variances")
LINEAR_OPTIONS = ("correlation", "variances")
ZERO_OPTIONS = ("zero_inflation", "hurdle")
FORMS = '"ar1(time | id)", "cs(visit | id)" or "us(visit | id)"'
# Other packages' names for a correlation, with ours, and whether the variance differs by visit too.
FOREIGN = {
    "corAR1": ("ar1", False),
    "corCAR1": ("ar1", False),
    "corExp": ("ar1", False),
    "sp_exp": ("ar1", False),
    "ou": ("ar1", False),
    "ar1h": ("ar1", True),
    "hetar1": ("ar1", True),
    "corCompSymm": ("cs", False),
    "homcs": ("cs", False),
    "csh": ("cs", True),
    "corSymm": ("us", False),
    "un": ("us", False),
}
# What to do in place of a random term, an offset or no term at all in each option's formula.
INSTEAD = {
    "dispersion": {
        "random": 'for a variance in each level of g, write "~ factor(g)"',
        "offset": "make it a term, or in lmm give a known factor of the precision as weights instead",
        "empty": 'write "~ 1", or for known variances in lmm, give variances="column"',
    },
    "zero_inflation": {
        "random": "a hurdle may have random terms, so give that formula as hurdle=",
        "offset": "make it a term, or give that formula as hurdle=",
        "empty": 'write "~ 1", or None for no extra zeros',
    },
}


@dataclass(frozen=True)
class Series:
    """`correlation="name(time | factors)"`."""

    text: str
    name: str
    time: str | None  # a variable's text; None in `cs(1 | id)`
    factors: tuple[str, ...]


@dataclass(frozen=True)
class Side:
    """A formula with no response, such as `dispersion="~ arm"`."""

    option: str
    text: str
    terms: Terms

    @property
    def factors(self) -> list[str]:
        """The text of each variable, once."""
        return list(dict.fromkeys(text for term in self.terms for text in term))


@dataclass(frozen=True)
class ResidualPlan:
    """All the options that describe the response around its predictor. It is false if none is given."""

    correlation: Series | None = None
    dispersion: Side | None = None
    variances: str | None = None
    zero_inflation: Side | None = None
    hurdle: Hurdle | None = None

    def __bool__(self) -> bool:
        return any(getattr(self, name) is not None for name in OPTIONS + ZERO_OPTIONS)

    @property
    def factors(self) -> list[str]:
        """The text of each variable in the options' formulas, once."""
        return list(dict.fromkeys(text for texts in self.factors_by_option.values() for text in texts))

    @property
    def factors_by_option(self) -> dict[str, list[str]]:
        """The text of each variable, for each option that has a formula."""
        texts = {side.option: side.factors for side in (self.dispersion, self.zero_inflation) if side}
        return texts | ({"hurdle": self.hurdle.formula.factors} if self.hurdle else {})

    @property
    def ids(self) -> list[str]:
        """The columns that make up the series, or the hurdle's grouping factors."""
        if self.hurdle:
            return self.hurdle.formula.ids
        return list(self.correlation.factors) if self.correlation else []

    def variables(self, present: Sequence[str] = ()) -> list[str]:
        """The columns that it reads, but for ids. A word such as `pi` is one only if it is `present`."""
        time = [self.correlation.time] if self.correlation and self.correlation.time else []
        names = []
        for each in map(Expression, [*time, *self.factors]):
            names += each.columns + [word for word in each.constants if word in present]
        return list(dict.fromkeys(names + ([] if self.variances is None else [self.variances])))


def parse_residuals(
    correlation: Any = None,
    dispersion: Any = None,
    variances: Any = None,
    zero_inflation: Any = None,
    hurdle: Any = None,
) -> ResidualPlan:
    """The plan for these options, each of which may be None."""
    if zero_inflation is not None and hurdle is not None:
        raise InputError(
            "give zero_inflation or hurdle, and not both: zero_inflation adds zeros to those of the family, and "
            "a hurdle accounts for all of them"
        )
    if not isinstance(variances, str | None):
        raise InputError(f"variances must be the name of a column, not {type(variances).__name__}")
    plan = ResidualPlan(
        None if correlation is None else parse_series(correlation),
        None if dispersion is None else parse_side(dispersion, "dispersion"),
        variances,
        None if zero_inflation is None else parse_side(zero_inflation, "zero_inflation"),
        None if hurdle is None else parse_hurdle(hurdle),
    )
    if variances is not None and plan.dispersion:
        raise InputError(
            "variances says that each row's residual variance is known, so there is no dispersion to estimate; "
            "leave out one, or give the inverses of the variances as weights, beside dispersion"
        )
    if variances is not None and plan.correlation and plan.correlation.name == "us":
        raise InputError(
            'variances says that each row\'s residual variance is known, and correlation="us(...)" would estimate '
            "them; use cs or ar1, or put a term such as us(0 + outcome | study) in the formula"
        )
    return plan


def review_options(formula: Formula, text: str, plan: ResidualPlan, weights: Any, linear: bool) -> None:
    """Refuses options that do not go with the formula, the weights or the family. `text` is the formula's."""
    require_kind(plan, linear)
    if plan.variances is not None and weights is not None:
        raise InputError(
            "give variances or weights, and not both: variances are each row's known residual variance, and "
            "weights are precisions relative to a variance that is estimated"
        )
    if not formula.bars and not plan:
        others = (
            "correlation=, dispersion= or variances=" if linear else "dispersion=, zero_inflation= or hurdle="
        )
        advice = f"; a model needs one unless it has {others}"
        if linear:
            advice += '. For a null model to test a random term against, pass dispersion="~ 1"'
        raise InputError(f"the formula has no random term, such as (1 | g): {text[:200]!r}{advice}")
    outcome = formula.expressions[0].columns
    for option, variables in plan.factors_by_option.items():
        reads = len(outcome) == 1 and any(outcome[0] in Expression(each).columns for each in variables)
        if reads or syntax.spelling(formula.response) in map(syntax.spelling, variables):
            part = option.replace("_", " ")
            raise InputError(f"the {part} cannot depend on the response; use the columns that predict it")


def require_kind(plan: ResidualPlan, linear: bool) -> None:
    """Refuses `glmm`'s own options in a linear model, and `lmm`'s in a generalised one."""
    for name in ZERO_OPTIONS if linear else LINEAR_OPTIONS:
        if getattr(plan, name) is not None:
            raise only_generalised(name) if linear else only_linear(name)


def only_linear(option: str) -> InputError:
    """The error for one of these options in a generalised model."""
    instead = {
        "correlation": "put a term such as ar1(0 + factor(time) | id) in the formula",
        "variances": "give a binomial response's trials as weights",
    }
    return InputError(
        f"{option} is for the residuals of lmm, and glmm's families have none; {instead[option]}"
    )


def only_generalised(option: str) -> InputError:
    """The error for a zero part in a linear model."""
    return InputError(
        f'{option} is for glmm; for amounts that are zero or positive, use family="gamma" with hurdle="~ 1", '
        'or family="tweedie"'
    )


def parse_series(text: Any) -> Series:
    """The parts of a `correlation`."""
    if not isinstance(text, str):
        raise InputError(f"correlation must be a string, {FORMS}, not {type(text).__name__}")
    _refuse_foreign(text)
    problem = InputError(f"correlation must be {FORMS}, not {text[:200]!r}")
    try:
        call = syntax.parse(text)
    except InputError:
        raise problem from None
    if call.kind != "call" or call.symbol not in CORRELATIONS or not call.arguments:
        raise problem
    bar = call.arguments[0].unwrapped()
    if bar.operator != "|" or call.keywords[0]:
        raise problem
    if len(call.arguments) > 1:
        raise InputError(f'{problem}; for a variance that differs by visit, add dispersion="~ factor(visit)"')
    time, series = bar.arguments
    factors = nested_factors(series, bar)
    if len(factors) > 1:
        joined = ":".join(name for factor in factors for name in factor)
        raise InputError(
            f"in {text[:200]}, a series is a column or a:b, so write {joined}; all series share one correlation, "
            "and dispersion can give each group its own variance"
        )
    side = Expansion(time, None, {})
    terms = [term for term in side.terms if term]
    if side.bars or side.offsets or len(terms) > 1 or any(len(term) > 1 for term in terms):
        raise InputError(f"in {text[:200]}, the time must be one column; for arithmetic on it, use I()")
    if not terms and call.symbol != "cs":
        raise InputError(
            f"{text[:200]} needs a column for the time, as in {call.symbol}(visit | {series.text[:200]}), "
            "since the order of the rows means nothing"
        )
    return Series(text.strip(), call.symbol, terms[0][0] if terms else None, tuple(dict.fromkeys(factors[0])))


def parse_side(text: Any, option: str) -> Side:
    """The fixed terms of an option's formula, whose `~` may be left out."""
    if isinstance(text, str) and is_variance_function(text):
        raise InputError(f"{option} is a formula, not {text[:200]!r}; {variance_function(text)}")
    right = right_side(text, option)
    instead = INSTEAD[option]
    if re.search(r"\bfitted\s*\(", right):
        raise InputError(
            f"{option} cannot call fitted(); put a first fit's fitted values in a column, and name that"
        )
    tree = syntax.parse(right)
    if tree.operator in ("|", "||") or (side := Expansion(tree, None, {})).bars:
        raise InputError(
            f"{option} takes only fixed terms, and {text[:200]!r} has a random one; {instead['random']}"
        )
    if side.offsets:
        raise InputError(f"{option} cannot have {side.offsets[0]}; {instead['offset']}")
    if not side.terms:
        raise InputError(f"{option} has no columns: {text[:200]!r}; {instead['empty']}")
    return Side(option, f"~ {right}", side.terms)


def is_variance_function(text: str) -> bool:
    """Whether it is a call of one of nlme's variance functions."""
    return bool(re.match(r"\s*(nlme::)?var(Ident|Exp|Power|Fixed|Comb|ConstPower)\s*\(.*~", text[:200]))


def variance_function(text: str) -> str:
    """What to write in place of one of nlme's variance functions."""
    found = re.search(r"var(Ident|Exp|Power)\s*\(.*~\s*(?:1\s*\|\s*)?([\w.]+)\s*\)\s*$", text[:200])
    if not found:
        return 'write dispersion="~ factor(g)" for varIdent, "~ x" for varExp and "~ log(x)" for varPower; varFixed(~ v) is weights of 1 / v'
    term = {"Ident": "factor({})", "Exp": "{}", "Power": "log({})"}[found[1]].format(found[2])
    return f'write dispersion="~ {term}"'


def _refuse_foreign(text: str) -> None:
    """If the correlation is spelt as in nlme or mmrm, raises with our spelling."""
    called = re.match(r"\s*(?:\w+::)?(\w+)", text)
    if not called or called[1] not in FOREIGN:
        return
    name, by_visit = FOREIGN[called[1]]
    inside = re.search(r"([\w.]+)\s*\|\s*([\w.:/]+)", text[:200])
    time, series = inside.groups() if inside else ("time", "id")
    time = "time" if time == "1" and name != "cs" else time
    more = f' and dispersion="~ factor({time})"' * by_visit
    raise InputError(
        f'there is no correlation {called[1]!r}; write correlation="{name}({time} | {series.replace("/", ":")})"{more}'
    )
