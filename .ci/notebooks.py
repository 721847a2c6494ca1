"""Execute the notebooks. With --save, keep their new figures.

python .ci/notebooks.py [--save] [NOTEBOOK ...]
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


def execute(path: Path, save: bool) -> None:
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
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
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        execute(path, arguments.save)
