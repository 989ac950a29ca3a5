"""The command line's grammar, and options from a TOML file."""

import argparse
import difflib
import tomllib
from collections.abc import Sequence
from typing import Any

import jaxslopes
from jaxslopes.engine.generalised.families import FAMILIES
from jaxslopes.errors import InputError

EXAMPLES = """examples:
  jaxslopes demo
  jaxslopes simulate paper --rows 10000 --out ratings.csv
  jaxslopes fit ratings.csv --formula "y ~ x1 + (1 + x1 | a) + (1 | b)" --save ratings.model
  jaxslopes predict ratings.model ratings.csv --interval prediction --out predictions.csv
  jaxslopes fit --config configs/fit.toml

exit codes: 0 success, 2 bad input, 3 the fit did not converge"""

GENERALISED = list(FAMILIES)
LINKS = list(dict.fromkeys(["identity", *(link for each in FAMILIES.values() for link in each.links)]))

Options = dict[str, dict[str, Any]]
READING: Options = {
    "--encoding": {"help": "of a text file, if it is not UTF-8, UTF-16 or cp1252"},
    "--delimiter": {
        "choices": [",", ";", "tab", "|", "space"],
        "metavar": "CHAR",
        "help": "one of , ; | tab space",
    },
    "--decimal": {"choices": [".", ","], "metavar": "CHAR", "help": "the decimal mark: . or ,"},
    "--quotes": {
        "action": argparse.BooleanOptionalAction,
        "help": 'whether " quotes a cell; by default it does, unless that would hide rows',
    },
    "--sheet": {"help": "of a workbook"},
    "--missing": {
        "action": "append",
        "metavar": "TEXT",
        "help": "what marks a missing value in any column (repeatable)",
    },
}
FILE = {"metavar": "FILE", "help": "CSV, TSV (perhaps compressed), Parquet or xlsx; - for the standard input"}
OUT = {"metavar": "FILE", "help": "a .csv, .tsv or .parquet file, in place of CSV on the standard output"}
COMMANDS: dict[str, tuple[str, Options]] = {
    "demo": ("simulate ratings, fit them, and print the estimates beside the truth", {}),
    "fit": (
        "fit a model to a file",
        {
            "file": FILE,
            "--formula": {"help": "as in lme4: 'y ~ x + (1 + x | user) + (1 | item)'"},
            "--method": {
                "choices": ["reml", "ml", "vem", "backfit", "ep", "laplace", "quadrature"],
                "metavar": "METHOD",
                "help": "reml (the default), ml, vem or backfit; with a family, ep (the default), laplace or quadrature",
            },
            "--family": {
                "choices": ["gaussian", *GENERALISED],
                "metavar": "FAMILY",
                "help": f"gaussian (the default), {', '.join(GENERALISED[:-1])} or {GENERALISED[-1]}",
            },
            "--link": {
                "choices": LINKS,
                "help": "by default logit, or log for counts and amounts",
            },
            "--solver": {"choices": ["auto", "direct", "iterative"], "help": "auto by default"},
            "--weights": {
                "metavar": "COLUMN",
                "help": "each row's relative precision, trials, or number of copies",
            },
            "--correlation": {
                "metavar": "STRUCTURE",
                "help": "of the residuals: 'ar1(time | id)', 'cs(visit | id)' or 'us(visit | id)'",
            },
            "--dispersion": {
                "metavar": "FORMULA",
                "help": "for the logarithm of the residual SD, or of the family's dispersion, such as '~ arm'",
            },
            "--zero-inflation": {
                "metavar": "FORMULA",
                "help": "for the logit of the probability that a count is an extra zero, such as '~ 1'",
            },
            "--hurdle": {
                "metavar": "FORMULA",
                "help": "for the logit of the probability of any zero, such as '~ age + (1 | id)'",
            },
            "--variances": {"metavar": "COLUMN", "help": "each row's known residual variance"},
            "--robust": {
                "metavar": "COLUMN",
                "help": "use errors and tests that are robust within its clusters (CR2)",
            },
            "--contrasts": {
                "choices": ["treatment", "sum", "helmert", "poly", "SAS", "diff"],
                "metavar": "KIND",
                "help": "the coding of categories: treatment (the default), sum, helmert, poly, SAS or diff",
            },
            "--check": {
                "action": "store_true",
                "help": "also test whether the responses look like the model's",
            },
            "--anova": {"action": "store_true", "help": "also print the ANOVA table"},
            "--type": {"type": int, "choices": [2, 3], "help": "of the ANOVA table; 3 by default"},
            "--means": {
                "action": "append",
                "metavar": "COLUMN",
                "help": "also print its marginal means (repeat it to cross several)",
            },
            "--by": {
                "action": "append",
                "metavar": "COLUMN",
                "help": "give the means within each of its levels (repeatable)",
            },
            "--pairs": {
                "action": "store_true",
                "help": "also compare each pair of means, with Tukey's adjustment",
            },
            "--kind": {
                "action": "append",
                "choices": ["pairs", "consecutive", "polynomial", "effects"],
                "help": "the contrasts that --pairs gives (with --interaction, repeat it for each factor)",
            },
            "--interaction": {"action": "store_true", "help": "make --pairs give differences of differences"},
            "--mean-weights": {
                "choices": ["equal", "proportional", "cells"],
                "help": "with which the means average over the other factors",
            },
            "--average": {
                "action": "store_true",
                "help": "give the means over the population of levels, with --scale response",
            },
            "--scale": {
                "choices": ["link", "response", "probability"],
                "help": "of the means: response gives probabilities, rates or expected ratings, and probability each ordinal category's",
            },
            "--df": {
                "choices": ["satterthwaite", "kenward-roger"],
                "help": "for the ANOVA table and the means",
            },
            "--json": {"action": "store_true", "help": "print JSON in place of the summary"},
            "--save": {"metavar": "MODEL", "help": "write the model here, if it converges"},
            "--seed": {"type": int, "help": "of the iterative solver's draws, and of --check's"},
            "--tol": {"type": float, "help": "the distance from the optimum at which to stop"},
            "--max-sweeps": {"type": int, "metavar": "N", "help": "when to give up"},
            "--all-devices": {
                "action": "store_true",
                "help": "split the rows over every GPU, or over the CPU's cores",
            },
            "--jit": {
                "action": argparse.BooleanOptionalAction,
                "help": "whether to compile; by default, only if that saves time",
            },
            "--allow-saturated": {
                "action": "store_true",
                "help": "fit even if a term has as many effects as rows",
            },
            **READING,
        },
    ),
    "predict": (
        "predict each row of a file from a saved model",
        {
            "model": {"metavar": "MODEL", "help": "from fit --save"},
            "file": FILE,
            "--out": OUT,
            "--keep": {
                "action": "append",
                "metavar": "COLUMN",
                "help": "copy this column of the file to the output, unchanged (repeatable)",
            },
            "--interval": {
                "choices": ["confidence", "prediction"],
                "help": "for a row's mean, or for a new response",
            },
            "--scale": {
                "choices": ["response", "link", "conditional", "zero"],
                "metavar": "SCALE",
                "help": "of a generalised model: response (the default), link, conditional for the mean without "
                "the zero part, or zero for that part's probability",
            },
            "--average": {
                "action": "store_true",
                "help": "average a generalised mean over uncertain and new effects",
            },
            "--given": {
                "metavar": "FILE",
                "help": "rows with the response, to inform new ids and correlated residuals",
            },
            "--level": {"type": float, "help": "of the interval; 0.95 by default"},
            "--df": {
                "type": float,
                "help": "of the interval, in place of Satterthwaite's; inf for a normal one",
            },
            "--exclude": {
                "action": "append",
                "metavar": "GROUP",
                "help": "leave out its terms, or all (repeatable)",
            },
            **READING,
        },
    ),
    "simulate": (
        "write a simulated data set, and show its formula",
        {
            "workload": {
                "choices": ["paper", "diagonal", "general", "retail", "clicks"],
                "help": "the design",
            },
            "--rows": {"type": int, "metavar": "N", "help": "10000 by default"},
            "--seed": {"type": int, "help": "0 by default"},
            "--out": OUT,
        },
    ),
}


