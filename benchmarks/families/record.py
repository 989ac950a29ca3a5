"""Writes `analyses.json` again: `PYTHONPATH=tests python -m benchmarks.families.record`.

It needs R with glmmTMB, emmeans and performance.
"""

import json
import subprocess
import tempfile
from pathlib import Path

from support.zeros import clinic

from benchmarks.families.cases import FOLDER

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        clinic().to_csv(path := Path(folder, "clinic.csv"), index=False)
        command = ["Rscript", str(FOLDER / "analyses.R"), str(path)]
        found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    lines = [f' "{name}": {json.dumps(answer)}' for name, answer in found.items()]
    (FOLDER / "analyses.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
