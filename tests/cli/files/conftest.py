import json

import pytest
from support.study_files import FORMULA

from jaxslopes.cli.main import main


@pytest.fixture
def fit(tmp_path, capsys):
    """The result, or None if the file was refused; and the messages."""

    def run(content, *flags, formula=FORMULA):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        code = main(["fit", str(tmp_path / "data"), "--formula", formula, "--json", *flags])
        out, err = capsys.readouterr()
        return json.loads(out) if code == 0 else None, err

    return run
