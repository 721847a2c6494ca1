"""The built-in molecule: water in STO-3G."""

from pathlib import Path

EXAMPLE = Path(__file__).with_name("water.fcidump")
