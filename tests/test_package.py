import ast
import graphlib
import re
import subprocess
import sys

import irjax
from tests.support.paths import ROOT

LAYERS = [
    "_shared",
    "offline",
    "formats",
    "wannier",
    "linalg",
    "kspace",
    "basis",
    "sampling",
    "algebra",
    "fitting",
    "iterative",
    "continuation",
    "engine",
    "custom",
    "molecule",
    "lattice",
    "eliashberg",
    "exchange",
    "crystal",
    "embedding",
    "static_response",
    "storage",
    "compat",
    "plot",
    "cli",
]
PHYSICS = {"custom", "molecule", "lattice", "eliashberg", "exchange"}


def run(code):
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in (ROOT / "irjax").rglob("*.py")}


def imports_of(module):
    """Also those within functions, and those that only a type checker sees."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, module
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                if node.module == "irjax" and inner not in MODULES:
                    yield getattr(getattr(irjax, alias.name), "__module__", "irjax")
                else:
                    yield inner if inner in MODULES else node.module


def layer_of(module):
    name = [*module.split("."), "_"][1]
    name = {"augment": "basis", "dlr": "basis", "__main__": "cli"}.get(name, name)
    return "_shared" if name.startswith("_") else name


def test_imports_run_one_way():
    for module in MODULES:
        layer = layer_of(module)
        allowed = set(LAYERS[: LAYERS.index(layer)])
        allowed = (allowed - PHYSICS if layer in PHYSICS else allowed) | {layer}
        for name in imports_of(module):
            assert name not in MODULES or layer_of(name) in allowed, (module, name)
            assert not name.startswith("jax._src"), module


def test_no_module_is_in_an_import_circle():
    graph = {module: set(imports_of(module)) & set(MODULES) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_host_code_needs_no_jax():
    run(
        "import sys, irjax.cli.main, irjax.formats.fcidump, irjax.formats.archive\n"
        "import irjax.formats.grids, irjax.offline.polynomials, irjax.offline.poles\n"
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
    for module in (
        irjax,
        *(
            getattr(irjax, name)
            for name in (
                *PHYSICS - {"custom"},
                "crystal",
                "embedding",
                "continuation",
                "plot",
            )
        ),
    ):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert re.search(rf"`(irjax\.)?{name}\b", reference), name