def parse(argv: Sequence[str] | None) -> tuple[str, dict[str, Any]]:
    """The command, and the options that were given. A flag overrides the same option in a config file."""
    style: dict[str, Any] = {
        "epilog": EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(prog="jaxslopes", description=jaxslopes.__doc__, **style)
    parser.add_argument("--version", action="version", version=f"jaxslopes {jaxslopes.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, known) in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, **style)
        for flag, settings in known.items():
            action = command.add_argument(flag, **settings, default=None)
            action.required = False  # a config file may give it
        if known:
            command.add_argument(
                "--config", metavar="TOML", help="a file of these options; flags override it"
            )
    parsed, others = parser.parse_known_args(argv)
    if others:
        hint = "; give the formula after --formula, in quotes" * any("~" in each for each in others)
        parser.error(f"unrecognized arguments: {' '.join(others)}{hint}")
    given = {name: value for name, value in vars(parsed).items() if value is not None}
    name = given.pop("command")
    known = COMMANDS[name][1]
    options = (_config(given.pop("config"), known) if "config" in given else {}) | given
    for flag in known:
        if (flag == "--formula" or not flag.startswith("-")) and _name(flag) not in options:
            raise InputError(
                f"{name} needs {flag if flag.startswith('-') else flag.upper()}; see jaxslopes {name} --help"
            )
    return name, options


def _name(flag: str) -> str:
    """The keyword for a flag, such as `max_sweeps` for `--max-sweeps`."""
    return flag.lstrip("-").replace("-", "_")


def _config(path: str, known: Options) -> dict[str, Any]:
    """The options in a TOML file, checked as their flags would be."""
    try:
        with open(path, "rb") as file:
            table = tomllib.loads(file.read().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    by_name = {_name(flag): settings for flag, settings in known.items()}
    options = {}
    for key, value in table.items():
        if (settings := by_name.get(name := key.replace("-", "_"))) is None:
            close = difflib.get_close_matches(name, by_name, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(by_name)}"
            raise InputError(f"{path} has an unknown key {key!r}; {hint}")
        many = settings.get("action") == "append"
        choices = settings.get("choices")
        kind = (
            bool
            if settings.get("action") in ("store_true", argparse.BooleanOptionalAction)
            else settings.get("type", str)
        )
        values = value if many and isinstance(value, list) else [value]
        if any(type(each) is not kind or (choices and each not in choices) for each in values):
            wanted = f"one of {', '.join(map(repr, choices))}" if choices else f"of type {kind.__name__}"
            raise InputError(f"in {path}, {key} must be {wanted}, not {value!r}")
        options[name] = values if many else value
    return options
