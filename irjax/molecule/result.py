"""What the molecular solvers return."""

from dataclasses import dataclass

import jax

from irjax.fitting.diagnosis import Diagnosis
from irjax.solve.convergence import Convergence


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EnergyParts:
    """The terms of the Galitskii-Migdal energy. D is the spin-summed density matrix."""

    constant: jax.Array
    one_body: jax.Array  # Tr[h D]
    hartree: jax.Array  # ½ Tr[Σ_H D]
    exchange: jax.Array  # ½ Tr[Σ_x D]
    dynamic: jax.Array  # T Σ_n Tr[Σ̃ G]

    def _total(self) -> jax.Array:
        return self.constant + self.one_body + self.hartree + self.exchange + self.dynamic


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result(Convergence):
    """A self-consistent solution, with `converged`, `iterations` and `residuals`.

    Attributes:
        energy: The total energy, the sum of `energy_parts`.
        density_matrix: Summed over spin, so that its trace is the electron count.
        mu: The chemical potential.
        fock: h plus the Hartree and exchange terms.
        frequencies: The positive sampling frequencies ν.
        g_iw: Ĝ of one spin on them, as [frequency, i, j].
        sigma_iw: The dynamic self-energy Σ̃, likewise.
        g_l: The IR coefficients of G as [l, i, j], to evaluate it anywhere.
        sigma_l: The IR coefficients of Σ̃.
        diagnosis: Whether both fit in the basis: the worse of their two diagnoses.
    """

    energy: jax.Array
    energy_parts: EnergyParts
    density_matrix: jax.Array
    mu: jax.Array
    fock: jax.Array
    frequencies: jax.Array
    g_iw: jax.Array
    sigma_iw: jax.Array
    g_l: jax.Array
    sigma_l: jax.Array
    diagnosis: Diagnosis

    def __repr__(self) -> str:
        return (
            f"Result(energy={self.energy}, converged={self.converged}, "
            f"iterations={self.iterations})"
        )
