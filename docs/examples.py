"""Runs a page's Python examples. `python docs/examples.py PAGE ...` writes their output and pictures into the docs."""

import io
import re
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib

EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(?:```text\n.*?```\n)?", re.DOTALL)


def with_output(page: str) -> str:
    """The page, with what each example prints in a block under it. They run in turn, in the current folder."""
    matplotlib.use("agg")
    names: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(example[2], names)
        return example[1] + f"```text\n{printed.getvalue()}```\n" * bool(printed.getvalue())

    return EXAMPLE.sub(run, page)


if __name__ == "__main__":
    images = Path(__file__).resolve().parent / "images"
    for path in [Path(name).resolve() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            path.write_text(with_output(path.read_text(encoding="utf-8")), encoding="utf-8")
            for picture in Path().glob("*.png"):
                shutil.copy(picture, images)
