"""Execute the notebooks. With --save, keep their new figures.

python .ci/notebooks.py [--save | --single] [NOTEBOOK ...]
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
ON_TPU = 'jax.default_backend() == "tpu"'


def pretend_tpu(notebook: nbformat.NotebookNode, name: str) -> None:
    cells = [c for c in notebook.cells if c.cell_type == "code" and ON_TPU in c.source]
    if not cells:
        sys.exit(f"{name} cannot run with --single: no code cell contains {ON_TPU}")
    for cell in cells:
        cell.source = cell.source.replace(ON_TPU, "True")


def execute(path: Path, save: bool, single: bool) -> None:
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
    if single:
        pretend_tpu(notebook, path.name)
    # Away from the checkout, so that they use what was installed and no outside data.
    with tempfile.TemporaryDirectory() as scratch:
        local = Config(KernelManager={"transport": "ipc", "ip": f"{scratch}/kernel"})
        client = NotebookClient(notebook, timeout=900, record_timing=False, config=local)
        client.execute(cwd=scratch)
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr" and "Warning:" in output.text:
                sys.exit(f"{path.name} gives a warning:\n{output.text}")
    if save:
        nbformat.write(notebook, path)
    print(f"{path.name} ran in {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--save", action="store_true", help="keep the new outputs")
    mode.add_argument("--single", action="store_true", help="in float32, as on a TPU")
    arguments = parser.parse_args()
    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        execute(path, arguments.save, arguments.single)
