"""Writes R's answers for the tests: `python -m benchmarks.follow_up.record [CASE ...]`.

It needs lmerTest, pbkrtest and emmeans.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.follow_up.cases import ANSWERS, CASES, answers, table


def record(case: dict[str, Any], path: Path) -> dict[str, Any]:
    table(case["table"]).to_csv(path, index=False)
    command = ["Rscript", Path(__file__).with_name("record.R"), json.dumps(case), path]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for name, case in CASES.items():
            answer = (
                answers()[name]
                if sys.argv[1:] and name not in sys.argv
                else record(case, Path(folder, "rows.csv"))
            )
            lines.append(
                f' "{name}": {{\n'
                + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in answer.items())
                + "\n }"
            )
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
