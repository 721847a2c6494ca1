"""What `irjax gf2` and `irjax gw` print of a result."""

from typing import Any

import numpy as np

from irjax.cli.output import print_table
from irjax.cli.solving import accuracy_record


def record_of(method: str, system: Any, result: Any, bases: Any) -> dict[str, Any]:
    counts = result.n_electrons.tolist()
    return {
        "method": method,
        "converged": bool(result.converged),
        "iterations": int(result.iterations),
        "residual": float(result.residual),
        "energy": float(result.energy),
        "energy_parts": {k: float(v) for k, v in vars(result.energy_parts).items()},
        "mu": result.mu.tolist(),
        "electrons": float(np.sum(counts)),
        "spin": counts[0] - counts[1] if isinstance(counts, list) else 0.0,
        "unpaired": _unpaired(system, result),
        "orbitals": system.n_orbitals,
        **accuracy_record(result, bases),
    }


def _unpaired(system: Any, result: Any) -> float | None:
    """Tr|ρ↑ - ρ↓|, which shows a broken spin symmetry. It needs common orbitals."""
    if system.h.ndim == 3 or not np.isfinite(result.density_matrix).all():
        return None
    if result.density_matrix.ndim == 2:
        return 0.0
    polarisation = np.subtract(*np.asarray(result.density_matrix))
    if system.overlap is not None:
        polarisation = polarisation @ np.asarray(system.overlap)
    return float(np.abs(np.linalg.eigvals(polarisation)).sum())


def print_result(record: dict[str, Any]) -> None:
    outcome = "converged" if record["converged"] else "NOT CONVERGED"
    print(f"{record['method'].upper()} {outcome} after {record['iterations']} iterations")
    parts = record["energy_parts"].items()
    energies = [
        ("total energy", record["energy"]),
        *((f"  {name.replace('_', '-')}", value) for name, value in parts),
    ]
    counts = [("electrons", record["electrons"])]
    if isinstance(record["mu"], list):
        up, down = record["mu"]
        energies += [("chemical potential, up", up), ("chemical potential, down", down)]
        counts.append(("  up - down", record["spin"]))
        if record["unpaired"] is not None:
            counts.append(("  unpaired", record["unpaired"]))
    else:
        energies.append(("chemical potential", record["mu"]))
    rows = [(label, f"{value:16.9f} Hartree") for label, value in energies]
    print_table(rows + [(label, f"{value:16.9f}") for label, value in counts])
