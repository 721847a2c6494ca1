import ast
import re
import subprocess
import sys

import pytest

import irjax
from tests.support.paths import ROOT

LAYERS = [
    "_shared",
    "offline",
    "formats",
    "linalg",
    "basis",
    "sampling",
    "algebra",
    "fitting",
    "solve",
    "molecule",
    "lattice",
    "eliashberg",
    "exchange",
    "storage",
    "plot",
    "cli",
]
PHYSICS = {"molecule", "lattice", "eliashberg", "exchange"}


def run(code):
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    later = {f"irjax.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    later |= {f"irjax.{name}" for name in PHYSICS - {layer} if layer in PHYSICS}
    files = {"_shared": "_[a-z]*.py", "plot": "plot.py"}.get(layer, f"{layer}/*.py")
    for path in (ROOT / "irjax").glob(files):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    assert ".".join(name.split(".")[:2]) not in later, path
                    assert not name.startswith("jax._src"), path


def test_host_code_needs_no_jax():
    run(
        "import sys, irjax.cli.main, irjax.formats.fcidump, irjax.formats.archive\n"
        "import irjax.formats.fortran_dat, irjax.offline.polynomials, irjax.offline.poles\n"
        "irjax.offline.expansion.expand('logistic', 1.0)\n"
        "assert 'jax' not in sys.modules"
    )


def test_import_changes_no_setting_and_makes_no_array():
    run(
        "import jax\n"
        "before = dict(jax.config.values)\n"
        "from irjax import *\n"
        "assert before.items() <= jax.config.values.items() and not jax.live_arrays()"
    )


def test_every_export_is_documented():
    reference = "".join(p.read_text(encoding="utf-8") for p in (ROOT / "docs").glob("*.md"))
    for module in (irjax, *(getattr(irjax, name) for name in (*PHYSICS, "plot"))):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert re.search(rf"`(irjax\.)?{name}\b", reference), name
