"""Each layer imports only from the layers under it."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jaxslopes

ROOT = Path(jaxslopes.__file__).parent
LAYERS = [
    "errors",
    "text",
    "writing",
    "memory",
    "hypotheses",
    "multiplicity",
    "engine.term",
    "engine.backend",
    "engine.families",
    "engine.rows",
    "engine.levels",
    "engine.search",
    "engine.variational",
    "engine.likelihood",
    "engine.inference",
    "engine.generalised",
    "engine",
    "simulation",
    "design",
    "model",
    "sklearn",
    "cli",
    "__main__",
    "__init__",
]


def height(module):
    return next(i for i, layer in enumerate(LAYERS) if f"{module}.".startswith(f"jaxslopes.{layer}."))


def imports():
    for path in ROOT.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, prefix + alias.name) for alias in node.names)


def test_imports_point_down():
    own = [(module, target) for module, target in imports() if target.startswith("jaxslopes.")]
    assert len(own) > 50
    assert [(module, target) for module, target in own if height(target) > height(module)] == []


def test_table_libraries_stay_out_of_the_engine():
    assert {module for module, target in imports() if target.startswith("formulaic")} == {
        "jaxslopes.design.algebra"
    }
    assert not [
        module for module, target in imports() if target.startswith("pandas") and ".engine." in module
    ]


def test_the_model_has_one_door_to_the_engine():
    doors = {t.rpartition(".")[0] for module, t in imports() if ".model." in module and ".engine" in t}
    assert doors == {"jaxslopes.engine.analysis"}
    for path in (ROOT / "model").rglob("*.py"):
        assert not re.findall(
            r"\b(?:analysis|solution|inference|errors)\._\w+", path.read_text(encoding="utf-8")
        )


def test_only_the_backend_knows_how_the_code_is_run():
    assert {module for module, target in imports() if target.endswith(".on_numpy")} <= {
        f"jaxslopes.engine.backend.{path.stem}" for path in (ROOT / "engine/backend").glob("*.py")
    }
    assert not [module for module, target in imports() if target == "jax.lax" and ".backend." not in module]


def test_importing_changes_no_jax_setting():
    code = "import jax; before = dict(jax.config.values); from jaxslopes import *; assert jax.config.values == before"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
