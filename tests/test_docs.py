"""The docs' Python examples run, and their links lead somewhere."""

import re
from pathlib import Path

import matplotlib
import pytest

import jaxslopes
import jaxslopes.simulation
from jaxslopes.model.model import Model

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize(
    "page", [path for path, text in PAGES.items() if "```python" in text], ids=lambda path: path.name
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)), {})
    assert capsys.readouterr().out


def test_every_public_name_is_documented():
    api, models = PAGES[ROOT / "docs/api.md"], PAGES[ROOT / "docs/models.md"]
    exports = [
        f"{module.__name__}.{name}" for module in (jaxslopes, jaxslopes.simulation) for name in module.__all__
    ]
    assert set(re.findall(r"`(jaxslopes\.[\w.]+)", api)) == set(exports)
    assert [name for name in vars(Model) if not name.startswith("_") and f"{name}(" not in models] == []


def test_links_lead_somewhere():
    links = [
        page.parent / link for page, text in PAGES.items() for link in re.findall(r"\]\(([\w./-]+)", text)
    ]
    assert links and [link for link in links if not link.exists()] == []
