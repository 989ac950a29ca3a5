"""Arguments, messages and exit codes. Commands import their own needs, so that `--help` answers at once."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence

from jaxslopes.errors import InputError

BAD_INPUT, NOT_CONVERGED = 2, 3


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"jaxslopes: warning: {message}", file=sys.stderr
        )
        try:
            return 0 if options.run(options) else NOT_CONVERGED
        except InputError as error:
            print(f"jaxslopes: error: {error}", file=sys.stderr)
            return BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxslopes", description="Fits linear mixed models with crossed effects."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser(
        "demo", help="simulate ratings, fit them, and print estimates beside the truth"
    )
    demo.set_defaults(run=_demo)
    fit = commands.add_parser("fit", help="fit a model to a CSV file")
    fit.add_argument("file", metavar="FILE")
    fit.add_argument("--formula", required=True, help="as in lme4: 'y ~ x + (1 + x | user) + (1 | item)'")
    fit.add_argument("--method", default="reml", choices=["reml", "ml", "vem", "backfit"])
    fit.add_argument("--weights", metavar="COLUMN", help="each row's relative precision")
    fit.add_argument("--max-sweeps", type=int, metavar="N", help="when to give up")
    fit.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    fit.set_defaults(run=_fit)
    return parser


def _demo(options: argparse.Namespace) -> bool:
    from jaxslopes.cli.demo import demo

    return demo()


def _fit(options: argparse.Namespace) -> bool:
    from jaxslopes.cli.files import read_table
    from jaxslopes.model.lmm import lmm

    table = read_table(options.file, options.formula)
    model = lmm(
        options.formula, table, method=options.method, weights=options.weights, max_sweeps=options.max_sweeps
    )
    print(json.dumps(model.to_dict(), indent=2) if options.json else model.summary())
    return model.converged
