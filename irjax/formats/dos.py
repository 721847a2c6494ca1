"""An electronic density of states, from Quantum ESPRESSO's dos.x or as a plain table."""

import os
import re
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from irjax.formats.table import MEV, Table, read_table, unit_spelled
from irjax.formats.text import read_text

_FERMI = re.compile(
    r"e_?fermi[\s=:,;\"]*([+-]?\d+(?:[.,]\d+)?(?:[ED][+-]?\d+)?)[\s,;\"]*(\w*)", re.I
)
_FROM_FERMI = re.compile(r"\be\s*[-−]\s*e_?f", re.I)


class DensityOfStates(NamedTuple):
    energies: NDArray[np.float64]  # meV, from the Fermi energy
    values: NDArray[np.float64]
    fermi_energy: float  # in the unit of the file
    unit: str

    def within(self, window: float) -> Self:
        """Cut off at ±window, if it reaches so far."""
        low, high = max(-window, self.energies[0]), min(window, self.energies[-1])
        inside = self.energies[(self.energies > low) & (self.energies < high)]
        energies = np.concatenate([[low], inside, [high]])
        values = np.interp(energies, self.energies, self.values)
        return self._replace(energies=energies, values=values)


def read(
    path: str | os.PathLike[str], fermi_energy: float | None = None, unit: str | None = None
) -> DensityOfStates:
    table = read_table(read_text(path))
    numbers, unit = table.numbers(), table.unit(unit)[0]
    energies, values, rest = numbers[:, 0], numbers[:, 1], numbers[:, 2:]
    if re.search("dosup.*dosdw", " ".join(table.header), re.I) and numbers.shape[1] > 2:
        if np.abs(values - numbers[:, 2]).sum() > 0.01 * np.abs(values).sum():
            raise table.file.error(
                None, "the two spins differ, and magnets are not covered. Use nspin = 1."
            )
        values, rest = values + numbers[:, 2], numbers[:, 3:]
    if rest.size and (np.diff(rest, axis=0) < -1e-3 * np.abs(rest).max()).any():
        raise table.file.error(
            None,
            "there are several densities, and the total is needed. Keep only that, as the "
            "second column.",
        )
    if fermi_energy is None:
        fermi_energy = _stated_fermi_energy(table, unit)
    if not energies[0] < fermi_energy < energies[-1]:
        raise table.file.error(
            None,
            f"the Fermi energy {fermi_energy:g} {unit} lies outside the table, which runs "
            f"from {energies[0]:g} to {energies[-1]:g}. Check it, and the file.",
        )
    return DensityOfStates(MEV[unit] * (energies - fermi_energy), values, fermi_energy, unit)


def _stated_fermi_energy(table: Table, unit: str) -> float:
    header = " ".join(table.header)
    if _FROM_FERMI.search(header):
        return 0.0
    match = _FERMI.search(header)
    if match is None:
        raise table.file.error(
            None,
            "the header has no EFermi. Give fermi_energy in the unit of the file; it is 0 "
            "if the energies are measured from there.",
        )
    scale = MEV[unit_spelled(match[2]) or unit] / MEV[unit]
    return scale * table.file.number(1, match[1].replace(",", "."))
