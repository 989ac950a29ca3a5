"""The command line that the configured benchmarks share."""

import argparse
import re
import tomllib
from pathlib import Path
from typing import Any


def configured(module: str, description: str | None, example: str = "") -> argparse.ArgumentParser:
    """A parser of `config`, `--out` and, given an example of a run's name, `--only`."""
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=description)
    parser.add_argument("config", type=Path, help="a TOML file, such as those in configs/")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write in")
    if example:
        parser.add_argument(
            "--only", type=_pattern, default="", help=f'a regular expression for names like "{example}"'
        )
    return parser


def read_config(parser: argparse.ArgumentParser, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {path}: {error}")


def _pattern(text: str) -> str:
    try:
        return re.compile(text).pattern
    except re.error as error:
        raise argparse.ArgumentTypeError(f"it is not a regular expression: {error}") from None
