from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def outside_file(name):
    """A file written by other people. It is not part of the project, so it may be absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is not available")
    return path
