"""Compares our columns with those of R's model.matrix and lme4, which must be installed."""

import argparse
import json
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks.formulas import compare, grammar
from benchmarks.tables import markdown


def ask_r(formulas: list[str]) -> dict[str, compare.Answer | None]:
    with tempfile.TemporaryDirectory() as folder:
        grammar.table().to_csv(Path(folder, "table.csv"), index=False)
        Path(folder, "formulas.txt").write_text("\n".join(formulas) + "\n")
        command = ["Rscript", str(Path(__file__).with_name("columns.R")), folder, str(grammar.TRAINING)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as r:
            pairs = zip(formulas, r.stdout or (), strict=True)
            return {formula: compare.from_r(formula, json.loads(line)) for formula, line in pairs}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.formulas", description=__doc__)
    parser.add_argument("--count", type=int, default=4000, help="formulas to draw; repeats are dropped")
    parser.add_argument(
        "--record", type=Path, help="write R's answers here, as for tests/data/formulas.jsonl"
    )
    options = parser.parse_args()
    answers = ask_r(list(dict.fromkeys(map(grammar.draw, range(options.count)))))
    table, verdicts = grammar.table(), defaultdict(list)
    for formula, answer in answers.items():
        verdicts[compare.verdict(formula, table, answer)].append(formula)
    if options.record:
        options.record.write_text("".join(json.dumps(each) + "\n" for each in answers.items()))
    ordered = sorted(verdicts.items(), key=lambda each: -len(each[1]))
    print(
        markdown(
            [{"Result": k, "Formulas": str(len(v)), "Shortest": f"`{min(v, key=len)}`"} for k, v in ordered]
        )
    )
    return compare.SILENT in verdicts


if __name__ == "__main__":
    raise SystemExit(main())
