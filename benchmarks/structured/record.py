"""Writes `analyses.json` again: `python -m benchmarks.structured.record`.

It needs R with mmrm, emmeans, nlme, lmerTest and metafor.
"""

import json
import subprocess
import tempfile
from pathlib import Path

from benchmarks.structured.cases import FOLDER, table

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in ("blues", "pups", "machines", "bcg"):
            table(name).to_csv(Path(folder, f"{name}.csv"), index=False)
        command = ["Rscript", str(FOLDER / "analyses.R"), folder]
        found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    lines = [f' "{name}": {json.dumps(answer)}' for name, answer in found.items()]
    (FOLDER / "analyses.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
