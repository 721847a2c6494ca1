"""What the lattice solvers return."""

from dataclasses import dataclass, field

import jax

from irjax._devices import ONE_DEVICE, Devices
from irjax.basis.finite_temp import FiniteTempBasis
from irjax.fitting.diagnosis import Diagnosis, basis_of
from irjax.lattice.hubbard import Hubbard
from irjax.sampling.basis_set import FiniteTempBasisSet, basis_set_of
from irjax.solve.convergence import Convergence


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result(Convergence):
    """A solution, with `converged`, `iterations` and `residuals`.

    Functions of frequency are [frequency, *mesh], for one spin.

    Attributes:
        mu: The chemical potential, less the uniform Hartree-Fock shift.
        filling: The electrons per site.
        stoner: |U| max χ₀(q, 0).
        energy: The energy per site.
        frequencies: The positive fermionic sampling frequencies ν.
        g_iw: Ĝ(k, iν) = 1/(iν + μ - ε - sigma_exchange - sigma_iw).
        sigma_iw: The dynamic self-energy.
        sigma_exchange: The static self-energy of V(q), less its mean, on the mesh.
        bosonic_frequencies: The bosonic sampling frequencies Ω, from zero up.
        chi0_iw: The bubble χ₀(q, iΩ) of the dressed G.
        chi_spin_iw: χ₀ with the spin ladder of the method: χ₀ itself, except in FLEX.
        chi_charge_iw: χ₀ with its charge ladder: χ₀ itself in GF2.
        diagnosis: Whether G and Σ fit in the basis: the worse of their two diagnoses.
        beta: The inverse temperature.
        model: The model that was solved.
        method: "second-order", "gf2", "gw", "flex", or "custom" for `solve`.
    """

    mu: jax.Array
    filling: jax.Array
    stoner: jax.Array
    energy: jax.Array
    frequencies: jax.Array
    g_iw: jax.Array
    sigma_iw: jax.Array
    sigma_exchange: jax.Array
    bosonic_frequencies: jax.Array
    chi0_iw: jax.Array
    chi_spin_iw: jax.Array
    chi_charge_iw: jax.Array
    diagnosis: Diagnosis
    beta: jax.Array
    model: Hubbard
    method: str = field(metadata={"static": True})
    _devices: Devices = ONE_DEVICE

    @property
    def basis(self) -> FiniteTempBasis:
        """The fermionic basis of the calculation."""
        return basis_of(self.diagnosis, self.beta)

    @property
    def bases(self) -> FiniteTempBasisSet:
        """Both bases: the susceptibilities are in `bases.basis_b`."""
        return basis_set_of(self.basis)

    def __repr__(self) -> str:
        return (
            f"Result(method={self.method!r}, mu={self.mu}, stoner={self.stoner}, "
            f"converged={self.converged}, iterations={self.iterations})"
        )


def require_result(result: object) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a lattice.Result, got {type(result).__name__}.")
